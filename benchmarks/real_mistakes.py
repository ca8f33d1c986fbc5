"""Systems that the diagnosis does not know, and the mistakes that engineers make with them.

Only NumPy makes the logs. Each mistake changes the log or the model of a sound rig.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

import kalmanac as ka
from kalmanac.dynamics import ODE, Continuous, Nonlinear, Parameter

ROWS = 1500


@dataclass(frozen=True)
class Rig:
    """A model, its log, and the true values of the states that its user cares about."""

    model: ka.Model
    t: np.ndarray
    u: np.ndarray
    z: dict[str, np.ndarray]
    every: dict[str, int]
    truth: dict[str, np.ndarray]
    params: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def log(self) -> dict[str, Any]:
        def readings(name: str, k: int) -> ka.Readings:
            params = self.params[name][::k] if name in self.params else None
            return ka.Readings(self.t[::k], self.z[name][::k], params=params)

        z = {name: readings(name, k) for name, k in self.every.items()}
        return {"z": z, "u": ka.Readings(self.t, self.u)}


def _path(rates, start, u, dt, noise, rng) -> np.ndarray:
    """The midpoint rule, with white noise of these densities' roots."""
    x = np.tile(np.array(start, float), (len(u), 1))
    for k, w in enumerate(rng.normal(size=x[1:].shape) * noise * dt**0.5):
        x[k + 1] = x[k] + dt * rates(x[k] + w / 2 + dt / 2 * rates(x[k], u[k]), u[k]) + w
    return x


def _steps(rng, low, high, length) -> np.ndarray:
    return np.repeat(rng.uniform(low, high, ROWS), length)[:ROWS]


def _waves(rng, t, *periods) -> np.ndarray:
    return sum(np.sin(2 * np.pi * t / period + rng.uniform(0, 7)) for period in periods)


def _noisy(rng, values, sigma) -> np.ndarray:
    values = np.array(values).reshape(-1, ROWS).T
    return values + rng.normal(size=values.shape) * sigma


def _heating(x, u, *, loss=0.01, coupling=0.05):
    flow = coupling * (x[0] - x[1])
    return np.array([0.02 * u[0] - flow, flow - loss * (x[1] - 20) - 2e-5 * (x[1] - 20) ** 2])


def oven(rng) -> Rig:
    """A heater's element warms a chamber: an ODE with named parameters, and two thermometers."""
    t, u, noise = np.arange(ROWS) * 1.0, _steps(rng, 0, 100, 60)[:, None], np.array([0.05, 0.02])
    x = _path(_heating, rng.normal([60, 50]), u, 1.0, noise, rng)
    model = ka.Model(
        ODE(dxdt=_heating, Qc=np.diag(noise**2)) + Parameter("loss", 0.01),
        {"element": ka.Sensor(H=[[1, 0]], sigma=1), "probe": ka.Sensor(H=[[0, 1]], sigma=0.3)},
        states=["element", "chamber"],
        x0=[60, 50],
        P0=np.eye(2),
    )
    z = {"element": _noisy(rng, x[:, 0], 1), "probe": _noisy(rng, x[:, 1], 0.3)}
    return Rig(model, t, u, z, {"element": 2, "probe": 3}, {"chamber": x[:, 1]})


def drone(rng) -> Rig:
    """Height and climb from an accelerometer, a barometer and a laser."""
    t = np.arange(ROWS) * 0.04
    u = 0.8 * _waves(rng, t, 3.1, 7.7)[:, None]
    x = _path(lambda x, u: np.array([x[1], u[0]]), [20, 0], u, 0.04, np.array([0, 0.05]), rng)
    model = ka.Model(
        Continuous(A=[[0, 1], [0, 0]], B=[[0], [1]], Qc=np.diag([0, 0.05**2])),
        {"baro": ka.Sensor(H=[[1, 0]], sigma=0.4), "laser": ka.Sensor(H=[[1, 0]], sigma=0.1)},
        states=["height", "climb"],
        x0=[20, 0],
        P0=np.diag([0.3, 0.1]) ** 2,
    )
    z = {"baro": _noisy(rng, x[:, 0], 0.4), "laser": _noisy(rng, x[:, 0], 0.1)}
    return Rig(model, t, u, z, {"baro": 1, "laser": 4}, {"height": x[:, 0], "climb": x[:, 1]})


def motor(rng) -> Rig:
    """A DC motor: volts in; its speed and its current out of one board."""
    A, B = np.array([[-0.5, 10], [-1, -10]]), np.array([[0], [20.0]])
    t, u, noise = np.arange(ROWS) * 0.005, _steps(rng, -6, 12, 80)[:, None], np.array([1, 0.5])
    x = _path(lambda x, u: A @ x + B @ u, [0, 0], u, 0.005, noise, rng)
    model = ka.Model(
        Continuous(A=A, B=B, Qc=np.diag(noise**2)),
        {"board": ka.Sensor(H=np.eye(2), sigma=[1.0, 0.3])},
        states=["speed", "current"],
        x0=[0, 0],
        P0=0.1 * np.eye(2),
    )
    return Rig(model, t, u, {"board": _noisy(rng, x.T, [1, 0.3])}, {"board": 1}, {"speed": x[:, 0]})


def _rolling(track: float) -> Callable[..., np.ndarray]:
    def rates(x, u):
        speed = (u[0] + u[1]) / 2
        return np.array([speed * np.cos(x[2]), speed * np.sin(x[2]), (u[1] - u[0]) / track])

    return rates


def _sighting(x, mark):
    east, north = mark[0] - x[0], mark[1] - x[1]
    return np.array([np.hypot(east, north), np.arctan2(north, east) - x[2]])


def _rover_model(track: float = 0.5, yaw: float = 0.0) -> ka.Model:
    rates = _rolling(track)
    return ka.Model(
        Nonlinear(
            f=lambda x, u, dt: x + dt * rates(x + dt / 2 * rates(x, u), u),
            Q=lambda x, u, dt: 1e-4 * dt * np.eye(3),
        ),
        {
            "camera": ka.Sensor(h=_sighting, sigma=[0.1, 0.02], angles=[1]),
            "tag": ka.Sensor(measures=["x", "y"], sigma=0.15),
        },
        states=["x", "y", "yaw"],
        state_angles=["yaw"],
        x0=[0, 0, yaw],
        P0=0.05**2 * np.eye(3),
    )


def rover(rng) -> Rig:
    """Two wheels, a camera that sights landmarks in turn, and a position tag."""
    t = np.arange(ROWS) * 0.1
    speed, turn = 0.6 + 0.15 * _waves(rng, t, 11, 29), 0.05 + 0.04 * _waves(rng, t, 7, 17)
    u = np.column_stack([speed - turn, speed + turn])
    x = _path(_rolling(0.5), [0, 0, 0], u, 0.1, 0.01, rng)
    marks = rng.choice(np.array([[15, 2], [-14, 6], [1, 19], [3, -12]]), ROWS)
    camera = _noisy(rng, _sighting(x.T, marks.T), [0.1, 0.02])
    camera[:, 1] = np.angle(np.exp(1j * camera[:, 1]))
    z = {"camera": camera, "tag": _noisy(rng, x.T[:2], 0.15)}
    truth = dict(zip(["x", "y", "yaw"], x.T, strict=True))
    return Rig(_rover_model(), t, u, z, {"camera": 3, "tag": 5}, truth, {"camera": marks})


Plant = Callable[[Rig, np.random.Generator], Rig]


class Planted(NamedTuple):
    """A mistake, and the cause and sensor by which it counts as named. No cause: a mild fault."""

    rig: Callable[[np.random.Generator], Rig]
    plant: Plant
    cause: str | None
    sensor: str | None = None
    words: str = ""


def read(name: str, change: Callable[[np.ndarray], np.ndarray]) -> Plant:
    return lambda rig, _: replace(rig, z={**rig.z, name: change(rig.z[name])})


def fed(change: Callable[[np.ndarray], np.ndarray]) -> Plant:
    return lambda rig, _: replace(rig, u=change(rig.u))


def modelled(**changes: Any) -> Plant:
    return lambda rig, _: replace(rig, model=rig.model.replace(**changes))


def louder(name: str, noise: Callable[[np.ndarray], np.ndarray]) -> Plant:
    """More noise, made of standard normal numbers."""
    return lambda rig, rng: read(name, lambda z: z + noise(rng.normal(size=z.shape)))(rig, rng)


def _late(rows: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda z: z[np.maximum(K - rows, 0)]


def _on_a_mast(rig: Rig, rng: np.random.Generator) -> Rig:
    arm = (0.3 + 0.2j) * np.exp(1j * rig.truth["yaw"])
    return read("tag", lambda z: z + np.column_stack([arm.real, arm.imag]))(rig, rng)


def _in_rover(**numbers: float) -> Plant:
    return lambda rig, _: replace(rig, model=_rover_model(**numbers))


K = np.arange(ROWS)
_TURN = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
_DYNAMICS = "wrong_dynamics"
MISTAKES = {
    "probe in Fahrenheit": Planted(oven, read("probe", lambda z: 1.8 * z + 32), "units", "probe"),
    "element in kelvin": Planted(oven, read("element", lambda z: z + 273.15), "units", "element"),
    "power as a fraction": Planted(oven, fed(lambda u: u / 100), "units", "u"),
    "loss too large": Planted(oven, modelled(loss=0.016), _DYNAMICS, None, "loss"),
    "probe drops out as -127": Planted(
        oven, read("probe", lambda z: np.where(K[:, None] % 97 < 5, -127, z)), "outliers", "probe"
    ),
    "probe clips": Planted(
        oven, read("probe", lambda z: z.clip(max=np.quantile(z, 0.8))), "saturation", "probe"
    ),
    "probe freezes": Planted(
        oven, read("probe", lambda z: z[np.where(abs(K - 900) < 150, 750, K)]), "stuck", "probe"
    ),
    "barometer in feet": Planted(drone, read("baro", lambda z: z / 0.3048), "units", "baro"),
    "laser in centimetres": Planted(drone, read("laser", lambda z: z * 100), "units", "laser"),
    "acceleration in g": Planted(drone, fed(lambda u: u / 9.81), "units", "u"),
    "acceleration points down": Planted(drone, fed(np.negative), "axes", "u"),
    "gravity left in": Planted(drone, fed(lambda u: u + 9.81), "bias", "u"),
    "barometer held": Planted(drone, read("baro", lambda z: z[K // 5 * 5]), "repeated", "baro"),
    "laser late": Planted(drone, read("laser", _late(5)), "time_offset", "laser"),
    "barometer in the downwash": Planted(
        drone,
        louder("baro", lambda e: 1.5 * e * (abs(K - 600) < 200)[:, None]),
        "changing_noise",
        "baro",
    ),
    "stamps in microseconds": Planted(drone, lambda rig, _: replace(rig, t=rig.t * 1e6), "units"),
    "take-off height forgotten": Planted(drone, modelled(x0=[0, 0]), "jump"),
    "speed in rpm": Planted(motor, read("board", lambda z: z * [30 / np.pi, 1]), "units", "board"),
    "current in mA": Planted(motor, read("board", lambda z: z * [1, 1e3]), "units", "board"),
    "columns swapped": Planted(motor, read("board", lambda z: z[:, ::-1]), "axes", "board"),
    "supply sags": Planted(motor, fed(lambda u: u * 1.2), _DYNAMICS, "u"),
    "command logged early": Planted(motor, fed(lambda u: np.roll(u, -4, 0)), "time_offset", "u"),
    "ripple on both": Planted(
        motor, louder("board", lambda e: e[:, :1] * [0.9, 0.27]), "correlated_noise", "board"
    ),
    "wheels swapped": Planted(rover, fed(lambda u: u[:, ::-1]), "axes", "u"),
    "track too wide": Planted(rover, _in_rover(track=0.6), _DYNAMICS, None, "track"),
    "starts facing back": Planted(rover, _in_rover(yaw=2.8), "jump"),
    "bearing in degrees": Planted(
        rover, read("camera", lambda z: z * [1, 180 / np.pi]), "units", "camera"
    ),
    "bearing clockwise": Planted(rover, read("camera", lambda z: z * [1, -1]), "axes", "camera"),
    "bearing not wrapped": Planted(
        rover, modelled(**{"camera.angles": None}), "unwrapped_angle", "camera"
    ),
    "tag's frame turned": Planted(rover, read("tag", lambda z: z @ _TURN), "axes", "tag"),
    "tag on a mast": Planted(rover, _on_a_mast, "lever_arm", "tag"),
    "tag's sigma a little low": Planted(rover, modelled(**{"tag.sigma": 0.12}), None),
    "barometer's sigma a little high": Planted(drone, modelled(**{"baro.sigma": 0.55}), None),
}
RIGS = (oven, drone, motor, rover)
