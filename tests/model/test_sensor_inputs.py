"""h(x, *, u), against the same sensor written with D."""

import numpy as np
import pytest
from oracles import assert_close

import kalmanac as ka
from kalmanac import dynamics as dy

Z, U = np.array([3.4, 3.3, 3.5, 3.1]), np.array([2.0, 1.0, -1.0, 4.0])


def cell(sensor, *parts):
    return ka.Model(sum(parts, dy.Linear(F=1, Q=0.01)), {"volts": sensor}, x0=3, P0=1)


EXPECTED = ka.filter(cell(ka.Sensor(H=1, D=-0.05, R=0.01)), Z, u=U)
MODEL = cell(
    ka.Sensor(h=lambda x, *, u, ohms: [x[0] - ohms * u[0]], R=0.01), dy.Parameter("ohms", 0.05)
)


@pytest.mark.parametrize(
    "sensor",
    [
        MODEL.sensors["volts"],
        ka.Sensor(h=lambda x, *, u=0.0: x - 0.05 * u, R=lambda x: 0.01),
        ka.Sensor(h=lambda x, *, u: x - 0.05 * u, R=lambda x, *, u: 0.01 + 0 * u[0]),
    ],
)
def test_a_batch_passes_each_row_its_input(sensor):
    assert_close(ka.filter(cell(sensor), Z, u=U, backend="numpy").x, EXPECTED.x)


def test_a_running_filter_passes_the_input():
    kf = ka.Filter(MODEL, backend="numpy")
    with pytest.raises(ka.InputError, match="give the input"):
        kf.update(Z[0])
    for k, (z, u) in enumerate(zip(Z, U, strict=True)):
        kf.update(z, u=u)
        assert_close(kf.x, EXPECTED.x[k])
        kf.predict()


def test_the_input_goes_with_params():
    model = cell(ka.Sensor(h=lambda x, ohms, *, u: x - ohms * u, R=0.01))
    assert_close(ka.filter(model, Z, u=U, params=np.full(4, 0.05), backend="numpy").x, EXPECTED.x)


def test_the_c_takes_the_input(tmp_path):
    ka.export_c(MODEL, tmp_path, name="cell")
    assert " u" in (tmp_path / "cell.h").read_text().partition("int cell_update")[2].split(";")[
        0
    ].replace("*", " ")


def test_an_input_that_is_missing_or_unseen_is_named():
    with pytest.raises(ka.InputError, match="'volts' takes the input"):
        ka.filter(MODEL, Z)
    sensor = ka.Sensor(h=lambda x, u=0.0: x - 0.05 * u, R=0.01)
    with pytest.warns(ka.KalmanacWarning, match=r"params.*h\(x, \*, u\)"):
        ka.filter(cell(sensor).replace(B=0), Z, u=U, backend="numpy")


def test_a_state_called_u_is_still_that_state():
    model = cell(ka.Sensor(h=lambda x, *, u: x + u, R=0.01), dy.Constant("u", sigma=1))
    expected = model.replace(sensors={"volts": ka.Sensor(H=[[1, 1]], R=0.01)})
    assert_close(ka.filter(model, Z, backend="numpy").x, ka.filter(expected, Z, backend="numpy").x)


def test_a_regressor_may_be_missing_where_its_reading_is():
    H = np.column_stack([np.ones(40), np.arange(40.0) / 10])[:, None]
    z = 1 + 2 * H[:, 0, 1] + np.random.default_rng(0).normal(size=40)
    H[3, 0, 1], kept = np.nan, np.arange(40) != 3
    model = ka.Model.linear(F=np.eye(2), Q=np.zeros((2, 2)), H=H, R=1)
    with pytest.raises(ka.InputError, match="NaN in its matrix 3"):
        ka.filter(model, z)
    est = ka.filter(model, np.where(kept, z, np.nan), backend="numpy")
    assert_close(est.x[-1], np.linalg.lstsq(H[kept, 0], z[kept])[0])
    assert np.isnan(est.z_pred[3])
