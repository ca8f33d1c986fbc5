"""The Schmidt filter, against Joseph's formula under its gain, and the work that it saves."""

import numpy as np
import pytest
from oracles import FORMS, assert_close
from scipy.linalg import block_diag

import kalmanac as ka

RNG = np.random.default_rng(0)
F, Q = block_diag([[1, 0.5], [-0.2, 0.9]], np.eye(5)), np.diag([0.1, 0.2, 0, 0, 0, 0, 0])
H, R, W = RNG.normal(size=(2, 7)), np.array([[0.5, 0.2], [0.2, 0.4]]), RNG.normal(size=(7, 7))
MODEL = ka.Model.linear(F=F, Q=Q, H=H, R=R, x0=np.zeros(7), P0=W @ W.T + np.eye(7))
NUISANCE = [2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("form", "backend", "consider"),
    [
        *((form, "numpy", NUISANCE) for form in FORMS),
        ("ud", "native", NUISANCE),
        ("ud", "numpy", [2, 4]),
    ],
)
def test_the_nuisance_is_allowed_for_and_left_alone(form, backend, consider):
    z = np.where(np.eye(5, 2, -2), np.nan, np.random.default_rng(1).normal(size=(5, 2)))
    est = ka.filter(MODEL, z, consider=consider, form=form, backend=backend)
    x, P = MODEL.x0, MODEL.P0
    for k, seen in enumerate(~np.isnan(z)):
        h, r, y = H[seen], R[np.ix_(seen, seen)], (z[k] - H @ x)[seen]
        inverse = np.linalg.inv(h @ P @ h.T + r)
        K = P @ h.T @ inverse
        K[consider] = 0
        rest = np.eye(7) - K @ h
        x, P = x + K @ y, rest @ P @ rest.T + K @ r @ K.T
        for found, wanted in ((est.x, x), (est.P, P), (est.nis, y @ inverse @ y)):
            assert_close(found[k], wanted)
        assert_close(est.K[k][:, seen], K)
        x, P = F @ x, F @ P @ F.T + Q
    assert_close(est.P[-1][np.ix_(consider, consider)], MODEL.P0[np.ix_(consider, consider)], 1e-13)


def test_it_takes_fewer_multiplies_than_the_full_filter():
    full, schmidt = (ka.cost(MODEL, steps=0, consider=c).forms for c in (None, NUISANCE))
    for form in ("conventional", "joseph", "sequential", "ud"):
        assert schmidt[form].step.multiplies < full[form].step.multiplies
