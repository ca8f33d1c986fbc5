"""What passes between a model of motion and the receiver that it carries."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.boundary.legacy import former_names
from kalmanac.engine import Value
from kalmanac.nav.ins.parts import State


class Carrier(NamedTuple):
    """The antenna's position and velocity, as functions of the state and a row of context."""

    position: Callable[[State, Value], Value]
    velocity: Callable[[State, Value], Value]


class Start(NamedTuple):
    """The receiver's guess at some groups of states, and how far off it may be."""

    values: Mapping[str, Array]
    sd_position: float
    sd_velocity: float


class ReceiverTrack(NamedTuple):
    """The receiver's own fixes, (T, 3) in the model's frame, and the sigma of the first."""

    t: Array
    position: Array
    sd: float

    def start(self, t: float) -> Start:
        """Position and velocity at `t`, from the first two seconds. One wild fix does no harm."""
        first = self.t <= self.t[0] + 2
        times, places = self.t[first] - self.t[0], self.position[first]
        half = len(times) // 2
        spans = times[len(times) - half :] - times[:half]
        velocity, sd_velocity = np.zeros(3), 30.0
        if half and spans.min() > 0:
            moves = places[len(times) - half :] - places[:half]
            seen, sd = np.median(moves / spans[:, None], axis=0), 3 + 2 * self.sd / spans.min()
            if sd < sd_velocity or np.linalg.norm(seen) > 2 * sd_velocity:
                velocity, sd_velocity = seen, sd
        ahead = t - self.t[0]
        position = np.median(places + velocity * (ahead - times[:, None]), axis=0)
        sd_position = 10 + 3 * self.sd + sd_velocity * abs(ahead) + ahead**2
        values = {"position": position, "velocity": velocity}
        return Start(values, sd_position, sd_velocity + abs(ahead))

    def stays(self, end: float) -> bool:
        """Whether the fixes up to `end` show the antenna in one place, to a few metres."""
        places = self.position[self.t <= end, :2]
        if len(places) < 3:
            return False
        third = len(places) // 3
        moved = np.median(places[-third:], axis=0) - np.median(places[:third], axis=0)
        return bool(np.linalg.norm(moved) < 3 + min(self.sd, 3.0))


__getattr__ = former_names(__name__)
