"""Models that are large enough for their C to loop."""

import numpy as np
import pytest
from c_harness import Compiled, assert_same
from oracles import random_covariance

import kalmanac as ka


def dense(n, apart=0):
    """The last states may be `apart` from the rest, and the first has no noise."""
    rng, tied = np.random.default_rng(n), np.arange(n) < n - apart
    links = tied[:, None] == tied
    F, Q = 0.8 * np.eye(n) + 0.05 * rng.standard_normal((n, n)), random_covariance(rng, n)
    Q[0], Q[:, 0] = 0, 0
    H = rng.standard_normal((1, n)) * tied
    model = ka.Model.linear(F=F * links, H=H, Q=Q * links, R=1.0, x0=np.ones(n), P0=np.eye(n))
    return model, random_covariance(rng, n) * links


@pytest.mark.parametrize(("form", "apart"), [("ud", 0), ("ud", 2), ("sqrt", 0), ("joseph", 2)])
def test_loops_match_python(tmp_path, form, apart):
    model, P = dense(10, apart)
    c = Compiled(ka.export_c(model, tmp_path, form=form))
    python = ka.Filter(model, backend="numpy")
    python.x, python.P = np.arange(10.0), P
    assert c.call("set_mean", python.x) == c.call("set_covariance", P) == 0
    for z in (0.3, -2.0):
        for each in (c, python):
            each.predict()
            each.update([z])
        assert_same(c, python)
    for spoilt in (P - np.diag(0.999 * np.diagonal(P)), P * np.nan, P + np.tri(10, k=-1)):
        assert c.call("set_covariance", spoilt) < 0
    assert c.call("set_mean", np.full(10, np.inf)) < 0
    assert_same(c, python)
