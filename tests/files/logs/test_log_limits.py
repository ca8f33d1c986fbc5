"""A refusal names the limit that was passed."""

import pytest
import xlsxwriter

import kalmanac as ka


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("remark\n" * 6000 + "t,z\n0,1\n", "first 5,000 lines"),
        ("t,z\n2400-05-01 10:00:00,1\n2400-05-02 10:00:00,2\n", "1678 to 2261"),
        ("t,z\n25.12.1600,1\n26.12.1600,2\n", "1678 to 2261"),
    ],
    ids=["preamble", "late", "early"],
)
def test_a_text_past_a_limit(text, limit, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(ka.InputError, match=limit):
        ka.read_log(tmp_path / "log.csv")


def test_a_far_cell_in_a_small_sheet_is_refused_before_it_fills_memory(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column("A1", ["z", 1, 2, 3])
        sheet.write("J900000", 7)
    with pytest.raises(ka.InputError, match=r"J900000.*2,000,000"):
        ka.read_log(tmp_path / "log.xlsx")
