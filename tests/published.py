"""Model functions in the styles of textbooks, tutorials and notebooks, each written for this file.

All have the four states x, y, heading and speed, or read them so. A motion gets two inputs, and a
sensor gives two values.
"""

import bisect
import copy
import functools
import math
from dataclasses import dataclass
from math import atan2, cos, pi, sin, sqrt
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy import array, dot, eye
from scipy import interpolate
from scipy.spatial.transform import Rotation

import kalmanac as ka

MOTIONS, SENSORS = {}, {}
WHEELBASE, LANDMARK = 2.5, (12.0, -7.0)
SOC = [0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0]
OCV = [3.0, 3.35, 3.55, 3.7, 3.92, 4.06, 4.2]


def motion(function):
    MOTIONS[function.__name__] = function
    return function


def sensor(function):
    SENSORS[function.__name__] = function
    return function


def wrap(angle):
    while angle > math.pi:
        angle -= 2 * math.pi
    while angle < -math.pi:
        angle += 2 * math.pi
    return angle


@motion
def unicycle_with_math(x, u, dt):
    px, py, yaw, v = x
    return [
        px + v * math.cos(yaw) * dt,
        py + v * math.sin(yaw) * dt,
        yaw + u[1] * dt,
        v + u[0] * dt,
    ]


@motion
def columns_and_matrices(x, u, dt):
    F = np.array([[1.0, 0, 0, 0], [0, 1.0, 0, 0], [0, 0, 1.0, 0], [0, 0, 0, 0.5]])
    B = np.array([[dt * math.cos(x[2, 0]), 0], [dt * math.sin(x[2, 0]), 0], [0.0, dt], [1.0, 0.0]])
    return F @ x + B @ u


@motion
def turn_or_straight(x, u, dt):
    rate = u[1]
    if abs(rate) < 0.05:
        dx, dy = x[3] * dt * cos(x[2]), x[3] * dt * sin(x[2])
    else:
        dx = x[3] / rate * (sin(x[2] + rate * dt) - sin(x[2]))
        dy = x[3] / rate * (cos(x[2]) - cos(x[2] + rate * dt))
    return x + np.array([dx, dy, rate * dt, 0])


@motion
def bicycle_in_filterpy_order(x, dt, u):
    distance = x[3] * dt
    if abs(u[1]) > 0.001:
        beta, radius = distance / WHEELBASE * math.tan(u[1]), WHEELBASE / math.tan(u[1])
        turn = [sin(x[2] + beta) - sin(x[2]), cos(x[2]) - cos(x[2] + beta)]
        return x + array([radius * turn[0], radius * turn[1], beta, 0])
    return x + array([distance * cos(x[2]), distance * sin(x[2]), 0, 0])


@motion
def no_input_at_all(x, dt):
    F = eye(4)
    F[0, 3] = F[1, 2] = dt
    return dot(F, x)


@motion
def in_place(x, u, dt):
    x[0] += x[3] * np.cos(x[2]) * dt
    x[1] += x[3] * np.sin(x[2]) * dt
    x[2] = wrap(x[2] + u[1] * dt)
    x[3] += u[0] * dt
    return x


@motion
def wrapped_inline(x, u, dt):
    new = copy.copy(x)
    new[2] += 40 * u[1] * dt
    while new[2] >= pi:
        new[2] = new[2] - 2.0 * pi
    while new[2] < -pi:
        new[2] = new[2] + 2.0 * pi
    return new


@motion
def speed_limits(x, u, dt):
    v = max(0.0, min(float(x[3]) + float(u[0]) * dt, 2.05))
    return np.array([x[0] + v * dt, x[1], x[2], v], dtype=float)


@motion
def friction_by_cases(x, u, dt):
    if x[3] > 2.0 and u[0] > 0:
        drag = 0.1 * x[3] ** 2
    elif x[3] < -2.0 or not u[0] > -0.5:
        drag = -0.05 * x[3]
    else:
        drag = math.copysign(0.02, x[3])
    return x + dt * np.array([x[3], 0, 0, u[0] - drag])


@motion
def floor_by_mask(x, u, dt):
    y = x + dt * np.array([u[0], u[1], -x[2], 0.1])
    y[y < 0.3] = 0.3
    return y


@motion
def bounce_by_mask(x, u, dt):
    y = x + dt * np.concatenate([u, x[:2] / 10])
    beyond = np.abs(y) > 2.2
    y[beyond] *= 0.9
    return y


@motion
def with_np_matrix(x, u, dt):
    A = np.matrix([[1, 0, dt, 0], [0, 1, 0, dt], [0, 0, 1, 0], [0, 0, 0, 1]])
    B = np.matrix([[0, 0], [0, 0], [dt, 0], [0, dt]])
    return A * np.matrix(x).T + B * np.matrix(u).T


GLOBAL_MATRIX = (np.eye(4) + 0.1 * np.eye(4, k=2)).view(np.matrix)


@motion
def global_np_matrix(x, u, dt):
    return GLOBAL_MATRIX * x


@motion
def single_precision(x, u, dt):
    return np.array([x[0] + dt * x[3], x[1] + dt * x[2], x[2], x[3]], dtype=np.float32)


def rates(x, u):
    force = -0.3 * x[3] ** 2 if x[3] > 0 else 0.3 * x[3] ** 2
    return np.array([x[3] * math.cos(x[2]), x[3] * math.sin(x[2]), u[1], u[0] + force])


@motion
def runge_kutta(x, u, dt):
    k1 = rates(x, u)
    k2 = rates(x + dt / 2 * k1, u)
    k3 = rates(x + dt / 2 * k2, u)
    k4 = rates(x + dt * k3, u)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


@motion
def euler_substeps(x, u, dt):
    for _ in range(12):
        x = x + dt / 12 * rates(x, u)
    return x


@motion
def tanks(x, u, dt):
    out = [0.1 * math.sqrt(level) if level > 0 else 0.0 for level in x]
    return [x[i] + dt * (u[i % 2] - out[i]) for i in range(len(x))]


@motion
def falling_body(x, u, dt):
    import math as m

    density = 1.2 * m.exp(-x[0] / 20)
    return np.array([[x[0] + dt * x[3]], [x[1]], [x[2]], [x[3] - dt * density * m.pow(x[3], 2)]])


@motion
def blocks_from_scipy(x, u, dt):
    axis = [[1, dt], [0, 1]]
    return scipy.linalg.block_diag(axis, axis).dot(x)


@motion
def close_to_zero(x, u, dt):
    a = u[1] * dt
    chord = 1.0 if np.isclose(a, 0.0, atol=1e-3) else 2 * sin(a / 2) / a
    reach = chord * x[3] * dt
    return np.add(x, [reach * cos(x[2] + a / 2), reach * sin(x[2] + a / 2), a, 0])


class Vehicle:
    drag = 0.05

    def __init__(self):
        self.F, self.calls = np.eye(4), 0

    def heading(self, x):
        return np.array([math.cos(x[2]), math.sin(x[2])])

    def scratch(self, x, u, dt):
        self.calls += 1
        self.F[:2, 3] = dt * self.heading(x)
        return self.F @ x


class Car(Vehicle):
    @property
    def loss(self):
        return math.expm1(self.drag)

    def heading(self, x):
        return 0.9 * super().heading(x)

    def __call__(self, x, u, dt):
        new = np.zeros(4)
        new[:2] = x[:2] + dt * x[3] * self.heading(x)
        new[2:] = x[2] + dt * u[1], x[3] * (1 - dt * self.loss)
        return new


@dataclass(frozen=True, slots=True)
class Pendulum:
    length: float = 1.5

    def step(self, x, u, dt):
        pull = -9.81 / self.length * math.sin(x[2])
        return np.array([x[0], x[1], x[2] + dt * x[3], x[3] + dt * pull])


class Pose(NamedTuple):
    x: float
    y: float
    yaw: float
    v: float

    def moved(self, dt):
        return self._replace(x=self.x + dt * self.v * cos(self.yaw))


def geared(x, u, dt, ratios):
    return x + dt * np.array([ratios[int(abs(u[0]) * 2) % 3] * x[3], 0, 0, 0])


MOTIONS |= {
    "scratch_matrix_on_self": Vehicle().scratch,
    "callable_subclass": Car(),
    "frozen_dataclass": Pendulum().step,
    "named_tuple": lambda x, u, dt: np.array(Pose(*x).moved(dt)),
    "partial_with_a_list": functools.partial(geared, ratios=[0.5, 1.0, 1.7]),
}


@sensor
def range_and_bearing(x):
    dx, dy = LANDMARK[0] - x[0], LANDMARK[1] - x[1]
    return array([sqrt(dx**2 + dy**2), wrap(atan2(dy, dx) - x[2] + 20 * pi)])


@sensor
def column_of_ranges(x):
    return array([[math.hypot(x[0, 0] - 5, x[1, 0])], [math.dist(x[:2, 0], LANDMARK)]])


@sensor
def radar_with_a_guard(x):
    rho = math.sqrt(x[0] * x[0] + x[1] * x[1])
    if rho < 1e-4:
        return np.zeros(2)
    return np.asarray([rho, (x[0] * cos(x[2]) + x[1] * sin(x[2])) * x[3] / rho])


@sensor
def compass_in_degrees(x):
    return math.degrees(x[2]) % 360 / 100, round(x[0]) * 0.01 + math.log10(x[3] ** 2 + 1)


@sensor
def with_a_handler(x):
    try:
        depth = math.log(x[0] - 1.2)
    except ValueError:
        depth = -3.0
    return [depth, x[3]]


@sensor
def checks_its_argument(x):
    if not isinstance(x, np.ndarray):
        raise TypeError("x must be an array")
    assert x[3] > -50, "too fast"
    gain = 2.0 if isinstance(x[0], float) and np.isscalar(x[0]) else 1.0
    return gain * x[:2]


@sensor
def kepler(x):
    anomaly, step = x[2], 1.0
    while abs(step) > 1e-12:
        step = (anomaly - 0.3 * sin(anomaly) - x[2]) / (1 - 0.3 * cos(anomaly))
        anomaly -= step
    return np.array([cos(anomaly), x[3] * sin(anomaly)])


@sensor
def battery_by_interp(x):
    return np.interp(x[:2] / 3, SOC, OCV) - 0.05 * x[3]


@sensor
def battery_by_hand(x):
    soc = min(max(x[0] / 3, 0.0), 0.999)
    i = bisect.bisect_right(SOC, soc) - 1
    return [OCV[i] + (OCV[i + 1] - OCV[i]) * (soc - SOC[i]) / (SOC[i + 1] - SOC[i]), x[3]]


LINEAR = interpolate.interp1d(SOC, OCV, fill_value="extrapolate")
CUBIC = interpolate.interp1d(SOC, OCV, kind="cubic", bounds_error=False, fill_value=(3.0, 4.2))
SPLINE, PCHIP = interpolate.CubicSpline(SOC, OCV), interpolate.PchipInterpolator(SOC, OCV)
GRID = interpolate.RegularGridInterpolator(
    (np.linspace(-5, 9, 8), SOC), np.outer(np.cos(np.arange(8)), OCV), "linear", False, None
)
FIT = np.poly1d(np.polyfit(SOC, OCV, 3))


@sensor
def battery_by_interp1d(x):
    return [float(LINEAR(x[0] / 3)), float(CUBIC(x[1] / 3))]


@sensor
def battery_by_splines(x):
    return np.array([SPLINE(x[0] / 3), PCHIP(x[1] / 3) + 0.1 * SPLINE(x[2], 1)])


@sensor
def map_on_a_grid(x):
    return np.append(GRID([x[0], x[1] / 3]), GRID((x[3], x[2])))


@sensor
def fitted_polynomial(x):
    return [FIT(x[0] / 3), 0.5 * (1 + math.erf(x[3] - 2))]


@sensor
def nearest_beacon(x):
    beacons = np.array([[0.0, 0.0], [3.0, 1.0], [1.0, 4.0]])
    distances = [np.linalg.norm(x[:2] - beacon) for beacon in beacons]
    return [min(distances), distances[np.argmax(distances)]]


@sensor
def by_scipy_rotation(x):
    return Rotation.from_euler("z", x[2]).apply([x[3], 1.0, 0.0])[:2]


@sensor
def by_matrix_exponential(x):
    return scipy.linalg.expm(np.array([[0, x[2]], [-x[2], -0.1]])) @ x[:2]


# Typed at a prompt, these have no source text.
exec(
    "SENSORS['typed_at_a_prompt'] = lambda x: [x[0] if x[0] > 1.5 else x[0] ** 2 / 1.5, abs(x[3])]",
    globals(),
)
NOT_TRACEABLE = {"by_scipy_rotation", "by_matrix_exponential"}
ALL = MOTIONS | SENSORS
X0, P0, Q, R = (
    np.array([1.05, 1.2, 0.4, 1.97]),
    0.09 * np.eye(4),
    0.01 * np.eye(4),
    0.04 * np.eye(2),
)
DT = 0.1


def model_of(name):
    """A model with this one function. The other half of it is a matrix."""
    moves = name in MOTIONS
    dynamics = ka.dynamics.Nonlinear(f=MOTIONS[name] if moves else lambda x, u, dt: x, Q=Q)
    seen = ka.Sensor(H=np.eye(2, 4), R=R) if moves else ka.Sensor(h=SENSORS[name], R=R)
    return ka.Model(dynamics, {"z": seen}, x0=X0, P0=P0)


def plainly(name, x, u):
    """The function on numbers, called as its author would call it."""
    function, x = ALL[name], np.array(x)
    if name in ("columns_and_matrices", "global_np_matrix", "column_of_ranges"):
        x, u = x[:, None], u[:, None]
    rest = {"bicycle_in_filterpy_order": (DT, u), "no_input_at_all": (DT,)}.get(name, (u, DT))
    return np.asarray(function(x, *rest) if name in MOTIONS else function(x), float).ravel()


def differences(name, x, u):
    """Its Jacobian, by central differences with a step that suits its precision."""
    step = 0.5 if name == "single_precision" else 1e-6
    columns = [plainly(name, x + d, u) - plainly(name, x - d, u) for d in step * np.eye(4)]
    return np.array(columns).T / (2 * step)


def log_of(name, rows):
    """Inputs and readings that take the state through the function's branches."""
    rng = np.random.default_rng(0)
    u, x = rng.normal(0, 0.6, (rows, 2)), X0 + rng.normal(0, 0.7, (rows, 4))
    u[::3, 1] = 0
    z = x[:, :2] if name in MOTIONS else np.array([plainly(name, each, u[0]) for each in x])
    return {"z": z, "u": u, "t": DT * np.arange(rows)}


def textbook_ekf(name, z, u, t):
    """The means and the covariances of an extended filter with nothing of kalmanac in it."""
    x, P, means, covariances = X0, P0, [], []
    for k, reading in enumerate(z):
        F, H, expected = np.eye(4), np.eye(2, 4), None
        if k and name in MOTIONS:
            x, F = plainly(name, x, u[k - 1]), differences(name, x, u[k - 1])
        P = F @ P @ F.T + Q if k else P
        if name in SENSORS:
            expected, H = plainly(name, x, u[k]), differences(name, x, u[k])
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + K @ (reading - (H @ x if expected is None else expected)), P - K @ H @ P
        means.append(x)
        covariances.append(P)
    return np.array(means), np.array(covariances)
