"""Finds the numbers that devices and loggers send in place of a reading, such as 327.67 for no probe."""

from typing import NamedTuple

import numpy as np

from edge.samples import Floats, usable


class _Code(NamedTuple):
    value: float
    origin: str
    common: bool  # a real reading may well be this


def _codes() -> list[_Code]:
    words = {
        32_767: "0x7FFF",
        -32_767: "0x8001",
        -32_768: "0x8000",
        32_768: "0x8000",
        65_535: "0xFFFF",
        2**31 - 1: "0x7FFFFFFF",
        -(2**31): "0x80000000",
        2**32 - 1: "0xFFFFFFFF",
    }
    codes = [
        _Code(count / divisor, word + f" / {divisor}" * (divisor > 1), abs(count / divisor) < 100)
        for count, word in words.items()
        for divisor in (1, 10, 100, 1000)
    ]
    filler = "a logger's filler"
    codes += [
        _Code(-nines, filler, False) for nines in (999, 999.25, 999.9, 999.99, 9999, 9999.9, 99_999, 999_999)
    ]
    codes += [
        _Code(nines, filler, True)
        for nines in (-99, -99.9, -99.99, 999, 999.9, 9999, 9999.9, 99_999, 999_999)
    ]
    codes += [_Code(sign * 3.4028235e38, "the largest 32-bit float", False) for sign in (1, -1)]
    codes += [_Code(value, "an instrument's overload", False) for value in (9.9e37, -9.9e37, 9.91e37)]
    codes += [_Code(value, "a DS18B20 that does not answer", False) for value in (-127, -196.6)]
    codes += [
        _Code(85, "a DS18B20 just powered up", True),
        _Code(255, "0xFF", True),
        _Code(-128, "0x80", True),
        _Code(-273.15, "absolute zero", False),
    ]
    return sorted(codes)


_CODES = _codes()
_VALUES = np.array([code.value for code in _CODES])
_BETWEEN = (_VALUES[1:] + _VALUES[:-1]) / 2
_TOLERANCE = 2e-7  # a number that has been through a 32-bit float
# How far beyond all other readings a code must lie, in their range. A signal that clips comes right up to it.
_APART, _APART_IF_COMMON = 0.1, 2.0
_LEAST_APART = 0.2  # of its own size, since a few steady readings have next to no range


class Placeholder(NamedTuple):
    channel: str
    value: float
    origin: str  # such as "0x7FFF / 100"
    times: int
    valid: tuple[
        float, float
    ]  # a range that holds the other readings, and none of the channel's placeholders

    def note(self) -> str:
        low, high = self.valid
        name = self.channel if self.channel.replace("_", "").isalnum() else f'"{self.channel}"'
        return (
            f"channel {self.channel} reads {self.value:.10g} ({self.origin}) "
            f"{'once' if self.times == 1 else f'{self.times:,} times'}, which may stand for no probe; "
            f"if so, give its source valid = {{ {name} = [{low:.10g}, {high:.10g}] }}"
        )


class Placeholders:
    """Counts the known codes in each channel, in fixed memory. A code among real readings is one of them."""

    def __init__(self, channels: tuple[str, ...]) -> None:
        self._channels = channels
        self._counts = np.zeros((len(channels), len(_CODES)), dtype=np.int64)
        self._low, self._high = np.full(len(channels), np.inf), np.full(len(channels), -np.inf)

    def add(self, values: Floats) -> None:
        """values: (rows, channels)."""
        nearest = np.searchsorted(_BETWEEN, values)
        coded = np.abs(values - _VALUES[nearest]) <= _TOLERANCE * np.abs(_VALUES[nearest])
        if coded.any():
            np.add.at(self._counts, (np.nonzero(coded)[1], nearest[coded]), 1)
        others = usable(values) & ~coded
        self._low = np.minimum(self._low, values.min(axis=0, where=others, initial=np.inf))
        self._high = np.maximum(self._high, values.max(axis=0, where=others, initial=-np.inf))

    def found(self) -> list[Placeholder]:
        found = []
        for channel, counts, low, high in zip(
            self._channels, self._counts, self._low, self._high, strict=True
        ):
            seen = [(_CODES[at], int(counts[at])) for at in np.flatnonzero(counts)]
            apart = [(code, times) for code, times in seen if _stands_apart(code, low, high)]
            if apart:
                valid = _range_without([code.value for code, _ in apart], low, high)
                found += [
                    Placeholder(channel, code.value, code.origin, times, valid) for code, times in apart
                ]
        return found


def find_placeholders(channel: str, readings: Floats) -> list[Placeholder]:
    """For one channel whose readings are all in hand."""
    search = Placeholders((channel,))
    search.add(np.asarray(readings, dtype=np.float64).reshape(-1, 1))
    return search.found()


def _stands_apart(code: _Code, low: float, high: float) -> bool:
    """From the other readings, which lie from `low` to `high` if there are any."""
    if low > high:
        return not code.common
    if code.common and low == high:  # two levels are a switch
        return False
    distance = max(low - code.value, code.value - high)
    needed = (_APART_IF_COMMON if code.common else _APART) * (high - low)
    return distance > max(needed, _LEAST_APART * abs(code.value))


def _range_without(codes: list[float], low: float, high: float) -> tuple[float, float]:
    """As wide as it can be, since a real fault must still fall within it."""
    low, high = (0.0, 0.0) if low > high else (low, high)
    reach = 10.0 ** np.ceil(np.log10(10 * max(abs(low), abs(high), min(map(abs, codes)))))
    below, above = [code for code in codes if code < low], [code for code in codes if code > high]
    return (
        _just_short(max(below), low) if below else -float(reach),
        _just_short(min(above), high) if above else float(reach),
    )


def _just_short(code: float, reading: float) -> float:
    """A round number close to the code, on the reading's side."""
    step = 10.0 ** np.floor(np.log10(abs(code - reading) / 2) - 0.5)
    steps = np.ceil(code / step) - 1 if reading < code else np.floor(code / step) + 1
    return float(f"{steps * step:.10g}")
