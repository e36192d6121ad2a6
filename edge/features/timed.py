"""Windows of a length in seconds, for features that need the sample rate. It is read from the samples' times."""

import math
from abc import abstractmethod

import numpy as np

from edge.features.base import Features, Observations
from edge.samples import Floats

MOST_SAMPLES = 1 << 18  # to a window: 10 s at 25.6 kHz
LEAST_RATE_HZ = 100.0  # slower readings are no waveform

_FEWEST_SAMPLES = 16
_FIRST_ROOM = 4096
_AGREES = 0.05  # a window's own rate with that since the last gap, which arrival times give far better
_HELD, _START_S, _DUE_S, _PHASE, _FIRST_S, _ROWS = range(6)
_EARLY, _PASSING, _WHOLE = range(3)
_WORTH_MORE = 1.3  # times its early length, for a window to be described again when it is whole


class Timed(Features):
    """The first window after a gap is described as soon as it has `first_s`, and a short rest is passed over.

    So a snapshot may fall a little short of `window_s`, and whole ones that follow each other stay in step.
    """

    def __init__(self, channels: int, columns: int, window_s: float, first_s: float) -> None:
        super().__init__(None, channels)
        self.window = _FIRST_ROOM  # it grows with the windows
        self._window_s, self._first_s = window_s, first_s
        self._samples = np.zeros((0, columns))
        self._now = [0.0] * 6
        self.cut()

    def extract(self, samples: Floats, times: Floats) -> Observations:
        now, done = self._now, 0
        rows, vectors, spreads = list[int](), list[Floats](), list[Floats]()
        while done < len(samples):
            held = int(now[_HELD])
            if not held:
                now[_START_S] = times.item(done)
            count, closes = self._to_close(times[done:], held)
            self._keep(samples[done : done + count], held)
            done += count
            if not closes:
                continue
            window, span_s = self._samples[: held + count], times.item(done - 1) - now[_START_S]
            if now[_PHASE] != _PASSING:
                rate_hz = self._rate_hz(len(window), span_s, times.item(done - 1))
                lengths_s = self._lengths_s(window, rate_hz)
                needed_s, wanted_s = (min(own_s, MOST_SAMPLES / rate_hz) for own_s in lengths_s)
                so_far_s, is_early = max(now[_DUE_S], span_s), now[_PHASE] == _EARLY
                due_s = needed_s if is_early else wanted_s
                if so_far_s < due_s and len(window) < MOST_SAMPLES:
                    now[_DUE_S] = due_s
                    continue
                vector, spread = self._describe(window, rate_hz)
                rows.append(done - 1)
                vectors.append(vector)
                spreads.append(spread)
                whole_s = max(self._window_s, wanted_s)
                if is_early and len(window) < min(whole_s * rate_hz - 0.5, MOST_SAMPLES):
                    now[_PHASE], now[_DUE_S] = (
                        _PASSING if whole_s < _WORTH_MORE * so_far_s else _WHOLE,
                        whole_s,
                    )
                    continue
            now[_ROWS] += len(window)
            now[_HELD], now[_PHASE], now[_DUE_S] = 0, _WHOLE, self._window_s
        at = np.array(rows, dtype=np.int64)
        values = np.array(vectors).reshape(len(rows), self.size)
        return Observations(values, np.array(spreads).reshape(len(rows), self.channels), times[at], at)

    def cut(self) -> None:
        self._now[:] = 0, math.nan, self._first_s, _EARLY, math.nan, 0

    def need(self, vectors: int = 1) -> str:
        seconds = (
            max(self._now[_DUE_S] * (self._now[_PHASE] == _EARLY), self._first_s)
            + (vectors - 1) * self._window_s
        )
        return f"{seconds:.3g} s of samples, with times or a rate,"

    def snapshot(self) -> dict[str, Floats]:
        return {"unfinished": self._samples[: int(self._now[_HELD])].copy(), "now": np.array(self._now)}

    def restore(self, snapshot: dict[str, Floats]) -> None:
        self._keep(snapshot["unfinished"], 0)
        self._now[:] = snapshot["now"].tolist()

    @abstractmethod
    def _describe(self, samples: Floats, rate_hz: float) -> tuple[Floats, Floats]:
        """One window's vector, and each channel's standard deviation. The rate is NaN if the times tell none."""

    def _lengths_s(self, samples: Floats, rate_hz: float) -> tuple[float, float]:
        """The least and the best length for a window that has begun like this, if it is to be longer than usual."""
        return 0.0, 0.0

    def _to_close(self, times: Floats, held: int) -> tuple[int, bool]:
        """How many of these rows go to the window, and whether that fills it. A broken clock ends it too."""
        spans_s = times[: MOST_SAMPLES - held] - self._now[_START_S]
        due_s, total = self._now[_DUE_S], held + len(spans_s)
        if total < MOST_SAMPLES and spans_s.min() >= 0 and spans_s.max() < due_s * (1 - 2 / max(held, 1)):
            return len(spans_s), False
        counts = np.arange(held + 1.0, total + 1)
        has_room = (
            (spans_s >= 0) & (spans_s * (counts + 0.5) < due_s * (counts - 1)) & (counts < MOST_SAMPLES)
        )
        has_room |= counts < _FEWEST_SAMPLES
        return (len(spans_s), False) if has_room.all() else (int(has_room.argmin()) + 1, True)

    def _keep(self, samples: Floats, held: int) -> None:
        total = held + len(samples)
        if total > len(self._samples):
            larger = np.zeros((min(max(total * 3 // 2, _FIRST_ROOM), MOST_SAMPLES), self._samples.shape[1]))
            larger[:held] = self._samples[:held]
            self._samples = larger
        self._samples[held:total] = samples
        self._now[_HELD], self.window = total, max(self.window, total)

    def _rate_hz(self, count: int, span_s: float, last_s: float) -> float:
        now = self._now
        own_hz = (count - 1) / span_s if 0 < span_s < math.inf else math.nan
        since_s = last_s - now[_FIRST_S]
        overall_hz = (now[_ROWS] + count - 1) / since_s if since_s > 0 else math.nan
        if abs(overall_hz - own_hz) <= _AGREES * own_hz:
            return overall_hz
        now[_FIRST_S], now[_ROWS] = now[_START_S], 0
        return own_hz
