"""A world as some user might write it: other units, another order, another clock, as functions."""

import numpy as np

import kalmanac as ka

_EPOCH = np.datetime64("2024-03-01T00:00:00", "ns")


class Disguise:
    """The model and the log for the package, and the way back to the world's own terms."""

    def __init__(self, dice, world, native, plain=False):
        n, self.world, self.features = world.n, world, set()

        def has(feature, possible, chance):
            drawn = bool(possible) and not plain and dice.chance(chance)
            self.features |= {feature} if drawn else set()
            return drawn

        as_blocks = has("as blocks", world.blocks and world.B is None, 0.5)
        scaled = has("units", not (as_blocks or world.angles), 0.5)
        # A unit of exactly 1 would leave ones in F, and so change what is compiled.
        self.units = 10.0 ** (
            scaled * (dice.value.integers(-9, 10, n) + native * np.arange(1, n + 1) / 11)
        )
        self.reading_units = {
            name: 10.0 ** (scaled * dice.value.integers(-9, 10, sensor.z.shape[1]))
            for name, sensor in world.sensors.items()
        }
        self.order = dice.shape.permutation(n) if has("order", not as_blocks, 0.5) else np.arange(n)
        # Only the optimal linear filter may take the sensors in any order.
        reverse = has("order of sensors", not world.features & {"long", "bent", "gated"}, 0.5)
        self.names = list(world.sensors)[:: -1 if reverse else 1]
        self.origin = self._far_origin(dice) * has("origin", not (world.angles or world.bend), 0.3)
        self.clock = "dates" if has("dates", True, 0.25) else has("late clock", True, 0.3) * 1.7e9
        stepped = not (world.continuous or world.varying or "correlated" in world.features)
        self.functions = has("functions", stepped and "long" not in world.features, 0.15)
        self.model = self._model(as_blocks, dusty=has("rounded turns", True, 0.5))
        methods = ["ekf"] if world.bend or not self.functions else ["ekf", "iekf", "ukf"]
        self.options = {"method": "ekf" if plain else dice.pick(methods)}
        if world.considered.any():
            self.options["consider"] = self._places(world.considered)
        if "given gain" in world.features:
            self.options["gain"] = {
                name: self._rows(s.K) / self.reading_units[name]
                for name, s in world.sensors.items()
            }

    def _far_origin(self, dice):
        """A large offset for the states that the motion leaves alone, if no reading is sharp."""
        world, sensors = self.world, self.world.sensors.values()
        if world.varying or min(np.diagonal(s.R).min() for s in sensors) < 1e-4:
            return np.zeros(world.n)
        still = (np.eye(world.n) * (not world.continuous) == world.F).all(axis=0)
        return still * dice.decades(3, 6)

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
        if not self.functions:
            return ka.dynamics.Linear(F=F, Q=Q, B=B, period=1)
        if B is None:
            return ka.dynamics.Nonlinear(f=lambda x, u, dt: F @ x, Q=Q, period=1)
        return ka.dynamics.Nonlinear(f=lambda x, u, dt: F @ x + B @ u, Q=Q, period=1)

    def _sensor(self, name):
        s, r = self.world.sensors[name], self.reading_units[name][:, None]
        H = self._slope(r * s.H)
        seen = {"h": lambda x: H @ x} if self.functions else {"H": H}
        if bend := self.world.bend:
            unit = r[:, 0]
            seen = {"h": lambda x: H @ x + bend * unit * np.sin(H @ x / unit)}
        return ka.Sensor(
            **seen,
            R=r * s.R * r.T,
            D=None if s.D is None else r * s.D,
            C=None if s.C is None else self._rows(s.C) * r.T,
            moves=None if s.frozen is None else self._places(~s.frozen),
            angles=s.angles,
            delay=s.delay,
        )

    def _model(self, as_blocks, dusty):
        world, sensors = self.world, {name: self._sensor(name) for name in self.names}
        start = {
            "x0": ((world.x0 + self.origin) * self.units)[self.order],
            "P0": self._covariance(world.P0),
        }
        start["diffuse"] = self._places(world.diffuse) or None
        if world.diffuse.all() and not self.functions and not world.bend:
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
        return t + self.clock

    def z(self, name):
        sensor = self.world.sensors[name]
        z = (sensor.z + sensor.H @ self.origin) * self.reading_units[name]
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
        x, P = x[..., back] / self.units, P[..., back, :][..., back]
        return x - self.origin, P / np.outer(self.units, self.units)

    def loglik(self, loglik):
        """A density changes with the units of the readings."""
        parts = (
            (~np.isnan(s.z)) @ np.log(self.reading_units[k]) for k, s in self.world.sensors.items()
        )
        return loglik + sum(part.sum() for part in parts)
