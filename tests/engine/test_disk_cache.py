"""Kernels kept on disk: found again, bounded, private, and never trusted when damaged."""

import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from kalmanac.engine.native import disk_cache

posix = pytest.mark.skipif(os.name != "posix", reason="needs file modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("KALMANAC_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "kalmanac" / "kernels"


def fetch(key, fresh):
    return disk_cache.cached(key, lambda: fresh)


_PROGRAM = """
import sys, numpy as np, llvmlite.binding as llvm, kalmanac as ka
if sys.argv[1] == "again":
    llvm.TargetMachine.emit_object = None
A = np.random.default_rng(0).normal(size=(14, 14)) / 5
model = ka.Model.linear(F=A, Q=A @ A.T, H=A[:2], R=np.eye(2), x0=A[0], P0=np.eye(14))
print(ka.filter(model, A[:, :2], backend="native").loglik)
"""


def test_a_second_process_gets_the_same_answer_without_compiling(folder):
    first, second = (
        subprocess.check_output([sys.executable, "-c", _PROGRAM, run]) for run in ("first", "again")
    )
    assert float(first) == float(second)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:-1] + b"?"])
def test_a_damaged_entry_is_made_again(folder, damage):
    fetch("key", b"old")
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [fetch("key", b"new"), fetch("key", b"newer")] == [b"new", b"new"]


def test_an_entry_under_another_name_is_not_taken(folder):
    fetch("a", b"a"), fetch("b", b"b")
    one, other = folder.iterdir()
    other.write_bytes(one.read_bytes())
    assert [fetch("a", b"a"), fetch("b", b"b")] == [b"a", b"b"]


def test_what_was_used_longest_ago_goes_first(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 2500)
    fetch("a", b"a" * 1000), fetch("b", b"b" * 1000)
    (folder / "notes.txt").write_bytes(b"not ours" * 1000)
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    fetch("a", b""), fetch("c", b"c" * 1000)
    assert [len(fetch(key, b"")) for key in "acb"] == [1000, 1000, 0]
    assert (folder / "notes.txt").exists()


@posix
def test_a_folder_that_others_can_write_is_not_read(folder):
    fetch("key", b"old")
    assert {stat.S_IMODE(p.stat().st_mode) for p in (folder, *folder.iterdir())} == {0o700, 0o600}
    folder.chmod(0o777)
    assert fetch("key", b"new") == b"new"


def test_a_folder_that_cannot_be_made_costs_only_time(folder):
    folder.parent.write_text("a file in the way")
    assert [fetch("key", b"old"), fetch("key", b"new")] == [b"old", b"new"]


def test_it_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("KALMANAC_CACHE", "off")
    assert [fetch("key", b"old"), fetch("key", b"new")] == [b"old", b"new"]
    assert not folder.parent.exists()


def test_parallel_runs_that_evict_each_other(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 30_000)
    keys = [str(k % 7) for k in range(200)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda key: fetch(key, key.encode() * 10_000), keys))
    assert found == [key.encode() * 10_000 for key in keys]
