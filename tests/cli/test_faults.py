"""The program under interruption, on a full disk, and at its limits, in real processes."""

import gzip
import json
import os
import signal
import subprocess
import sys
import time
import zipfile

import polars as pl
import pytest
import xlsxwriter

import kalmanac as ka
from kalmanac.cli.app import main
from kalmanac.files.tables import write_table

resource = pytest.importorskip("resource")

MODEL = """
[blocks.x]
kind = "random_walk"
q = 1
[sensors.s]
columns = ["z"]
measures = ["x"]
sigma = 1
"""
PROGRAM = [sys.executable, "-m", "kalmanac"]
# Tests that run in the background hand down an ignored SIGINT.
INTERRUPTIBLE = [
    sys.executable,
    "-c",
    "import signal; signal.signal(2, signal.default_int_handler)\n"
    "from kalmanac.cli.app import main; main()",
]


def log(rows):
    return pl.select(t=pl.int_range(rows), z=1.5).write_csv().encode()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(MODEL)
    (tmp_path / "a.csv").write_bytes(log(300))
    return tmp_path


def status(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    return stop.value.code


@pytest.mark.parametrize(("sign", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_an_interrupted_run_leaves_the_old_file_and_no_other(folder, sign, code):
    (folder / "out.csv").write_text("old")
    command = [*INTERRUPTIBLE, "run", "m.toml", "-", "-o", "out.csv"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        while process.poll() is None and not list(folder.glob(".out.csv.*")):
            time.sleep(0.02)
        process.send_signal(sign)
        assert (process.wait(30), process.stderr.read().strip()) == (code, b"")
    assert sorted(os.listdir()) == ["a.csv", "m.toml", "out.csv"]
    assert (folder / "out.csv").read_text() == "old"


def test_ctrl_c_stops_workers_that_would_never_finish(folder):
    for name in ("b.csv", "c.csv"):
        os.mkfifo(name)
    command = [*INTERRUPTIBLE, "run", "m.toml", "b.csv", "c.csv", "-o", "out/", "--jobs", "2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        # A pipe opens only once a worker has opened its other end.
        with open("b.csv", "w"), open("c.csv", "w"):
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
        assert process.stderr.read().strip() == b""
    assert os.listdir("out") == []


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.parquet"])
def test_a_full_disk_leaves_the_old_file_and_no_other(folder, name):
    (folder / name).write_text("old")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, before[1]))
    try:
        with pytest.raises(ka.InputError, match=f"{name} could not be written"):
            write_table(name, {"x": [k**0.5 for k in range(5000)]})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert sorted(os.listdir()) == ["a.csv", "m.toml", name]
    assert (folder / name).read_text() == "old"


def test_a_closed_pipe_ends_quietly():
    command = [*PROGRAM, "run", "m.toml", "a.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.wait(60), process.stderr.read()) == (141, b"")


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_work_draws_a_bar_only_on_a_terminal(monkeypatch, capfd, is_terminal):
    monkeypatch.setattr("kalmanac.cli.terminal._PATIENCE", -1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setenv("TERM", "xterm")
    assert status("run", "m.toml", "a.csv") == 0
    out, messages = capfd.readouterr()
    assert ("Running" in messages, pl.read_csv(out.encode()).shape) == (is_terminal, (300, 3))


def test_an_input_is_not_replaced_under_another_name(folder, monkeypatch, capsys):
    os.symlink("a.csv", "soft.csv")
    os.link("a.csv", "hard.csv")
    for alias in ("soft.csv", "hard.csv", f"../{folder.name}/a.csv"):
        assert status("run", "m.toml", "a.csv", "-o", alias) == 2
    with open("a.csv") as reading, open("a.csv", "a") as appending:
        monkeypatch.setattr(sys, "stdin", reading)
        assert status("run", "m.toml", "-", "-o", "a.csv") == 2
        monkeypatch.setattr(sys, "stdout", appending)
        assert status("run", "m.toml", "a.csv") == 2
    assert capsys.readouterr().err.count("Name another file") == 5
    assert (folder / "a.csv").read_bytes() == log(300)


def test_a_name_like_a_formula_stays_text_and_reads_back(folder):
    write_table("out.csv", {"t": [0], "=1+1": [-2.5], "@x": ["=cmd()"], "-y": ["ok"]})
    assert (folder / "out.csv").read_text() == "t,'=1+1,'@x,'-y\n0,-2.5,'=cmd(),ok\n"
    assert ka.read_log("out.csv")["=1+1"] == -2.5


# Runs each command line in one process that has 1.5 GB of address space and 30 s of CPU.
CAPPED = """
import contextlib, io, json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (1500 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
from kalmanac.cli.app import main
for line in sys.argv[1:]:
    with contextlib.redirect_stderr(io.StringIO()) as messages:
        try:
            main(["run", *line.split(), "-o", "out.csv"])
        except SystemExit as stop:
            print(json.dumps([stop.code, messages.getvalue()]))
"""


def write_past_the_limits(folder):
    """Command lines, each with what its refusal must say."""
    (folder / "wide.csv").write_text(("1," * 20_000 + "1\n") * 3)
    rows = gzip.compress((b"5,1." + b"0" * 60 + b"\n") * 2**16)
    (folder / "bomb.gz").write_bytes(gzip.compress(log(3)) + rows * 500)
    with xlsxwriter.Workbook(folder / "far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, 1)
        sheet.write(1_000_000, 4000, 1)
    with zipfile.ZipFile(folder / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * 2**25 + b"<a/>")
    with open(folder / "huge.csv", "wb") as file:
        file.write(log(1_200_000))
        file.truncate(10**10)  # The rest is a hole, which takes no room on disk.
    (folder / "deep.toml").write_text("a = " + "[" * 100_000)
    axes = [f"a{i}" for i in range(300)]
    many = MODEL.replace("random_walk", "constant_acceleration").replace('["x"]', '["a0"]')
    (folder / "big.toml").write_text(many.replace("q = 1", f"q = 1\naxes = {axes[:100]}"))
    gauss = f'kind = "gauss_markov"\nsigma = 1\ntau = 1\norder = 20\naxes = {axes}\n'
    (folder / "states.toml").write_text(f"{MODEL}[blocks.more]\n{gauss}")
    (folder / "b.csv").write_bytes(log(20_000))
    return {
        "m.toml /dev/zero": "longer than the limit",
        "m.toml wide.csv": "columns; the limit",
        "m.toml bomb.gz": "times its size, which is the limit",
        "m.toml bomb.xlsx": "times its size, which is the limit",
        "m.toml far.xlsx": "reaches cell",
        "m.toml huge.csv --smooth": "GB of memory",
        "/dev/zero a.csv": "the limit for a model",
        "deep.toml a.csv": "nests more than",
        "states.toml a.csv": "2000 states",
        "big.toml b.csv --smooth": "GB of memory",
    }


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_past_a_limit_the_refusal_is_clear_under_a_cap_on_memory_and_time(folder):
    cases = write_past_the_limits(folder)
    threads = dict.fromkeys(["POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *cases], capture_output=True, env=os.environ | threads
    )
    results = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(results) == len(cases), (results, done.stderr)
    for (line, expected), (code, message) in zip(cases.items(), results, strict=True):
        assert (code, expected in message) == (2, True), (line, message)
    assert "out.csv" not in os.listdir()


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_draft(stop):
    before, command = set(os.listdir()), [*PROGRAM, "run", "m.toml", "-", "-o", "out.csv"]
    listening = lambda: signal.signal(stop, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command, stdin=subprocess.PIPE, preexec_fn=listening) as process:
        while set(os.listdir()) == before and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(stop)
        assert process.wait(60) == 128 + stop
    assert set(os.listdir()) == before
