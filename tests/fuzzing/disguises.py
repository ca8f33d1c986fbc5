"""A world as some user might write it: other units, another order, another clock, as functions."""

import numpy as np

import kalmanac as ka

_EPOCH = np.datetime64("2024-03-01T00:00:00", "ns")


class Disguise:
    """The model and the log for the package, and the way back to the world's own terms."""

    def __init__(self, dice, world, native):
        n, self.world, self.features = world.n, world, set()
        plain_blocks = world.blocks and world.B is None and self._has("as blocks", dice.chance(0.5))
        free = not plain_blocks
        scaled = self._has("units", free and not world.angles and dice.chance(0.5))
        self.units = 10.0 ** (dice.value.integers(-9, 10, n) * scaled + 0.3 * (scaled and native))
        self.order = (
            dice.shape.permutation(n)
            if self._has("order", free and dice.chance(0.5))
            else np.arange(n)
        )
        self.names = list(world.sensors)[:: dice.pick([1, -1])]
        self.reading_units = {
            name: 10.0 ** (dice.value.integers(-9, 10, s.z.shape[1]) * scaled)
            for name, s in world.sensors.items()
        }
        self.clock = dice.pick(["plain", "plain", "late origin", "dates"])
        self.features.add(f"{self.clock} clock")
        simple = not (
            world.continuous or world.varying or world.angles or "correlated" in world.features
        )
        self.method = dice.pick(["ekf", "iekf", "ukf"]) if simple and dice.chance(0.15) else None
        self.features.add(self.method or "matrices")
        self.model = self._model(plain_blocks, dusty=dice.chance(0.5))
        self.options = {"method": self.method or "ekf"}
        if world.considered.any():
            self.options["consider"] = self._places(world.considered)
        if "given gain" in world.features:
            self.options["gain"] = {
                name: self._rows(s.K) / self.reading_units[name]
                for name, s in world.sensors.items()
            }

    def _has(self, feature, drawn):
        self.features |= {feature} if drawn else set()
        return drawn

    def _places(self, flags):
        return np.flatnonzero(flags[self.order]).tolist()

    def _rows(self, M):
        return (M * self.units[:, None])[..., self.order, :]

    def _covariance(self, P):
        return self._rows(self._rows(P).T)

    def _slope(self, M):
        return (M / self.units)[..., self.order]

    def _dynamics(self, dusty):
        world = self.world
        F, Q, B = (
            world.F,
            self._covariance(world.Q),
            None if world.B is None else self._rows(world.B),
        )
        if dusty and not world.continuous and world.features & {"half turn", "quarter turn"}:
            F = F.copy()
            for i in range(world.n - 1):  # As sin(π) and cos(π / 2) leave them.
                pair = F[i : i + 2, i : i + 2]
                if (pair == -np.eye(2)).all() or (pair == [[0, 1], [-1, 0]]).all():
                    pair += np.sin(np.pi) * pair @ [[0, -1], [1, 0]] * (F[i : i + 2, :i].any() == 0)
        F = self._slope(self._rows(F))
        if world.continuous:
            return ka.dynamics.Continuous(A=F, Qc=Q, B=B)
        if not self.method:
            return ka.dynamics.Linear(F=F, Q=Q, B=B, period=1)
        if B is None:
            return ka.dynamics.Nonlinear(f=lambda x, u, dt: F @ x, Q=Q, period=1)
        return ka.dynamics.Nonlinear(f=lambda x, u, dt: F @ x + B @ u, Q=Q, period=1)

    def _sensor(self, name):
        s, r = self.world.sensors[name], self.reading_units[name][:, None]
        H = self._slope(r * s.H)
        return ka.Sensor(
            **({"h": lambda x: H @ x} if self.method else {"H": H}),
            R=r * s.R * r.T,
            D=None if s.D is None else r * s.D,
            C=None if s.C is None else self._rows(s.C) * r.T,
            moves=None if s.frozen is None else self._places(~s.frozen),
            angles=s.angles,
            delay=s.delay,
        )

    def _model(self, as_blocks, dusty):
        world, sensors = self.world, {name: self._sensor(name) for name in self.names}
        start = {"x0": (world.x0 * self.units)[self.order], "P0": self._covariance(world.P0)}
        start["diffuse"] = self._places(world.diffuse) or None
        if world.diffuse.all() and not self.method:
            start = {}
        if as_blocks:
            parts = enumerate(world.blocks)
            blocks = [
                getattr(ka.dynamics, kind)(f"b{i}", **given) for i, (kind, given, *_) in parts
            ]
            return ka.Model(blocks, sensors, **start)
        angles = self._places(np.isin(range(world.n), world.angles))
        return ka.Model(self._dynamics(dusty), sensors, state_angles=angles, **start)

    def stamps(self, t):
        if self.clock == "dates":
            return _EPOCH + (np.asarray(t) * 1e9).astype("timedelta64[ns]")
        return t + 1.7e9 * (self.clock == "late origin")

    def z(self, name):
        sensor = self.world.sensors[name]
        z = sensor.z * self.reading_units[name]
        for i in sensor.angles:
            z[:, i] = (z[:, i] + np.pi) % (2 * np.pi) - np.pi
        return z

    def log(self, rows=slice(None)):
        """The arguments of `ka.filter`."""
        world, t = self.world, self.stamps(self.world.t)
        if not world.own_clocks:
            z = np.hstack([self.z(name) for name in self.names])
            return {"z": z[rows], "t": t[rows], "u": None if world.u is None else world.u[rows]}
        z = {name: ka.Readings(self.stamps(s.t), self.z(name)) for name, s in world.sensors.items()}
        return {"z": z, "u": None if world.u is None else ka.Readings(t, world.u)}

    def state(self, x, P):
        back = np.argsort(self.order)
        return x[back] / self.units, P[np.ix_(back, back)] / np.outer(self.units, self.units)

    def loglik(self, loglik):
        """A density changes with the units of the readings."""
        parts = (
            (~np.isnan(s.z)) @ np.log(self.reading_units[k]) for k, s in self.world.sensors.items()
        )
        return loglik + sum(part.sum() for part in parts)
