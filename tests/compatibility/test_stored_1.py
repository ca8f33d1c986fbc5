"""Pickles and outputs of the first release. Never write them again to make these pass."""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from stored_objects import REPEATABLE, facts

FOLDER = Path(__file__).with_name("stored_1")
NAMES = sorted(path.name.removesuffix(".pickle.gz") for path in FOLDER.iterdir())
pytestmark = pytest.mark.filterwarnings("ignore::kalmanac.errors.KalmanacWarning")


def stored(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))


def assert_holds(found, promised, words=True):
    assert promised
    assert set(promised) - set(found) == set()
    for path, (kind, value) in promised.items():
        want = np.array(value, kind)
        if want.dtype.kind in "fc":
            size = np.abs(want[np.isfinite(want)]).max(initial=0)
            np.testing.assert_allclose(found[path], want, 1e-7, 1e-9 * size + 1e-14, err_msg=path)
        elif words or want.dtype.kind != "U":
            np.testing.assert_array_equal(found[path], want, err_msg=path)


@pytest.mark.parametrize("name", NAMES)
def test_a_pickle_opens_whole_and_can_be_stored_again(name):
    data, promised = stored(name)
    if sys.version_info[:2] != (3, 11) and b"_make_function" in data:
        pytest.skip("a lambda is stored as the byte code of the Python that stored it")
    opened = pickle.loads(data)
    again = pickle.dumps(opened)
    assert_holds(facts(opened), promised)
    assert_holds(facts(pickle.loads(again)), promised)


@pytest.mark.parametrize("name", [name for name in NAMES if name in REPEATABLE])
def test_the_same_call_gives_the_same_numbers(name):
    assert_holds(facts(REPEATABLE[name]()), stored(name)[1], words=False)
