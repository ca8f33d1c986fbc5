"""Pseudoranges and range rates as sensors: tight coupling."""

from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.errors import InputError
from kalmanac.model.sensor import Sensor
from kalmanac.nav import earth
from kalmanac.nav.ins import clocks, range_noise, trailing
from kalmanac.nav.ins.carrier import Carrier, ReceiverTrack
from kalmanac.nav.ins.columns import TableColumns
from kalmanac.nav.ins.epochs import Epochs, point_fixes
from kalmanac.nav.ins.parts import Aid, State, bound, fading, wandering
from kalmanac.nav.ins.trailing import Rows

COLUMNS = {
    **dict.fromkeys(["pseudorange", "sat_x", "sat_y", "sat_z", "sd_pseudorange"], "m"),
    **dict.fromkeys(["range_rate", "sat_vx", "sat_vy", "sat_vz", "sd_range_rate"], "m/s"),
    "cn0_dbhz": None,
}
"""The numbers of a table of ranges, with their units. The first four must be there."""
UNSEEN = np.array([1.0, 1.0, 2.0])
"""The sigma, north, east and down, of what no residual shows: mostly the ionosphere that its
broadcast model misses, which tilts the whole sky at once. In metres."""

# What is left of the orbit, the satellite's clock and the atmosphere after their corrections.
_BIAS_SIGMA, _BIAS_TIME = 1.2, 400.0  # m at the zenith, and s
_FADED, _SET = 3 * _BIAS_TIME, 30.0  # s before a channel is free; and when none is to spare
_SYSTEMS = "GRECJIS"
_SPEED = 30.0  # m/s: of a receiver that nothing sees
_USUAL_SD, _USUAL_SD_RATE = 2.0, 0.1  # m and m/s, for a strong signal
_LEAST_SD_RATE = 0.03  # m/s
_FIRST_SD = 30.0  # m: a first fix among buildings, from satellites that are well spread
_LEEWAY = 2.0  # m: reflections that add less than this cannot be told from other errors


class NoFirstFix(InputError):
    """No epoch of a table gives a position."""


class Sky:
    """What stays the same from one table of a run to the next: its frame, clocks and channels.

    Each satellite in view has a channel, with a bias state. A live run cannot know what it will
    see, so it has `room` channels and every constellation.
    """

    def __init__(self, room: int | None = None) -> None:
        self.room = room
        self.frame: earth.Frame | None = None
        self.systems: list[str] = []
        self.offsets = self.sd_offsets = np.zeros(0)
        self.near = np.full(3, np.nan)
        """A recent position in ECEF."""
        self._channels: dict[str, int] = {}
        self._last_seen: list[float] = []

    @property
    def channels(self) -> int:
        """How many bias states there are."""
        return self.room or len(self._last_seen)

    def channel(self, name: str, t: float) -> int:
        """A satellite's channel, or -1. One passes to a new satellite once its bias has faded."""
        seen = self._last_seen
        if name not in self._channels:
            oldest = min(range(len(seen)), key=seen.__getitem__, default=0)
            full = len(seen) == self.room
            if seen and t - seen[oldest] > (_SET if full else _FADED):
                self._channels = {k: v for k, v in self._channels.items() if v != oldest}
            elif full:
                return -1
            else:
                oldest = len(seen)
                seen.append(t)
            self._channels[name] = oldest
        seen[self._channels[name]] = max(t, seen[self._channels[name]])
        return self._channels[name]


class Ranges:
    """A table of pseudoranges, from its first fix after `since`, which is the frame's origin."""

    def __init__(self, columns: TableColumns, since: float, sky: Sky | None = None) -> None:
        self.sky = sky = sky or Sky()
        satellites = columns.required("sat_x", "sat_y", "sat_z", unit="m")
        pseudorange = columns.required("pseudorange", unit="m")[:, 0]
        good = ~np.isnan(satellites).any(axis=1) & (np.nan_to_num(pseudorange) != 0)
        good &= columns.t >= since
        _check_orbits(columns.label, satellites[good])
        satellites, self._pseudorange, self._t = (
            satellites[good],
            pseudorange[good],
            columns.t[good],
        )
        self._names = columns.text("sat")[good]
        names, self._satellite = np.unique(self._names, return_inverse=True)
        letters = np.array([name[:1] if name[:1].isalpha() else "G" for name in names])
        letters = letters[self._satellite]
        systems = sky.systems or list(
            dict.fromkeys([*letters.tolist(), *_SYSTEMS * bool(sky.room)])
        )
        self._clocks = letters[:, None] == np.array(systems)
        if not (known := self._clocks.any(axis=1)).all():
            raise InputError(
                f"{columns.label}: satellite {self._names[np.argmin(known)]} must start "
                f"with the letter of its constellation, one of {', '.join(systems)}."
            )
        self._sd = columns.deviations("sd_pseudorange", unit="m")[good, 0]
        self.epochs = epochs = Epochs(self._t)
        cn0 = columns.deviations("cn0_dbhz")[good, 0]
        # Tracking noise alone would rise tenfold in 20 dB, but weak signals are often reflections.
        weakness = np.where(np.isnan(cn0), self._sd / _USUAL_SD, 10 ** ((45 - cn0) / 13))
        fix, self._residual = point_fixes(
            epochs, satellites, self._pseudorange, self._clocks, np.nan_to_num(weakness, nan=1.0)
        )
        self._solved = solved = ~np.isnan(fix[:, 0])
        self.first = int(np.argmax(solved))
        """The first epoch that gives a position."""
        if sky.frame is None:
            if not solved.any():
                raise NoFirstFix(
                    f"{columns.label} has no epoch that gives a position to start from. That takes "
                    "four satellites with one stamp, and one more for each further constellation, "
                    "with pseudoranges in metres. After the start, any number will do."
                )
            sky.frame = earth.Frame(*map(float, earth.to_geodetic(fix[self.first, :3])))
            sky.systems, (sky.offsets, sky.sd_offsets) = systems, _system_offsets(fix[solved, 3:])
        self.frame: earth.Frame = sky.frame
        self._position = self.frame.from_ecef(satellites)
        self._places = self.frame.from_ecef(trailing.held(fix[:, :3]) if solved.any() else sky.near)
        self._places = np.broadcast_to(self._places, (len(solved), 3))
        place = self._places[epochs.of_row]
        self._sight = _unit(self._position - place)
        self._H = np.hstack([-self._sight, np.ones((len(self._t), 1))])
        first = epochs.of_row == self.first
        sd = max(_FIRST_SD, _FIRST_SD / 2 * _dilution(self._sight[first], self._clocks[first]))
        self.track = ReceiverTrack(epochs.t[solved], self._places[solved], sd)
        sine = np.maximum(np.sum(self._sight * _unit(place - self.frame.centre), axis=1), 0.05)
        self._slant = 1 / np.maximum(sine, 0.2)
        self._weakness = np.where(np.isnan(weakness), sine**-0.5, weakness)
        self._read_rates(columns, good)
        self.ticks = np.hstack([self._offset_ticks(), self._drift_ticks()])
        """What takes the clocks to each epoch."""
        clocks.share_distrust(self.ticks)

    def _read_rates(self, columns: TableColumns, good: Any) -> None:
        given = columns.optional("sat_vx", "sat_vy", "sat_vz", unit="m/s")[good] @ self.frame.axes.T
        self._velocity = _filled_velocity(self._t, self._satellite, self._position, given)
        self._rate = columns.optional("range_rate", unit="m/s")[good, 0]
        expected = np.sum(self._sight * self._velocity, axis=1)
        _check_rates(columns.label, self._rate, expected)
        self._own_rate = self._rate - expected
        sd = columns.deviations("sd_range_rate", unit="m/s")[good, 0]
        sd = np.hypot(np.where(np.isnan(sd), _USUAL_SD_RATE * self._weakness, sd), _LEAST_SD_RATE)
        self.by_rates = self.epochs.fit(self._H, self._own_rate, sd, 1.0)
        """The velocity and the clock's drift, by each epoch's rates."""
        # A rate may be twice as far off as stated, and still do more good than harm.
        self._sd_rate = sd * np.maximum(self.by_rates.scale / 2, 1.0)[self.epochs.of_row]

    def _offset_ticks(self) -> Array:
        epochs, t = self.epochs, self.epochs.t

        def excess(rows: Any, epoch: Any) -> Any:
            distance = np.linalg.norm(self._position[rows] - self._places[epoch], axis=1)
            return self._pseudorange[rows] - distance

        before, last = range_noise.earlier(self._t, self._satellite, 0.0), epochs.of_row - 1
        common = (before >= 0) & (epochs.of_row[before] == last)
        change = np.where(common, excess(slice(None), last) - excess(before, last), np.nan)
        spread = np.hypot(self._weakness, self._weakness[before])
        self.by_changes = epochs.fit(self._H, change, spread, _USUAL_SD)
        """The steps of the position and of the clock since the last epoch."""
        own = excess(slice(None), epochs.of_row) - self._clocks @ self.sky.offsets
        unsolved = t - np.nan_to_num(trailing.held(np.where(self._solved, t, np.nan)), nan=t[0])
        sd_level = 3 * _FIRST_SD + _SPEED * np.abs(unsolved)
        seen = self.by_changes
        return clocks.offset_ticks(t, epochs.median(own), sd_level, seen.x[:, 3], seen.sd[:, 3])

    def _drift_ticks(self) -> Array:
        drift, sd = self.by_rates.x[:, 3], self.by_rates.sd[:, 3]
        level = np.where(np.isnan(drift), self.epochs.median(self._own_rate), drift)
        return clocks.drift_ticks(self.epochs.t, level, sd, np.nan_to_num(3 + 3 * sd, nan=_SPEED))

    def clock_start(self, epoch: int) -> dict[str, Array]:
        """The clocks' states at an epoch, by that epoch's own fits."""
        offset, drift = (clocks.Tick(*tick) for tick in self.ticks[epoch].reshape(2, -1))
        return {
            "clock": np.array([offset.level, offset.rate, 0.0]),
            "doppler_clock": np.array([drift.level, 0.0]),
            "system_offset": self.sky.offsets[1:],
        }

    def fixes(self) -> Array:
        """Each epoch's own solution as a flat `Fix`; NaN where there is none."""
        seen = self.epochs.fit(self._H, self._residual, self._weakness, _USUAL_SD)
        to_ned = self.frame.to_ned(*earth.to_geodetic(self.frame.to_ecef(self._places))[:2])
        velocity = np.einsum("kij,kj->ki", to_ned, self.by_rates.x[:, :3])
        sd_velocity = np.nan_to_num(self.by_rates.sd[:, :2].max(axis=1), nan=_SPEED)
        parts = self._places, to_ned.reshape(-1, 9), seen.sd[:, :3], velocity, sd_velocity
        return np.where(self._solved[:, None], np.column_stack(parts), np.nan)

    def readings(self, first: int) -> dict[str, Array]:
        """For each sensor, rows of time, value and parameters, from the epoch `first` on."""
        rows = slice(self.epochs.first[first], None)
        seen = zip(self._names[rows].tolist(), self._t[rows].tolist(), strict=True)
        channel = np.array([self.sky.channel(name, t) for name, t in seen])
        white, multipath, span = range_noise.measured_noise(
            self.epochs, self._satellite, self._sight, self._residual, self._weakness
        )
        least = self._pseudorange - _LEEWAY - 2 * np.nan_to_num(white, nan=_USUAL_SD)
        white = np.fmax(np.maximum(white, 0.05), self._sd)
        white = np.where(np.isnan(white), _USUAL_SD * self._weakness, white)
        multipath = np.where(np.isnan(multipath), white, multipath)
        # Errors that last count once, however many rows repeat them.
        weighting = least, np.hypot(white, multipath) / 3, white**2 + span * multipath**2
        source = self._position, np.argmax(self._clocks, axis=1), 0 * least, self._slant
        ranges = np.column_stack([self._t, self._pseudorange, *source, *weighting])[rows]
        ranges[:, 6] = channel
        ranges[channel < 0, -1] += _BIAS_TIME * _BIAS_SIGMA**2
        rates = np.column_stack(
            [self._t, self._rate, self._position, self._velocity, self._sd_rate]
        )
        return {
            "pseudorange": ranges,
            "range_rate": rates[rows][~np.isnan(rates[rows]).any(axis=1)],
        }

    def aid(self, carrier: Carrier) -> Aid:
        """The sensors "pseudorange" and "range_rate", once `readings` has given out channels."""
        sky = self.sky
        parts = [clocks.clock_part(10 * self.track.sd)]
        parts += [fading("range_bias", [*map(str, range(sky.channels))], _BIAS_SIGMA, _BIAS_TIME)]
        if len(sky.systems) > 1:
            parts += [wandering("system_offset", sky.systems[1:], sky.sd_offsets[1:], 1e-3)]
        ranges = Sensor(h=bound(_range, carrier), R=bound(_range_noise, carrier), robust=0.999)
        rates = Sensor(h=bound(_closing, carrier), R=_closing_noise, robust=0.99)
        return Aid(parts, {"pseudorange": ranges, "range_rate": rates})


def _range(carrier: Carrier, s: State, p: Value) -> Value:
    sight, (system, channel, slant) = p[:3] - carrier.position(s, p[9:]), p[3:6]
    clock = s["clock"][0]
    if "system_offset" in s:
        clock = clock + _entry(s["system_offset"], system - 1)
    return np.sqrt(sight @ sight) + clock + slant * _entry(s["range_bias"], channel)


def _range_noise(carrier: Carrier, s: State, p: Value) -> Value:
    """A reflection always comes late, so a range that reads long loses weight.

    This is a one-sided Cauchy law. The cap lets a filter that is itself far off find its way back.
    """
    least, width, variance = p[6:9]
    late = np.maximum((least - _range(carrier, s, p)) / width, 0.0)
    return variance * np.minimum(1 + late * late, 3e3).reshape(1, 1)


def _closing(carrier: Carrier, s: State, p: Value) -> Value:
    sight = p[:3] - s["position"]
    closing = (p[3:6] - carrier.velocity(s, p[7:])) @ sight / np.sqrt(sight @ sight)
    return closing + s["doppler_clock"][0]


def _closing_noise(s: State, p: Value) -> Value:
    return (p[6] * p[6]).reshape(1, 1)


def _entry(values: Value, index: Value) -> Value:
    """``values[index]`` for an index that is not known until the filter runs; 0 if outside."""
    return np.sum(np.where(np.arange(len(values)) == index, values, 0.0))


def _system_offsets(clocks: Array) -> tuple[Array, Array]:
    """Each constellation's clock less the first's, when they are first seen together; and sigma.

    A prior much vaguer than it need be would cost the covariance its digits.
    """
    together = (clocks != 0) & (clocks[:, :1] != 0)
    first = (clocks - clocks[:, :1])[np.argmax(together, axis=0), np.arange(clocks.shape[1])]
    return np.where(together.any(axis=0), first, 0.0), np.where(together.any(axis=0), 100.0, 1e4)


def _dilution(sight: Array, clocks: Array) -> float:
    """By how much an epoch's geometry magnifies the error of a range into that of the position."""
    spread = np.linalg.pinv(np.hstack([sight, clocks]))[:3]
    return min(float(np.linalg.norm(spread)), 300.0)


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _check_orbits(label: str, satellites: Array) -> None:
    if not len(satellites):
        raise NoFirstFix(f"{label} has no row with a pseudorange and its satellite's position.")
    radius = np.median(np.linalg.norm(satellites, axis=1))
    if not 6e6 < radius < 1e8:
        raise InputError(
            f"{label}: the satellites lie {radius:.3g} from the Earth's centre, where 2.7e+07 is "
            "usual. Give sat_x, sat_y and sat_z in metres, in ECEF."
        )


def _filled_velocity(t: Array, satellite: Rows, position: Array, velocity: Array) -> Array:
    """Where a satellite's velocity is not given, the slope of a parabola through three places."""
    if not np.isnan(velocity).any():
        return velocity
    one = range_noise.earlier(t, satellite, 0.9)
    two = np.where(one < 0, -1, one[one])
    near = np.where((two >= 0) & (t - t[two] < 30), t - t[one], np.nan)[:, None]
    far = (t - t[two])[:, None] + 0 * near
    slopes = (position - position[one]) / near, (position - position[two]) / far
    return np.where(
        np.isnan(velocity), (slopes[0] * far - slopes[1] * near) / (far - near), velocity
    )


def _check_rates(label: str, rate: Array, expected: Array) -> None:
    """Satellites close and recede at hundreds of m/s, far faster than most receivers move."""
    rows = np.flatnonzero(~np.isnan(rate + expected))[:50]
    rate, expected = rate[rows], expected[rows]
    if len(rows) > 20 and np.std(expected) > 100 and np.std(rate - expected) > 100:
        slope = np.polyfit(expected, rate, 1)[0]
        if not 0.3 < slope < 3:
            raise InputError(
                f"{label}: range_rate is {slope:.3g} times what the orbits imply. "
                "It must be in m/s, and positive as the range grows: multiply a Doppler shift "
                "in Hz by minus the wavelength (-0.1903 m on L1)."
            )
