"""How the state moves between readings."""

from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from kalmanac.boundary import checks, durations
from kalmanac.boundary.checks import Array
from kalmanac.model.record import Record, stack_length

OfTime = Callable[[float], ArrayLike]


class Traits(NamedTuple):
    """What a kind of dynamics is like. Each kind states its own; see `traits`."""

    system: Any
    """F, A, or the function."""
    noise: Any
    """Q or Qc."""
    coupling: Any = None
    """G or L."""
    B: Any = None
    period: float | None = None
    linear: bool = False
    continuous: bool = False
    of_time: bool = False
    """Whether some matrix is a function of time."""
    stack_length: int | None = None
    """The entries that every matrix with a time axis has."""

    @property
    def per_step(self) -> bool:
        """Whether each step adds the same noise, whatever its length."""
        return not (self.continuous or callable(self.noise))

    @property
    def noise_key(self) -> str:
        """The name of the argument that `noise` is."""
        return "Qc" if self.continuous else "Q"


def _period(period: Any) -> Any:
    return None if period is None else durations.checked("period", period, positive=True)


class Linear(Record):
    """Linear steps: ``x[k+1] = F x[k] + B u[k] + G w[k]``.

    Any matrix may carry a leading time axis; entry k takes row k to row k + 1.

    Parameters
    ----------
    F : (n, n) array
    Q : (r, r) array
        Covariance of w, for one step.
    B : (n, p) array, optional
    G : (n, r) array, optional
        The identity by default.
    period : float or timedelta, optional
        The time that one step takes. With it, a gap in the stamps is crossed in whole steps.
        Without it, each row is one step.
    """

    F: Array
    Q: Array
    B: Array | None
    G: Array | None
    period: float | None

    def __init__(
        self,
        *,
        F: ArrayLike,
        Q: ArrayLike,
        B: ArrayLike | None = None,
        G: ArrayLike | None = None,
        period: float | None = None,
    ) -> None:
        F = checks.square("F", F)
        n = F.shape[-1]
        G = None if G is None else checks.matrix("G", G, n)
        Q = checks.covariance("Q", Q, n if G is None else G.shape[-1])
        B = None if B is None else checks.matrix("B", B, n)
        self._keep({"F": F, "Q": Q, "B": B, "G": G, "period": _period(period)})

    def _traits(self) -> Traits:
        return Traits(self.F, self.Q, self.G, self.B, self.period, linear=True)


class Continuous(Record):
    """Linear motion in continuous time: ``dx/dt = A x + B u + L w``, discretised exactly.

    Each matrix is constant, a function of time, or has one entry for each interval.

    Parameters
    ----------
    A : (n, n) array
    Qc : (r, r) array
        Spectral density of w, in its units squared times the unit of time.
    B : (n, p) array, optional
        The input holds from its stamp to the next.
    L : (n, r) array, optional
        The identity by default.
    """

    A: Array | OfTime
    Qc: Array | OfTime
    B: Array | OfTime | None
    L: Array | OfTime | None

    def __init__(
        self,
        *,
        A: ArrayLike | OfTime,
        Qc: ArrayLike | OfTime,
        B: ArrayLike | OfTime | None = None,
        L: ArrayLike | OfTime | None = None,
    ) -> None:
        # A function is checked at each time that it is used: it need not be defined at 0.
        A = A if callable(A) else checks.square("A", A)
        n = None if callable(A) else A.shape[-1]
        if L is not None and not callable(L):
            L = checks.matrix("L", L, n)
        if B is not None and not callable(B):
            B = checks.matrix("B", B, n)
        if not callable(Qc):
            r = n if L is None else None if callable(L) else L.shape[-1]
            Qc = checks.covariance("Qc", Qc, r)
        self._keep({"A": A, "Qc": Qc, "B": B, "L": L})

    def _traits(self) -> Traits:
        of_time = any(map(callable, self._given.values()))
        return Traits(self.A, self.Qc, self.L, self.B, None, True, True, of_time)

    def at(self, t: float) -> "Continuous":
        """The constant dynamics that hold at time `t`."""
        return self.replace(**{key: M(t) for key, M in self._given.items() if callable(M)})


class Nonlinear(Record):
    """Nonlinear steps: ``x[k+1] = f(x[k], u[k], dt) + w[k]``.

    Parameters
    ----------
    f : callable ``f(x, u, dt) -> x``
        Plain NumPy. Its Jacobian is derived for you.
    Q : (n, n) array, or callable ``Q(x, u, dt)``
        Covariance of w. A fixed Q is added once for each step, whatever its length.
    period : float or timedelta, optional
        The time that one step takes, as in `Linear`.
    """

    f: Callable[..., Any]
    Q: Array | Callable[..., Any]
    period: float | None

    def __init__(
        self,
        *,
        f: Callable[..., Any],
        Q: ArrayLike | Callable[..., Any],
        period: float | None = None,
    ) -> None:
        f = checks.function("f", f, "f(x, u, dt)")
        Q = Q if callable(Q) else checks.covariance("Q", Q)
        self._keep({"f": f, "Q": Q, "period": _period(period)})

    def _traits(self) -> Traits:
        return Traits(self.f, self.Q, period=self.period)


class ODE(Record):
    """Nonlinear motion in continuous time: ``dx/dt = dxdt(x, u) + L w``.

    The state and its covariance are integrated together, in steps that control the error.

    Parameters
    ----------
    dxdt : callable ``dxdt(x, u)``
    Qc : (r, r) array, or callable ``Qc(x, u)``
        Spectral density of w.
    L : (n, r) array, or callable ``L(x, u)``, optional
        The identity by default.
    """

    dxdt: Callable[..., Any]
    Qc: Array | Callable[..., Any]
    L: Array | Callable[..., Any] | None

    def __init__(
        self,
        *,
        dxdt: Callable[..., Any],
        Qc: ArrayLike | Callable[..., Any],
        L: ArrayLike | Callable[..., Any] | None = None,
    ) -> None:
        dxdt = checks.function("dxdt", dxdt, "dxdt(x, u)")
        if L is not None and not callable(L):
            L = checks.matrix("L", L, varying=False)
        if not callable(Qc):
            r = None if L is None or callable(L) else L.shape[-1]
            Qc = checks.covariance("Qc", Qc, r, varying=False)
        self._keep({"dxdt": dxdt, "Qc": Qc, "L": L})

    def _traits(self) -> Traits:
        return Traits(self.dxdt, self.Qc, self.L, continuous=True)


Dynamics = Linear | Continuous | Nonlinear | ODE


def traits(dynamics: Dynamics) -> Traits:
    """What these dynamics are like. It is a function because an attribute is public for good."""
    kept = vars(dynamics)
    if "_known" not in kept:
        kept["_known"] = dynamics._traits()._replace(stack_length=stack_length(dynamics))
    known: Traits = kept["_known"]
    return known
