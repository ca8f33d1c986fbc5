"""A trace gives what the function gives, wherever the state goes, or says that it cannot."""

import contextlib
import math
import sys
import types

import numpy as np
import pytest
from c_harness import self_test
from numpy.testing import assert_allclose
from scipy import interpolate, optimize, special

import kalmanac as ka
from kalmanac.equations.space import Space
from kalmanac.functions.conventions import Role
from kalmanac.functions.preparation import prepared, untraced


def ready(h, start=0.3):
    x0 = np.atleast_1d(np.array(start, float))
    m = np.size(h(x0.copy()))
    return prepared(Role("h", "z"), h, (m,), (x0,), (Space(len(x0)), Space(m)), slope=True)


def at(function, *x):
    with np.errstate(all="ignore"):
        value, slope = function.linearized(np.array(x, float), lambda: np.eye(len(x)))
    return value, slope[:, 0]


def assert_traced(h, points, *, start=0.3, gaps=False):
    function = ready(h, start)
    assert not untraced(function)
    assert bool(function.backup) == gaps
    for x in points:
        near = [np.ravel(h(np.array([x + d]))) * 1.0 for d in (0, 1e-6, -1e-6)]
        value, slope = at(function, x)
        assert_allclose(value, near[0], rtol=1e-9, atol=1e-9)
        assert_allclose(slope, (near[1] - near[2]) / 2e-6, rtol=1e-5, atol=1e-5)


def wrap_about(x):
    angle, start = x[0], x[0]
    while angle - 1 > 180:
        angle -= 360
    while 1 - angle >= 180:
        angle += 360
    return [angle, start]


def wrap_and_count(x):
    angle, turns = x[0], 0
    while angle > math.pi:
        angle -= 2 * math.pi
        turns += 1
    return [angle, turns]


def wrap_twice_at_most(x):
    angle = x[0]
    for _ in range(2):
        if angle > math.pi:
            angle -= 2 * math.pi
    return angle


def wrap_by_size(x):
    angle = x[0]
    while abs(angle) > math.pi:
        if angle > 0:
            angle -= 2 * math.pi
        else:
            angle += 2 * math.pi
    return angle


@pytest.mark.parametrize(
    ("h", "gaps"),
    [
        (wrap_about, False),
        (wrap_twice_at_most, False),
        (wrap_and_count, True),
        (wrap_by_size, True),
    ],
)
def test_a_loop_on_a_value_is_right_for_any_number_of_rounds(h, gaps):
    assert_traced(h, [0.1, 4.0, -4.0, 20.0, 200.0, -200.0, 5000.0, -5000.0], gaps=gaps)


def test_c_says_that_it_cannot_finish_every_loop(tmp_path):
    model = ka.Model.nonlinear(f=lambda x, u, dt: x, h=wrap_and_count, Q=1, R=np.eye(2), x0=0, P0=1)
    with pytest.warns(ka.KalmanacWarning, match="over 32 rounds.*refuses the step"):
        ka.export_c(model, tmp_path)


@pytest.mark.parametrize(
    "h",
    [
        lambda x: math.sqrt(x[0]) if x[0] > 0 else math.log(-x[0]),
        lambda x: x[0] > 0 and 1 / math.sqrt(x[0]),
        lambda x: math.acos(max(-1.0, min(1.0, x[0]))),
        lambda x: np.arcsin(np.clip(x, -1, 1)) + np.sqrt(np.maximum(x, 0)),
    ],
)
def test_an_untaken_branch_leaks_no_nan(h):
    assert_traced(h, [-2.0, -0.5, 0.5, 2.0])


def clipped_in_place(x):
    np.clip(x, 0, 50, out=x)
    x[np.where(x > 30)] *= 2
    return x


TABLE = np.array([[1.0, 2], [3, 5], [4, 9]])


@pytest.mark.parametrize(
    "h",
    [
        clipped_in_place,
        lambda x: special.ndtr(x / 30),
        lambda x: x[0] * TABLE[int(x[0] / 30), 1] if x[0] > 20 and x[0] < 89 else x[0],
        lambda x: np.linalg.cholesky(np.outer(TABLE[0], TABLE[0]) + x[0] ** 2 * np.eye(2)).ravel(),
    ],
)
def test_rarer_spellings_are_right_far_from_where_they_were_checked(h):
    assert_traced(h, [-2.0, 0.5, 25.0, 40.0, 70.0])


def test_a_table_may_be_indexed_one_axis_at_a_time():
    heights = np.random.default_rng(0).normal(size=(12, 15))

    def ground(x):
        i, j = int(x[0] / 2), math.floor(x[0])
        return heights[i][j] + x[0] * heights[i + 1][j + 1] + (x * heights[0])[j - 1]

    assert_traced(ground, [0.5, 3.3, 13.5, -2.5], gaps=True)
    with np.errstate(all="ignore"):
        assert np.isnan(ready(ground).captured(np.array([14.5]))[0]).all()


def test_a_loop_that_is_too_long_at_the_start_is_named():
    def halvings(x):
        rest = x[0]
        while rest > 1e-15:
            rest /= 2
        return rest * 1e15

    assert "over 32 rounds, even at the start" in untraced(ready(halvings))[0]


def suppressed(x):
    with contextlib.suppress(ValueError):
        return math.asin(x[0])
    return 7.0


def test_a_handler_runs_where_it_would_on_numbers():
    def reciprocal(x):
        try:
            return 1 / float(math.floor(x[0]))
        except ZeroDivisionError:
            return x[0]

    assert_traced(suppressed, [0.5, 30.0], gaps=True)
    assert_traced(reciprocal, [0.5, 30.5], start=20.5, gaps=True)


def test_a_handler_cannot_hide_what_is_not_traced():
    def rarely(x):
        try:
            return math.gamma(x[0]) if x[0] > 50 else x[0]
        except Exception:
            return 0.0

    function = ready(rarely)
    assert "math.gamma has no traced form" in untraced(function)[0]
    assert at(function, 51.0)[0] == pytest.approx(math.gamma(51))


def test_a_test_of_type_that_the_trace_fails_is_found():
    function = ready(lambda x: 2 * x if x.__class__.__name__ == "ndarray" else x)
    assert "other numbers" in untraced(function)[0]
    assert at(function, 3.0) == pytest.approx((6, 2))


def test_an_exception_on_one_path_is_reported_with_its_row():
    def depth(x):
        if x[0] < 0:
            raise ValueError("above the surface")
        return x

    model = ka.Model.nonlinear(f=lambda x, u, dt: x - 1, h=depth, Q=0, R=1, x0=1.5, P0=1e-6)
    with pytest.raises(ka.NumericalError, match=r"row 2.*above the surface.*test_traces.py"):
        ka.filter(model, np.ones(4), backend="numpy")


def test_a_helper_that_changes_its_argument_on_one_path_is_followed():
    def clamp(y):
        if y[0] > 1:
            y[0] = 1.0
        return 0.0

    def h(x):
        clamp(x)
        return 3 * x

    assert_traced(h, [0.5, 2.0])


def test_a_users_module_is_followed_and_nothing_is_patched():
    module, seen = types.ModuleType("geometry"), []
    exec("import math\ndef side(a): return math.cos(a)", vars(module))

    def h(x):
        seen.append(sys.modules["math"].cos)
        return module.side(x[0])

    assert_traced(h, [1.0])
    assert module.math is math
    assert set(seen) == {math.cos}


KNOTS = np.array([0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0])
VALUES = np.array([3.0, 3.35, 3.55, 3.7, 3.92, 4.06, 3.0])
PAIRS = np.column_stack([VALUES, KNOTS**2])
CURVES = {
    "interp": lambda x: np.interp(x, KNOTS, VALUES, left=-1.0),
    "interp of a computed table": lambda x: np.interp(0.3, KNOTS, VALUES * x),
    **{
        f"interp1d {kind}": interpolate.interp1d(
            KNOTS[::-1], VALUES, kind, bounds_error=False, fill_value=(1.0, 2.0)
        )
        for kind in ("linear", "nearest", "previous", "next", "zero", "slinear", "quadratic")
    },
    "interp1d of pairs": interpolate.interp1d(KNOTS, PAIRS.T, "cubic", fill_value="extrapolate"),
    "made inside": lambda x: interpolate.interp1d(KNOTS, VALUES, fill_value="extrapolate")(x),
    "periodic": interpolate.CubicSpline(KNOTS, VALUES, bc_type="periodic"),
    "pairs": interpolate.PchipInterpolator(KNOTS, PAIRS),
    "akima": interpolate.Akima1DInterpolator(KNOTS, VALUES, extrapolate=True),
    "derivative": interpolate.CubicSpline(KNOTS, VALUES).derivative(),
    "b-spline": interpolate.make_interp_spline(KNOTS, VALUES),
    "smoothing": interpolate.UnivariateSpline(KNOTS, VALUES, s=0.01, ext="const"),
    "interpn": lambda x: interpolate.interpn(
        (KNOTS, [0, 2]), PAIRS, [x, 0.5], bounds_error=False, fill_value=0.0
    ),
    "splev": lambda x: interpolate.splev(x, interpolate.splrep(KNOTS, VALUES)),
    "searchsorted": lambda x: x * VALUES[min(np.searchsorted(KNOTS, x), 6)],
}


@pytest.mark.parametrize("name", CURVES)
def test_a_table_gives_what_its_library_does(name):
    curve = CURVES[name]
    assert_traced(lambda x: curve(x[0]), [-0.3, 0.01, 0.2, 0.49, 0.51, 0.97, 1.4])


def test_a_table_has_its_own_slope_at_both_ends_and_raises_beyond_them():
    curve = interpolate.interp1d(KNOTS, VALUES)
    for h in (lambda x: np.interp(x, KNOTS, VALUES), lambda x: curve(x)):
        function = ready(h, 1.0)
        assert [at(function, x)[1][0] for x in (0.0, 1.0)] == pytest.approx([3.5, -10.6])
    assert np.isnan(at(function, 1.1)[0])


def test_a_long_table_is_searched_in_c_and_not_unrolled(tmp_path):
    soc = np.linspace(0, 1, 500)
    volts = 3 + np.sqrt(soc + 0.01)
    model = ka.Model.nonlinear(
        f=lambda x, u, dt: x, h=lambda x: np.interp(x, soc, volts), Q=1e-4, R=1e-4, x0=0.5, P0=0.01
    )
    files = ka.export_c(model, tmp_path, "cell", "float32")
    text = (tmp_path / "cell.c").read_text()
    assert "[499][3]" in text
    assert text.count("?") < 50
    self_test(files)


def turned(guard):
    def turn(x, u, dt):
        if (w := guard(x[4])) is None:
            return x + np.array([x[2], x[3], 0, 0, 0])
        c, s = np.cos(w), np.sin(w)
        moved = np.array([[s, c - 1], [1 - c, s]]) @ x[2:4] / w
        return np.hstack([x[:2] + moved, np.array([[c, -s], [s, c]]) @ x[2:4], x[4]])

    return turn


@pytest.mark.parametrize(
    "guard",
    [
        lambda w: np.where(w == 0, 1e-9, w),
        lambda w: w or 1e-12,
        lambda w: 1e-6 if abs(w) < 1e-6 else w,
        lambda w: None if abs(w) < 1e-4 else w,
    ],
)
@pytest.mark.parametrize("speed", [0.0, 10.0])
def test_a_guard_at_the_start_does_not_hold_the_state_there(guard, speed):
    P0, t = np.diag([1, 1, 100, 1, 0.04]), np.arange(12.0)
    fix = {"fix": ka.Sensor(H=np.eye(2, 5), sigma=0.1)}
    dynamics = ka.dynamics.Nonlinear(f=turned(guard), Q=1e-4 * np.eye(5))
    z = 100 * np.column_stack([np.sin(0.1 * t), 1 - np.cos(0.1 * t)])
    est = ka.filter(ka.Model(dynamics, fix, x0=[0, 0, speed, 0, 0], P0=P0), z, backend="numpy")
    assert est.x[-1, 4] == pytest.approx(0.1, abs=0.002)


def test_a_start_on_a_clamp_sees_the_slope_inside_but_a_corner_stays_flat():
    assert at(ready(lambda x: 1.0 if x[0] >= 1 else x[0], 1.0), 1.0)[1] == 1
    assert at(ready(lambda x: abs(x), 0.0), 0.0)[1] == 0


def drifting(f):
    model = ka.Model.nonlinear(f=f, h=lambda x: x, Q=1, R=1, x0=0, P0=1)
    return ka.filter(model, [np.nan] * 3, backend="numpy")


class Pump:
    def __init__(self):
        self.clock, self.last, self.calls, self.step, self.gain = 0.0, 0.0, [], None, None

    def timed(self, x, u, dt):
        self.clock += dt
        return x + (self.clock > 3600)

    def lagged(self, x, u, dt):
        change, self.last = x[0] - self.last, x[0]
        return x + change

    def cached(self, x, u, dt):
        self.calls.append(dt)
        if dt != self.step:
            self.step, self.gain = dt, math.exp(-dt)
        return self.gain * x + 1


def test_a_function_with_a_memory_is_refused_and_its_object_left_alone():
    pump = Pump()
    with pytest.raises(ka.InputError, match=r"not a pure function: it changes self\.clock"):
        drifting(pump.timed)
    with pytest.raises(ka.InputError, match="not a pure function"):
        drifting(pump.lagged)
    assert drifting(pump.cached).x[-1, 0] == pytest.approx(1 + math.exp(-1))
    assert vars(pump) == vars(Pump())


def test_random_numbers_are_never_differenced():
    rng = np.random.default_rng(0)
    with (
        pytest.warns(ka.KalmanacWarning, match="not a pure function"),
        pytest.raises(ka.NumericalError, match="leave the noise to Q"),
    ):
        drifting(lambda x, u, dt: x + rng.normal())


def test_the_order_of_an_ode_solver_is_named():
    dynamics = ka.dynamics.ODE(dxdt=lambda t, y: -y[0], Qc=1)
    model = ka.Model(dynamics, {"z": ka.Sensor(H=1, R=1)}, x0=0, P0=1)
    with pytest.raises(ka.InputError, match=r"order of arguments is dxdt\(x, u\)"):
        ka.filter(model, [1.0, 2.0], t=[0, 1])


def test_an_object_that_cannot_be_copied_is_still_traced_and_never_closed():
    closed = []

    class Port:
        def __del__(self):
            closed.append(id(self))

        def __call__(self, x):
            y = np.zeros(1)
            y[0] = math.sin(x[0])
            return y

    port = Port()
    assert_traced(port, [1.0])
    assert not closed


def test_a_solver_that_starts_from_its_last_answer_is_pure_enough():
    class Root:
        guess = 1.0

        def __call__(self, x):
            self.guess = optimize.newton(lambda y: y**3 + y - x[0], self.guess, tol=1e-8)
            return self.guess

    assert at(ready(Root(), 1.9), 2.0) == pytest.approx((1, 0.25), rel=1e-3)


@pytest.mark.parametrize("backend", ["numpy", "native"])
def test_a_running_filter_says_when_it_misses_a_new_attribute(backend):
    robot = types.SimpleNamespace(speed=3.0, label=1.0)
    move = ka.dynamics.Nonlinear(f=lambda x, u, dt: x + robot.speed, Q=1)
    kf = ka.Filter(ka.Model(move, {"z": ka.Sensor(H=1, R=1)}, x0=0, P0=1), backend=backend)
    kf.predict()
    robot.label, robot.speed = 2.0, float("3")
    kf.predict()
    robot.speed = 10.0
    with pytest.warns(ka.KalmanacWarning, match=r"robot\.speed has changed"):
        kf.predict()
    kf.model = kf.model
    kf.predict()
    assert kf.x[0] == 3 + 3 + 3 + 10


def test_the_names_of_arguments_show_their_order():
    def end(f):
        model = ka.Model.nonlinear(f=f, h=lambda x: x, Q=1, R=1, x0=0, P0=1)
        return ka.filter(model, [np.nan] * 2, u=[5.0], t=[0, 2], backend="numpy").x[-1, 0]

    assert end(lambda x, T, u: x + u / T) == end(lambda x, dt, force: x + force / dt) == 2.5
    assert end(lambda x, dt, gain=3: x + gain / dt) == 1.5
    for f in (lambda t, x, u: x + u, lambda x, t, u: x + u * t):
        with pytest.raises(ka.InputError, match="order of arguments"):
            end(f)
