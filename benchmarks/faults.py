"""Random models, and logs of them with planted faults. Only NumPy and SciPy make the logs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, signal

import kalmanac as ka

ROWS = 3000
MARGIN = 40  # Rows simulated before the log and after it, for a sensor that is early or late.


def _step(A: np.ndarray, W: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """F and Q by Van Loan's method."""
    n = len(A)
    E = linalg.expm(np.block([[-A, W], [np.zeros((n, n)), A.T]]) * dt)
    F = E[n:, n:].T
    Q = F @ E[:n, n:]
    return F, (Q + Q.T) / 2


@dataclass
class Case:
    """A model in units of one step and of the first sensor's noise, and the truth beside it."""

    rng: np.random.Generator
    kind: str
    A: np.ndarray
    W: np.ndarray
    H: list[np.ndarray]
    sigma: list[float]
    true_A: np.ndarray
    q_factor: float = 1.0
    push: np.ndarray = field(default_factory=lambda: np.zeros((ROWS + 2 * MARGIN, 1)))
    noise: dict[int, np.ndarray] = field(default_factory=dict)
    offset: dict[int, Any] = field(default_factory=dict)
    late: dict[int, int] = field(default_factory=dict)
    step: dict[int, float] = field(default_factory=dict)

    def steady(self) -> np.ndarray:
        """The filter's covariance before a reading."""
        F, Q = _step(self.A, self.W, 1.0)
        R = np.diag(np.repeat(np.square(self.sigma), [len(H) for H in self.H]))
        return linalg.solve_discrete_are(F.T, np.vstack(self.H).T, Q, R)

    def innovation(self, s: int) -> float:
        """The standard deviation of a sensor's innovations."""
        return float(np.sqrt(self.H[s][0] @ self.steady() @ self.H[s][0] + self.sigma[s] ** 2))

    def between(self, low: float, high: float) -> float:
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def sign(self) -> int:
        return int(self.rng.choice([-1, 1]))

    def add(self, s: int, offset: Any) -> None:
        self.offset[s] = self.offset.get(s, 0.0) + offset

    def some_components(self, s: int) -> np.ndarray:
        """All of a sensor's components, or one."""
        m = len(self.H[s])
        return np.ones(m) if self.rng.random() < 0.5 else np.eye(m)[self.rng.integers(m)]


def random_case(rng: np.random.Generator, sensors: int) -> Case:
    """A tracker on one axis or two, a resonator or a lag."""

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    kind = str(rng.choice(["tracker", "plane", "resonator", "lag"]))
    if kind == "lag":
        A, W = np.array([[-1 / between(5, 50)]]), np.array([[between(0.05, 2)]])
    else:
        w = between(0.05, 0.6) * (kind == "resonator")
        A = np.array([[0, 1], [-w * w, -2 * between(0.02, 0.2) * w]])
        W = np.diag([0, between(0.1, 3) * w * w or between(1e-4, 0.3)])
    H, sigma = [np.eye(len(A))[:1]], [1.0]
    if sensors == 2:
        reads_rate = len(A) == 2 and rng.random() < 0.4
        H.append(np.eye(len(A))[[int(reads_rate)]])
        sigma.append(between(0.5, 2) * (W[1, 1] ** 0.25 * 0.7 if reads_rate else 1))
    if kind == "plane":
        A, W, H = np.kron(np.eye(2), A), np.kron(np.eye(2), W), [np.kron(np.eye(2), h) for h in H]
    return Case(rng, kind, A, W, H, sigma, A.copy())


def _noise_factor(low: float, high: float) -> Callable[[Case, int], None]:
    def plant(case: Case, s: int) -> None:
        white = case.rng.normal(size=(ROWS, len(case.H[s])))
        case.noise[s] = white * case.between(low, high) ** (case.some_components(s) / 2)

    return plant


def _process_factor(low: float, high: float) -> Callable[[Case, int], None]:
    def plant(case: Case, s: int) -> None:
        case.q_factor = case.between(low, high)

    return plant


def _bias(case: Case, s: int) -> None:
    case.add(s, case.sign() * case.between(1.5, 10) * case.innovation(s) * case.some_components(s))


def _coloured(case: Case, s: int) -> None:
    phi, m = np.exp(-1 / case.between(3, 30)), len(case.H[s])
    white = case.rng.normal(size=(ROWS + 300, m))
    lagged = signal.lfilter([np.sqrt(1 - phi**2)], [1, -phi], white, axis=0)[300:]
    if s in case.noise or case.rng.random() < 0.5:
        case.add(s, lagged * case.between(1.5, 4) * case.innovation(s))
    else:
        case.noise[s] = lagged


def _oscillation(case: Case, s: int) -> None:
    angle = 2 * np.pi * case.between(0.02, 0.4) * np.arange(ROWS) + case.rng.uniform(0, 7)
    size = case.between(1.5, 6) * case.innovation(s)
    case.add(s, size * np.sin(angle)[:, None] * case.some_components(s))


def _outliers(case: Case, s: int) -> None:
    hit = case.rng.random((ROWS, 1)) < case.between(0.003, 0.05)
    sizes = case.rng.normal(size=(ROWS, len(case.H[s])))
    sizes = sizes if case.rng.random() < 0.5 else np.sign(sizes)
    case.add(s, hit * sizes * case.between(8, 100) * case.innovation(s))


def _jump(case: Case, s: int) -> None:
    row, size = case.rng.integers(300, ROWS - 300), case.sign() * case.between(15, 60)
    if case.rng.random() < 0.5:
        after = (np.arange(ROWS) >= row)[:, None]
        case.add(s, after * size * case.innovation(s) * case.some_components(s))
    else:
        state, case.push = case.rng.integers(len(case.A)), case.push * np.ones(len(case.A))
        case.push[MARGIN + row, state] = size * case.steady()[state, state] ** 0.5


def _quantization(case: Case, s: int) -> None:
    case.step[s] = case.between(3, 10) * case.sigma[s]


def _time_offset(case: Case, s: int) -> None:
    case.late[s] = case.sign() * int(case.rng.integers(2, 9))


def _wrong_dynamics(case: Case, s: int) -> None:
    if case.kind == "lag":
        case.true_A *= case.between(4, 8) ** case.sign()
    elif case.kind == "resonator":
        factor = case.between(1.3, 1.8) ** case.sign()
        case.true_A[1] *= [factor**2, factor]
    elif case.rng.random() < 0.5:  # A drag that the model lacks.
        case.true_A[1::2, 1::2] -= np.eye(len(case.A) // 2) * case.between(0.05, 0.3)
    else:  # An acceleration that it lacks.
        rates = np.arange(len(case.A)) % 2
        case.push = (
            case.push + (rates + (1 - rates) / 2) * case.between(0.3, 3) * case.W[1, 1] ** 0.5
        )


FAULTS: dict[str, Callable[[Case, int], None]] = {
    "q_too_small": _process_factor(5, 100),
    "q_too_large": _process_factor(0.02, 0.2),
    "r_too_small": _noise_factor(3, 30),
    "r_too_large": _noise_factor(0.03, 0.3),
    "bias": _bias,
    "colored_noise": _coloured,
    "oscillation": _oscillation,
    "outliers": _outliers,
    "jump": _jump,
    "quantization": _quantization,
    "time_offset": _time_offset,
    "wrong_dynamics": _wrong_dynamics,
}


def planted(seed: Any, faults: Sequence[str]) -> tuple[ka.Model, dict[str, Any], Case]:
    """A model in random units, the other arguments of `diagnose`, and what was planted."""
    rng = np.random.default_rng(seed)
    while True:
        case = random_case(rng, 2 if "time_offset" in faults else int(rng.integers(1, 3)))
        # A tracker's only sensor can have any bias without a trace.
        if "bias" not in faults or len(case.H) == 2 or case.kind in ("lag", "resonator"):
            break
    for fault in faults:
        s = int(rng.integers(len(case.H)))
        hidden = fault == "bias" and case.kind in ("tracker", "plane")
        FAULTS[fault](case, 1 if hidden else s)
    return *_in_units(case, *_simulated(case)), case


def _simulated(case: Case) -> tuple[np.ndarray, list[np.ndarray]]:
    """The first state, and each sensor's readings."""
    rng, n = case.rng, len(case.A)
    F, Q = _step(case.true_A, case.W * case.q_factor, 1.0)
    x = rng.multivariate_normal(np.zeros(n), Q, len(case.push)) + case.push
    for k in range(1, len(x)):
        x[k] += F @ x[k - 1]
    readings = []
    for s, H in enumerate(case.H):
        noise = case.noise.get(s, rng.normal(size=(ROWS, len(H))))
        z = x[MARGIN - case.late.get(s, 0) :][:ROWS] @ H.T + noise * case.sigma[s]
        z += case.offset.get(s, 0.0)
        readings.append(np.round(z / case.step[s]) * case.step[s] if s in case.step else z)
    return x[MARGIN], readings


def _in_units(case: Case, start: np.ndarray, readings: list[np.ndarray]) -> tuple[ka.Model, Any]:
    """Each state, each sensor and time get a unit of their own, and the log one of three shapes."""
    rng, n = case.rng, len(case.A)
    dt, units = case.between(1e-3, 100), 10 ** rng.uniform(-4, 4, n)
    square, similar = np.outer(units, units), np.outer(units, 1 / units)
    if continuous := rng.random() < 0.5:
        dynamics = ka.dynamics.Continuous(A=case.A * similar / dt, Qc=case.W * square / dt)
    else:
        F, Q = _step(case.A, case.W, 1.0)
        dynamics = ka.dynamics.Linear(F=F * similar, Q=Q * square, period=dt)
    scales = 10 ** rng.uniform(-4, 4, len(readings))
    sensors = {
        "ab"[s]: ka.Sensor(H=H * scale / units, sigma=case.sigma[s] * scale)
        for s, (H, scale) in enumerate(zip(case.H, scales, strict=True))
    }
    prior = {}
    if rng.random() < 0.5:
        sigma = np.sqrt(np.diagonal(case.steady())) * case.between(3, 100)
        prior = {"x0": rng.normal(start, sigma) * units, "P0": np.diag((sigma * units) ** 2)}
    t, z = np.arange(ROWS) * dt, [own * k for own, k in zip(readings, scales, strict=True)]
    arguments, shape = {"z": np.hstack(z), "t": t}, rng.integers(3)
    if shape == 1:
        arguments["z"][rng.random(arguments["z"].shape) < 0.05] = np.nan
    elif shape == 2:  # Each sensor on its own clock, which in continuous time is uneven.
        kept = [rng.random(ROWS) < (0.8 if continuous else 0.97) for _ in z]
        kept[0][0] = True
        own = zip(sensors, z, kept, strict=True)
        arguments = {"z": {name: ka.Readings(t[k], values[k]) for name, values, k in own}}
    return ka.Model(dynamics, sensors, **prior), arguments
