"""A kernel that changes a caller's memory all or not at all, and the arguments that it takes."""

import sys

import numpy as np
import pytest

from kalmanac.engine.transaction import Layout, Transaction

LAYOUT = Layout(np.zeros((2, 2)))
M = np.array([[1.0, 2], [3, 4]])


def added(memory, given, counts, results):
    """It raises the flag on a negative sum."""
    memory[0] = total = memory[0] + given[0][0]
    results[0][0], results[1][0] = np.any(total < 0), counts[0]


@pytest.fixture(scope="module")
def adding():
    return Transaction(added, [], LAYOUT, (M, None), (0.0, 0.0), "native")


@pytest.mark.parametrize(
    "plain",
    [M, np.asfortranarray(M), M[::-1].copy()[::-1], [[1, 2.0], (3, np.float64(4))], list(M)],
)
def test_plain_numbers_in_any_layout_are_taken(adding, plain):
    memory, references = LAYOUT.packed(M), sys.getrefcount(plain)
    assert np.frombuffer(adding.attempt(memory, plain, None)).tolist() == [0, 2]
    assert (LAYOUT.views(memory) == 2 * M).all()
    assert sys.getrefcount(plain) == references


@pytest.mark.parametrize(
    "arguments",
    [
        *((a, None) for a in (M.astype(">f8"), M.astype(int), M.astype("M8[s]"), M[None], M[0])),
        *((a, None) for a in (np.ma.array(M), 1.0, M.tobytes(), [[1, 2], [3]], [[1, 2], [3, "4"]])),
        ([[1, 2], [3, 10**400]], None),
        ([[[1], [2]], [[3], [4]]], None),
        (M, 1.0),
        (-9 * M, None),
    ],
)
def test_anything_else_and_a_raised_flag_change_nothing(adding, arguments):
    memory = LAYOUT.packed(M)
    assert adding.attempt(memory, *arguments) is None
    assert (LAYOUT.views(memory) == M).all()
