"""What a vibration analyst reads from a waveform: velocity, the shaft's lines, and a bearing's defect lines."""

import math
from enum import IntEnum

import numpy as np

from edge.features import defects
from edge.features.bearing import DEFECTS, SLIP, Bearing
from edge.features.combs import Comb
from edge.features.fourier import dot, fast_length, hann
from edge.features.timed import LEAST_RATE_HZ, Timed
from edge.samples import Floats, usable

G_MM_S2 = 9806.65
# Each unit in mm/s2, or in mm/s.
ACCELERATIONS = {"g": G_MM_S2, "mg": G_MM_S2 / 1000, "m/s2": 1000.0, "mm/s2": 1.0}
VELOCITIES = {"mm/s": 1.0, "m/s": 1000.0, "in/s": 25.4}
BAND_HZ = 10.0, 1000.0  # of ISO 10816
WINDOW_S, FIRST_SHARE = 1.0, 0.8
STANDING_RPM = 30.0

# Columns of a channel's part of the vector. Those from EVIDENCE on have one for each of DEFECTS.
VELOCITY, ONCE, TWICE, SHAFT_SEEN, SHAFT_HZ, RATE_HZ, SECONDS, TROUBLE, RMS_G = range(9)
EVIDENCE, LINE_HZ, LINE_G = (slice(9 + at * len(DEFECTS), 9 + (at + 1) * len(DEFECTS)) for at in range(3))
_NAMES = (
    *(
        "velocity_mm_s",
        "once_mm_s",
        "twice_mm_s",
        "shaft_seen",
        "shaft_hz",
        "rate_hz",
        "seconds",
        "trouble",
        "rms_g",
    ),
    *(f"{defect}_{figure}" for figure in ("evidence", "hz", "g") for defect in DEFECTS),
)

_MOST_MISSING = 0.01  # of a window's samples, which are bridged
_CLIPPED, _SHOULDER = 0.005, 0.02  # the share of samples at an extreme, and the part of the range beside it
_EDGE_BINS = 1.5  # a tone at the edge of the band spreads this far outside it, and must count in full
_STEADY = 5e-4  # a speed that strays from its mean by less than this share of a window needs no tracking
_LONGEST_WANTED_S = 3.0
_SPEED_HOLDS_S = 10.0
_WARP_POINTS = 256
_SHOWN_HARMONICS = 3.5


class Trouble(IntEnum):
    """Why a window's bearing lines were not looked for, or may mislead."""

    NONE = 0
    CLIPPED = 1
    NO_SPEED = 2
    STANDING = 3
    TOO_SLOW = 4  # the shaft, for the window
    LOW_RATE = 5
    NO_WAVEFORM = 6


class VibrationFeatures(Timed):
    """With `follows_speed`, a last column of the samples has the shaft's rpm."""

    takes_side = True

    def __init__(
        self,
        channels: int,
        unit: str,
        rpm: float | None,
        follows_speed: bool,
        bearing: Bearing | None,
        window_s: float | None,
    ) -> None:
        needed_s = bearing.turns_needed * 60 / rpm if bearing and rpm else 0.0
        first_s = max(FIRST_SHARE * (window_s or WINDOW_S), needed_s)
        super().__init__(channels, channels + follows_speed, window_s or max(WINDOW_S, first_s), first_s)
        self._each_channel_has(*_NAMES)
        self._unit, self._bearing = unit, bearing
        self._follows_speed, self._stretches = follows_speed, window_s is None
        self._speed = np.array([rpm or math.nan, 0.0])  # the last rpm, and the seconds since it was read
        self._latest: list[tuple[defects.Window, list[defects.Line | None]] | None] = [None] * channels

    def envelope(self, channel: int, defect: int, top_hz: float) -> tuple[float, Floats] | None:
        """Of the last window, in the band where that defect showed best: the step in Hz, and heights in g."""
        if (latest := self._latest[channel]) is None or (line := latest[1][defect]) is None:
            return None
        return latest[0].step_hz, latest[0].envelope(line.band, _SHOWN_HARMONICS * top_hz)

    def resolution(self, values: Floats) -> Floats:
        return 0.01 * np.abs(values).mean(axis=0)

    def snapshot(self) -> dict[str, Floats]:
        return super().snapshot() | {"speed": self._speed.copy()}

    def restore(self, snapshot: dict[str, Floats]) -> None:
        super().restore(snapshot)
        self._speed[:] = snapshot["speed"] if self._follows_speed else self._speed

    def _lengths_s(self, samples: Floats, rate_hz: float) -> tuple[float, float]:
        speeds = samples[usable(samples[:, -1]), -1] if self._follows_speed else self._speed[:1]
        if not (self._stretches and self._bearing and len(speeds)):
            return 0.0, 0.0
        if (rpm := float(np.abs(speeds).mean())) < STANDING_RPM:
            return 0.0, 0.0
        needed_s, wanted_s = self._bearing.turns_needed * 60 / rpm, self._bearing.turns_wanted * 60 / rpm
        return needed_s, max(needed_s, min(wanted_s, _LONGEST_WANTED_S))

    def _describe(self, samples: Floats, rate_hz: float) -> tuple[Floats, Floats]:
        vector, spread = np.full((self.channels, len(_NAMES)), np.nan), np.full(self.channels, np.nan)
        seconds = len(samples) / rate_hz
        shaft_hz, swing, warp = self._shaft(samples[:, -1], seconds)
        trouble = self._trouble(rate_hz, shaft_hz, seconds)
        vector[:, [SHAFT_HZ, RATE_HZ, SECONDS, TROUBLE]] = shaft_hz, rate_hz, seconds, trouble
        self._latest = [None] * self.channels
        for channel, row in enumerate(vector):
            if (wave := _bridged(samples[:, channel])) is None:
                continue
            wave -= wave[0]  # exact for a flat window
            spread[channel] = wave.std()
            if spread[channel] > 0 and trouble != Trouble.NO_WAVEFORM:
                self._analyse(channel, wave, rate_hz, swing, warp, row)
        return vector.ravel(), spread

    def _shaft(self, speeds: Floats, seconds: float) -> tuple[float, float, Floats | None]:
        """Its mean frequency, by what share that varied, and the warp that evens it out if one is needed."""
        if not self._follows_speed:
            return self._speed.item(0) / 60, 0.0, None
        if not len(read := np.flatnonzero(usable(speeds))):
            self._speed[1] += seconds if seconds > 0 else math.inf
            return (self._speed.item(0) / 60 if self._speed[1] <= _SPEED_HOLDS_S else math.nan), 0.0, None
        rpms = np.abs(
            speeds if len(read) == len(speeds) else np.interp(np.arange(len(speeds)), read, speeds[read])
        )
        self._speed[:], mean = (rpms[-1], 0.0), float(rpms.mean())
        if mean < STANDING_RPM:
            return mean / 60, 0.0, None
        even = np.linspace(0, 1, _WARP_POINTS)
        turned = np.append(0.0, np.cumsum(rpms))[np.rint(even * len(rpms)).astype(np.intp)] / rpms.sum()
        if (stray := float(np.abs(turned - even).max())) < _STEADY:
            return mean / 60, 0.0, None
        return mean / 60, 4 * stray, np.interp(even, turned, even)

    def _trouble(self, rate_hz: float, shaft_hz: float, seconds: float) -> Trouble:
        if not rate_hz >= 0.99 * LEAST_RATE_HZ or seconds < 0.5 * self._first_s:
            return Trouble.NO_WAVEFORM
        if self._follows_speed and not shaft_hz >= STANDING_RPM / 60:
            return Trouble.NO_SPEED if math.isnan(shaft_hz) else Trouble.STANDING
        if self._bearing is None:
            return Trouble.NONE
        if seconds * shaft_hz < (1 - SLIP) * self._bearing.turns_needed:
            return Trouble.TOO_SLOW
        return (
            Trouble.LOW_RATE
            if rate_hz < defects.least_rate_hz(self._bearing.orders, shaft_hz)
            else Trouble.NONE
        )

    def _analyse(
        self, channel: int, wave: Floats, rate_hz: float, swing: float, warp: Floats | None, row: Floats
    ) -> None:
        """Fills the channel's `row` of the vector."""
        count, length = len(wave), fast_length(len(wave))
        taper, step_hz, bin_hz = hann(count), rate_hz / length, rate_hz / count
        clipped = _is_clipped(wave)
        wave -= dot(taper, wave) / taper.sum()
        radians = 2 * np.pi * step_hz * np.maximum(np.arange(length // 2 + 1), 1)
        is_velocity = self._unit in VELOCITIES
        to_mm_s = VELOCITIES[self._unit] if is_velocity else ACCELERATIONS[self._unit] / radians
        amplitudes = np.abs(np.fft.rfft(wave * taper, length))
        power = (amplitudes * to_mm_s) ** 2 * (2 / (length * dot(taper, taper)))
        row[RMS_G] = math.sqrt(dot(power, radians**2)) / G_MM_S2

        def rms(low_hz: float, high_hz: float) -> float:
            return math.sqrt(power[max(math.ceil(low_hz / step_hz), 1) : int(high_hz / step_hz) + 1].sum())

        row[VELOCITY] = rms(BAND_HZ[0] - _EDGE_BINS * bin_hz, BAND_HZ[1] + _EDGE_BINS * bin_hz)
        shaft_hz, doubt = float(row[SHAFT_HZ]), SLIP
        if self._bearing and row[TROUBLE] == Trouble.NONE:
            to_g = VELOCITIES[self._unit] * radians if is_velocity else ACCELERATIONS[self._unit]
            spectrum = np.fft.rfft(wave * np.sqrt(taper), length) * (to_g / G_MM_S2)
            window = defects.Window(spectrum, count, rate_hz, warp)
            # Slow swings that clip switch everything else on and off, at sums of their own frequencies.
            slow, fast = (dot(part, part) for part in np.split(amplitudes, [window.carrier[0]]))
            if not (clipped and slow > fast):
                shaft = self._search(channel, window, self._bearing.orders, row)
                shaft_hz, doubt = shaft.hz, 0.0 if shaft.seen else SLIP
        for column, hz in ((ONCE, shaft_hz), (TWICE, 2 * shaft_hz)):
            if STANDING_RPM / 60 <= hz < rate_hz / 2:
                half_hz = 2 * bin_hz + hz * (doubt + swing)
                row[column] = rms(hz - half_hz, hz + half_hz)
        if clipped and row[TROUBLE] == Trouble.NONE:
            row[TROUBLE] = Trouble.CLIPPED

    def _search(self, channel: int, window: defects.Window, orders: tuple[float, ...], row: Floats) -> Comb:
        lines, shaft = window.search(orders, float(row[SHAFT_HZ]))
        self._latest[channel] = window, lines
        row[SHAFT_HZ], row[SHAFT_SEEN] = shaft.hz, shaft.seen
        # Heights are from one wide band, whichever showed the line best, so that they can be trended.
        heights = window.envelope(window.carrier, 1.2 * float(np.nanmax(orders)) * shaft.hz)
        for at, line in enumerate(lines):
            if line is not None:
                near = heights[max(int(line.hz / window.step_hz) - 1, 0) :][:4]
                row[EVIDENCE][at], row[LINE_HZ][at] = line.evidence, line.hz
                row[LINE_G][at] = math.sqrt(near @ near / window.line_bins)
        return shaft


def _bridged(samples: Floats) -> Floats | None:
    """A copy, with straight lines across the odd missing sample. None if there are too many."""
    if (read := usable(samples)).all():
        return samples.copy()
    if read.mean() < 1 - _MOST_MISSING:
        return None
    return np.interp(np.arange(len(samples)), np.flatnonzero(read), samples[read])


def _is_clipped(wave: Floats) -> bool:
    """Samples pile up at an extreme, and stay there. A clean tone's crests come back to one value, but leave it."""
    low, high = wave.min(), wave.max()
    for extreme in (low, high):
        there = wave == extreme
        if (count := np.count_nonzero(there)) > _CLIPPED * len(wave):
            beside = np.count_nonzero(np.abs(wave - extreme) <= _SHOULDER * (high - low)) - count
            if count > beside and (there[2:] & there[1:-1] & there[:-2]).any():
                return True
    return False
