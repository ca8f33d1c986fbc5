"""Bounds on a log, far above real use, past which reading stops at once."""

from kalmanac.errors import InputError

LINE_LENGTH = 1_000_000
COLUMNS = 5_000
LINES_ABOVE_TABLE = 5_000
GROWTH = 200
"""How many times its own size a compressed file may unpack to, once past `FREE_GROWTH` bytes."""
FREE_GROWTH = 32 * 2**20
SHEET_CELLS = 20_000_000
SPARSE_CELLS, SPARSEST = 2_000_000, 20
"""A sheet that spans more cells than the first must fill one in so many of them."""


def check_growth(name: str, packed: int, unpacked: int) -> None:
    """Refuse a small file that unpacks to a huge one."""
    if unpacked > max(FREE_GROWTH, GROWTH * packed):
        raise InputError(
            f"{name} unpacks to more than {GROWTH} times its size, which is the limit. "
            "If it is a real log, save it as plain CSV."
        )


def check_width(name: str, columns: int) -> None:
    """Refuse a table with too many columns."""
    if columns > COLUMNS:
        raise InputError(
            f"{name} has {columns:,} columns; the limit is {COLUMNS:,}. "
            "A log has one row for each time."
        )
