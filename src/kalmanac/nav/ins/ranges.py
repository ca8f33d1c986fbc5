"""Pseudoranges and range rates as sensors: tight coupling."""

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.errors import InputError
from kalmanac.model.readings import Readings
from kalmanac.model.sensor import Sensor
from kalmanac.nav import earth
from kalmanac.nav.ins import range_noise, trailing
from kalmanac.nav.ins.carrier import Carrier, Context, ReceiverTrack, Start
from kalmanac.nav.ins.columns import TableColumns
from kalmanac.nav.ins.epochs import Epochs, point_fixes
from kalmanac.nav.ins.parts import (
    Aid,
    State,
    StateGroup,
    bound,
    fading,
    integrated_noise,
    wandering,
)
from kalmanac.nav.ins.trailing import Rows

# A warming crystal: white noise on its phase, its frequency and that frequency's rate.
_CLOCK_NOISE = (0.1, 0.03, 1e-4)  # m²/s, m²/s³, m²/s⁵
# What is left of the orbit, the satellite's clock and the atmosphere after their corrections.
_BIAS_SIGMA, _BIAS_TIME = 1.2, 400.0  # m at the zenith, and s
_FADED = 3 * _BIAS_TIME
_USUAL_SD, _USUAL_SD_RATE = 2.0, 0.1  # m and m/s, for a strong signal
_LEAST_SD_RATE = 0.03  # m/s
_FIRST_SD = 30.0  # m: a first fix among buildings, from satellites that are well spread
_LEEWAY = 2.0  # m: reflections that add less than this cannot be told from other errors


class Ranges:
    """A table of pseudoranges from `since` on, in a frame whose origin is their first fix."""

    def __init__(self, columns: TableColumns, since: float) -> None:
        label = columns.label
        satellites = columns.required("sat_x", "sat_y", "sat_z", unit="m")
        pseudorange = columns.required("pseudorange", unit="m")[:, 0]
        good = ~np.isnan(satellites).any(axis=1) & (np.nan_to_num(pseudorange) != 0)
        good &= columns.t >= since
        satellites, pseudorange, self._t = satellites[good], pseudorange[good], columns.t[good]
        _check_orbits(label, satellites)
        names, self._satellite = np.unique(columns.text("sat")[good], return_inverse=True)
        systems = np.array([name[:1] if name[:1].isalpha() else "G" for name in names])
        self._systems = list(dict.fromkeys(systems[self._satellite].tolist()))
        self._clocks = systems[self._satellite, None] == np.array(self._systems)
        self._sd = columns.deviations("sd_pseudorange", unit="m")[good, 0]
        self._sd_rate = columns.deviations("sd_range_rate", unit="m/s")[good, 0]
        self._rate = columns.optional("range_rate", unit="m/s")[good, 0]
        sat_velocity = columns.optional("sat_vx", "sat_vy", "sat_vz", unit="m/s")[good]

        self._epochs = epochs = Epochs(self._t)
        cn0 = columns.deviations("cn0_dbhz")[good, 0]
        # Tracking noise alone would rise tenfold in 20 dB, but weak signals are often reflections.
        weakness = np.where(np.isnan(cn0), self._sd / _USUAL_SD, 10 ** ((45 - cn0) / 13))
        fix, self._residual = point_fixes(
            epochs, satellites, pseudorange, self._clocks, np.nan_to_num(weakness, nan=1.0)
        )
        solved = np.flatnonzero(~np.isnan(fix[:, 0]))
        if not len(solved):
            raise InputError(
                f"{label} has no epoch that gives a position to start from. That takes four "
                "satellites with one stamp, and one more for each further constellation, with "
                "pseudoranges in metres. After the start, any number will do."
            )
        self._fix = fix[solved[0]]
        self._offsets, self._sd_offsets = _system_offsets(fix[solved, 3:])
        self.frame = earth.Frame(*map(float, earth.to_geodetic(self._fix[:3])))
        self._position = self.frame.from_ecef(satellites)
        place = self.frame.from_ecef(trailing.held(fix[:, :3]))[epochs.of_row]
        self._sight = _unit(self._position - place)
        first = epochs.of_row == solved[0]
        sd = max(_FIRST_SD, _FIRST_SD / 2 * _dilution(self._sight[first], self._clocks[first]))
        self.track = ReceiverTrack(epochs.t[solved], self.frame.from_ecef(fix[solved, :3]), sd)
        sine = np.maximum(np.sum(self._sight * _unit(place - self.frame.centre), axis=1), 0.05)
        self._slant = 1 / np.maximum(sine, 0.2)
        self._weakness = np.where(np.isnan(weakness), sine**-0.5, weakness)
        self._velocity = _filled_velocity(
            self._t, self._satellite, self._position, sat_velocity @ self.frame.axes.T
        )
        excess = pseudorange - np.linalg.norm(self._position, axis=1)
        steps, self._drift = range_noise.clock_steps(epochs, self._satellite, excess)
        self._pseudorange = pseudorange - steps + steps[epochs.first[solved[0]]]
        self._doppler_drift = self._drift_by_doppler(label)

    def start(self, t: float) -> Start:
        """Position and clock at `t`, from the first fix."""
        ahead, seen = t - self.track.t[0], int(np.argmax(self._fix[3:] != 0))
        clock = self._fix[3 + seen] - self._offsets[seen]
        values = {
            "clock": np.array([clock + self._drift * ahead, self._drift, 0.0]),
            "system_offset": self._offsets[1:],
            "doppler_offset": np.array([self._doppler_drift - self._drift]),
        }
        start = self.track.start(t)
        return start._replace(values={**start.values, **values})

    def _drift_by_doppler(self, label: str) -> float:
        """The clock's drift as the first range rates show it. Refuse rates that are not in m/s."""
        expected = np.sum(self._sight * self._velocity, axis=1)
        rows = np.flatnonzero(~np.isnan(self._rate + expected))[:50]
        if not len(rows):
            return self._drift
        rate, expected = self._rate[rows], expected[rows]
        # Satellites close and recede at hundreds of m/s, far faster than most receivers move.
        if len(rows) > 20 and np.std(expected) > 100 and np.std(rate - expected) > 100:
            slope = np.polyfit(expected, rate, 1)[0]
            if not 0.3 < slope < 3:
                raise InputError(
                    f"{label}: range_rate is {slope:.3g} times what the orbits imply. "
                    "It must be in m/s, and positive as the range grows: multiply a Doppler shift "
                    "in Hz by minus the wavelength (-0.1903 m on L1)."
                )
        return float(np.median(rate - expected))

    def aid(self, carrier: Carrier, context_at: Context) -> Aid:
        """The sensors "pseudorange" and "range_rate", with one reading for each satellite."""
        context = context_at(self._t)
        return self._pseudoranges(carrier, context) + self._range_rates(carrier, context)

    def _pseudoranges(self, carrier: Carrier, context: Array) -> Aid:
        channel = _channels(self._t, self._satellite)
        white, multipath, span = range_noise.measured_noise(
            self._epochs, self._satellite, self._sight, self._residual, self._weakness
        )
        least = self._pseudorange - _LEEWAY - 2 * np.nan_to_num(white, nan=_USUAL_SD)
        white = np.fmax(np.maximum(white, 0.05), self._sd)
        white = np.where(np.isnan(white), _USUAL_SD * self._weakness, white)
        multipath = np.where(np.isnan(multipath), white, multipath)
        # Errors that last count once, however many rows repeat them.
        weighting = least, np.hypot(white, multipath) / 3, white**2 + span * multipath**2
        source = self._position, np.argmax(self._clocks, axis=1), channel, self._slant
        params = np.column_stack([*source, *weighting, context])
        sigma = [10 * self.track.sd, 30.0, 0.3]
        parts = [
            StateGroup({"clock": ["offset", "drift", "ramp"]}, sigma, _tick, _tick_noise),
            fading(
                "range_bias", [str(k) for k in range(channel.max() + 1)], _BIAS_SIGMA, _BIAS_TIME
            ),
        ]
        if len(self._systems) > 1:
            parts.append(wandering("system_offset", self._systems[1:], self._sd_offsets[1:], 1e-3))
        readings = Readings(self._t, self._pseudorange, params=params)
        sensor = Sensor(h=bound(_range, carrier), R=bound(_range_noise, carrier), robust=0.999)
        return Aid(parts, {"pseudorange": (sensor, readings)})

    def _range_rates(self, carrier: Carrier, context: Array) -> Aid:
        known = ~np.isnan(self._rate + self._velocity.sum(axis=1))
        sd = np.where(np.isnan(self._sd_rate), _USUAL_SD_RATE * self._weakness, self._sd_rate)
        readings = Readings(
            self._t[known],
            self._rate[known],
            sigma=np.hypot(sd, _LEAST_SD_RATE)[known, None],
            params=np.hstack([self._position, self._velocity, context])[known],
        )
        # Some receivers steer the clock of their pseudoranges, but not that of their Doppler.
        offset = wandering("doppler_offset", [""], 10.0)
        sensor = Sensor(h=bound(_range_rate, carrier), robust=0.99)
        return Aid([offset], {"range_rate": (sensor, readings)})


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
    return variance * np.minimum(1 + late * late, 1e3).reshape(1, 1)


def _range_rate(carrier: Carrier, s: State, p: Value) -> Value:
    sight = p[:3] - carrier.position(s, p[6:])
    closing = (p[3:6] - carrier.velocity(s, p[6:])) @ sight / np.sqrt(sight @ sight)
    return closing + s["clock"][1] + s["doppler_offset"]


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


def _tick(s: State, u: Value, dt: Value) -> Value:
    offset, drift, ramp = s["clock"]
    return np.stack([offset + (drift + ramp * dt / 2) * dt, drift + ramp * dt, ramp])


def _tick_noise(s: State, u: Value, dt: Value) -> Value:
    return integrated_noise(_CLOCK_NOISE, dt)


def _dilution(sight: Array, clocks: Array) -> float:
    """By how much an epoch's geometry magnifies the error of a range into that of the position."""
    spread = np.linalg.pinv(np.hstack([sight, clocks]))[:3]
    return min(float(np.linalg.norm(spread)), 300.0)


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _check_orbits(label: str, satellites: Array) -> None:
    if not len(satellites):
        raise InputError(f"{label} has no row with a pseudorange and its satellite's position.")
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


def _channels(t: Array, satellite: Rows) -> Rows:
    """A bias state for each row. A state passes to a new satellite once its old bias has faded."""
    channel = np.zeros(len(t), np.intp)
    before = range_noise.earlier(t, satellite, 0.0)
    risings = np.flatnonzero((before < 0) | (t - t[before] > _FADED))
    free_from: list[float] = []
    for rising in risings:
        rows = rising + np.flatnonzero(satellite[rising:] == satellite[rising])
        rows = rows[: np.argmax(np.r_[np.diff(t[rows]), np.inf] > _FADED) + 1]
        free = next((k for k, since in enumerate(free_from) if since < t[rising]), len(free_from))
        free_from[free : free + 1] = [t[rows[-1]] + _FADED]
        channel[rows] = free
    return channel
