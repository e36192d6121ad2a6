"""Lines at every multiple of one frequency, such as a shaft's or the mains', and how to discount them.

Spectra here are `heights`: power over that of the noise, from a Hann window, on a grid finer than its bins.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge.samples import Floats

SEEN = 4.0  # the least height of a line
ONE_LINE = 7.0  # the most evidence that one line can give

_FLOOR_DOUBT = 10.0  # degrees of freedom: a measured floor makes tall lines less surprising than a known one
_TYPICAL = 10.0  # the height of a line that shows
_SHOWS = 0.4  # the chance that one line of a comb does
_PEAK_DOUBT = 0.03  # bins, at the least
_ENOUGH, _ANCHOR = 5.5, 1.0  # evidence for a comb to count as seen, and for its fundamental
_STEADY, _NOMINAL = 3e-4, 1.5e-3  # doubt in a comb's frequency, as a share: at least, and if it was not seen
_VAGUE_BINS = 0.25  # one faint line, known no better than this, only bears out the nominal frequency
_SUBHARMONICS = (4, 3, 2)  # a loose or rubbing part may strike once in so many turns
_LOBE, _SKIRT = 1.35, 0.02  # a line falls as exp(-_LOBE bins^2), and then as _SKIRT / bins^4


class Comb(NamedTuple):
    hz: float
    doubt_hz: float
    seen: bool


def line_evidence(heights: Floats, shows: float) -> Floats:
    """The log likelihood ratio, against noise, of a line that stands out with the chance `shows`."""
    surprise = _FLOOR_DOUBT * np.log1p(heights * (_TYPICAL / (1 + _TYPICAL) / _FLOOR_DOUBT))
    return surprise + np.log(shows / (1 + _TYPICAL) + (1 - shows) * np.exp(-surprise))


class Combs:
    def __init__(self, step_hz: float, bin_hz: float, points: int) -> None:
        self._step_hz, self._bin_hz = step_hz, bin_hz
        self._hz = np.arange(points) * step_hz

    def find(
        self, nominal_hz: float, swing: float, *views: tuple[Floats, Sequence[int]], anchored: bool = False
    ) -> Comb:
        """The best fit within `swing` of the nominal frequency. A view is a spectrum, and the harmonics to use in it.

        If `anchored`, the fundamental must show: over a wide swing, higher harmonics meet other lines by chance.
        """
        trials = nominal_hz * (1 + np.linspace(-swing, swing, 2 * int(swing / _STEADY) + 1))
        parts = []
        for view, harmonics in views:
            multiples = np.array(harmonics)[:, None]
            peaks_hz, heights = self._peaks(view)
            nearest = np.searchsorted((peaks_hz[1:] + peaks_hz[:-1]) / 2, multiples * trials)
            # A peak's place is known to a small part of a bin, which keeps out the other lines near a harmonic.
            doubts_hz = self._bin_hz * np.sqrt(_PEAK_DOUBT**2 + 0.5 / heights[nearest]) / multiples
            worth = (
                np.clip(line_evidence(heights, _SHOWS), 0, ONE_LINE)[nearest]
                * (harmonics[0] / multiples) ** 0.2
            )
            parts.append([peaks_hz[nearest] / multiples, np.hypot(doubts_hz, _STEADY * nominal_hz), worth])
        implied_hz, doubts_hz, worth = np.concatenate(parts, axis=1)
        fits = np.exp(-0.5 * ((implied_hz - trials) / (2 * doubts_hz)) ** 2)
        evidence = (fits * worth).sum(axis=0)
        if anchored:
            is_first = np.concatenate([harmonics for _, harmonics in views]) == 1
            evidence *= (fits * worth)[is_first].max(axis=0) > _ANCHOR
        if evidence[best := int(evidence.argmax())] < _ENOUGH:
            return Comb(nominal_hz, _NOMINAL * nominal_hz, seen=False)
        weights = (fits[:, best] / doubts_hz[:, best]) ** 2
        hz = float(weights @ implied_hz[:, best] / weights.sum())
        doubt_hz = max(2 / math.sqrt(weights.sum()), _STEADY * hz)
        if doubt_hz > max(_VAGUE_BINS * self._bin_hz, abs(hz - nominal_hz)):
            return Comb(nominal_hz, _NOMINAL * nominal_hz, seen=True)
        return Comb(hz, doubt_hz, seen=True)

    def with_subharmonics(self, view: Floats, comb: Comb) -> Comb:
        """The finer comb, if the first four of its own lines all show."""
        for part in _SUBHARMONICS:
            own = [at for at in range(1, 9) if math.gcd(at, part) == 1][:4]
            if (np.interp(np.array(own) * comb.hz / part, self._hz, view) > SEEN).all():
                return Comb(comb.hz / part, comb.doubt_hz / part, comb.seen)
        return comb

    def without(self, heights: Floats, comb: Comb) -> Floats:
        """What stands on the comb's lines, and leaks from them, counts as noise. Spectra lie along the last axis.

        A line that is centred there shows alike a bin to each side, so the lower side tells it from one close by.
        """
        multiples = np.arange(1, round(self._hz[-1] / comb.hz) + 2)
        lines_hz, doubts_hz = multiples * comb.hz, multiples * comb.doubt_hz
        beside_hz = np.maximum(self._bin_hz - doubts_hz, 0)
        below, centre, above = (self._at(heights, lines_hz + side * beside_hz) for side in (-1, 0, 1))
        own = np.minimum(np.minimum(below, above) * math.exp(_LOBE), centre)
        nearest = np.maximum(np.rint(self._hz / comb.hz).astype(np.intp) - 1, 0)
        bins = np.maximum(np.abs(self._hz - lines_hz[nearest]) - doubts_hz[nearest], 0) / self._bin_hz
        leak = np.maximum(np.exp(-_LOBE * bins**2), _SKIRT / (1 + bins**4)).astype(heights.dtype)
        noise = np.maximum(own.take(nearest, axis=-1) * leak, 1)
        unsure = (bins == 0) & (doubts_hz[nearest] > self._bin_hz / 2)
        return np.where(unsure, np.minimum(heights, 1), heights / noise)

    def _at(self, heights: Floats, hz: Floats) -> Floats:
        place = np.minimum(hz / self._step_hz, len(self._hz) - 1.001)
        below = place.astype(np.intp)
        share = (place - below).astype(heights.dtype)
        low, high = (np.sqrt(heights.take(at, axis=-1)) for at in (below, below + 1))
        return (low + share * (high - low)) ** 2

    def _peaks(self, heights: Floats) -> tuple[Floats, Floats]:
        """The frequency and height of each that stands out, by a parabola through the logarithms. 0 Hz is one."""
        middle = heights[1:-1]
        at = np.flatnonzero((middle > SEEN) & (middle > heights[:-2]) & (middle >= heights[2:])) + 1
        before, top, after = np.log(heights[at + np.arange(-1, 2)[:, None]] + 1e-9)
        offsets = (after - before) / (2 * (2 * top - before - after) + 1e-9)
        return np.append(0.0, (at + offsets) * self._step_hz), np.append(1.0, heights[at])
