"""Remaining life of bearings, which stay flat and then fail fast. A run is (readings, 2): indicator and age."""

import csv
import gzip
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import Bench, lives, percent, table
from tests.support import bearings as simulated
from tests.support.files import public, public_runs

LATE = np.array([0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98])
EVEN = np.arange(0.05, 1, 0.1)
HEADER = ["forecasts", "coverage", "failed before `rul_lo`", "score"]
LIMIT_G = 1.2  # on FEMTO's RMS; 15 of the 17 bearings get there

# The PHM 2012 challenge gave so many snapshots of each test bearing. The other six are its learning runs.
_GIVEN = {"1_3": 1802, "1_4": 1139, "1_5": 2302, "1_6": 2302, "1_7": 1502, "2_3": 1202}
_GIVEN |= {"2_4": 612, "2_5": 2002, "2_6": 572, "2_7": 172, "3_3": 352}
_FARTHEST = 1000  # an end of an interval that is 0 or nil is scored as this many times off


def femto(*columns: str) -> dict[str, Any]:
    runs = public_runs("bearing-femto/features.csv.gz", ("machine",), (*columns, "age_s"))
    return {name.removeprefix("Bearing"): run for (name,), run in runs.items()}


def ims(test: int, bearing: int) -> Any:
    """Against running hours, and without the last snapshots of test 2, when the rig had stopped."""
    with gzip.open(public(f"bearing-ims/test{test}.csv.gz"), "rt") as file:
        rows = list(csv.DictReader(file))
    steps = np.diff([np.datetime64(row["timestamp"]) for row in rows]) / np.timedelta64(1, "h")
    hours = np.cumsum(np.r_[0, np.minimum(steps, 1 / 6)])
    run = np.column_stack([[float(row[f"bearing{bearing}_Std"]) for row in rows], hours])
    return run[run[:, 0] > 0.01]


def scored(found: Any) -> list[Any]:
    """From rows of truth, low and high."""
    truth, low, high = np.array(found).T
    low, high = np.log(np.clip([low / truth, high / truth], 1 / _FARTHEST, _FARTHEST))
    score = high - low + 20 * (np.maximum(low, 0) + np.maximum(-high, 0))
    return [len(truth), percent((low <= 0) & (high >= 0)), percent(low > 0), float(score.mean())]


def _rows(run: Any, shares: Any) -> Any:
    return np.clip((shares * len(run)).astype(int) - 1, 2, len(run) - 2)


def _to_limit(run: Any, limit: float | None) -> Any:
    """As far as the first of two readings in three that are past it. None if it is never reached."""
    if limit is None:
        return run
    past = np.convolve(run[:, 0] >= limit, np.ones(3), "same") >= 2
    return run[: past.argmax() + 1] if past.any() else None


class _Trial:
    """`degradation` if there is a limit, and else `trajectories`."""

    def __init__(self, folder: Path, runs: Sequence[Any], limit: float | None = None) -> None:
        self._names = [*(f"x{at}" for at in range(runs[0].shape[1] - 1)), "t"]
        kind, keys = ("trajectories", {}) if limit is None else ("degradation", {"limit": limit})
        self._bench = Bench(folder, kind, channels=self._names[:-1], time="t", **keys)
        self._files = [self._bench.file(self._names, run) for run in runs]
        self._runs = [_to_limit(run, limit) for run in runs]

    def train(self, runs: Any) -> None:
        self._bench("train", *(self._files[at] for at in runs))

    def ask(self, at: int, rows: Any) -> Any:
        """Rows of truth, low, high and median."""
        run = self._runs[at]
        parts = [run[: row + 1] for row in rows]
        names = np.repeat(range(len(parts)), [len(part) for part in parts])
        file = self._bench.file(self._names, np.concatenate(parts), run=names)
        rul, low, high, _ = lives(self._bench("replay", file, "--by", "run", "--last")).T
        return np.column_stack([run[-1, -1] - run[rows, -1], low, high, rul])

    def left_out(self, shares: Any = LATE, folds: int | None = None, trained: bool = True) -> Any:
        """(runs, shares, 3). By default each run is a fold."""
        everyone, found = np.arange(len(self._runs)), []
        fold = everyone % (folds or len(everyone))
        for own in range(fold.max() + 1):
            tested = [at for at in everyone[fold == own] if self._runs[at] is not None]
            if trained and tested:
                self.train(everyone[fold != own])
            found += [self.ask(at, _rows(self._runs[at], shares))[:, :3] for at in tested]
        return np.array(found)

    def risen(self, limit: float) -> Any:
        """Like `left_out`: where the indicator had gone a fifth of the way from its healthy level to the limit."""
        found = []
        for run in (run for run in self._runs if run is not None):
            healthy = np.median(run[: len(run) // 3, 0])
            now = np.array([np.median(run[max(row - 4, 0) : row + 1, 0]) for row in _rows(run, LATE)])
            found.append(now - healthy > 0.2 * (limit - healthy))
        return np.array(found)


def regressed(runs: Sequence[Any]) -> Any:
    """The baseline: least squares of the log of life on age, rise and recent slope, with its misses' quantiles."""

    def table_of(run: Any, rows: Any) -> tuple[Any, Any]:
        level = np.log([np.median(run[max(row - 9, 0) : row + 1, 0]) for row in range(len(run))])
        rise, slope = (
            (level - np.minimum.accumulate(level))[rows],
            level[rows] - level[np.maximum(rows - 30, 0)],
        )
        design = np.column_stack([np.ones(len(rows)), np.log(run[rows, 1]), rise, slope])
        return design, np.log(run[-1, 1] - run[rows, 1])

    lessons, found = [table_of(run, _rows(run, np.linspace(0.1, 0.99, 60))) for run in runs], []
    for at, run in enumerate(runs):
        design, logs = map(np.concatenate, zip(*lessons[:at], *lessons[at + 1 :], strict=True))
        fit = np.linalg.lstsq(design, logs)[0]
        asked, truth = table_of(run, _rows(run, LATE))
        ends = (asked @ fit)[:, None] + np.quantile(logs - design @ fit, [0.05, 0.95])
        found += np.exp(np.column_stack([truth, ends])).tolist()
    return found


def bearings(folder: Path) -> None:
    named = femto("rms_h")
    runs = list(named.values())
    trial = _Trial(folder, runs)
    late, even = np.split(trial.left_out(np.r_[LATE, EVEN]), [len(LATE)], axis=1)
    rows = [
        ["`trajectories`", *scored(np.concatenate(late))],
        ["log life regressed on age, rise and slope", *scored(regressed(runs))],
        ["`trajectories`, at 5, 15 ... 95% of life", *scored(np.concatenate(even))],
    ]
    trial.train([at for at, name in enumerate(named) if name not in _GIVEN])
    given = [trial.ask(at, [_GIVEN[name] - 1])[0, :3] for at, name in enumerate(named) if name in _GIVEN]
    rows.append(["`trajectories`, the challenge's six learning runs", *scored(given)])
    rows.append(["`degradation`, trained", *scored(np.concatenate(_Trial(folder, runs, LIMIT_G).left_out()))])
    trial = _Trial(folder, runs, LIMIT_G)
    found = trial.left_out(trained=False)
    rows.append(["`degradation`, untrained", *scored(np.concatenate(found))])
    rows.append(["the same, once a fifth of the way up", *scored(found[trial.risen(LIMIT_G)])])
    table("FEMTO bearings' horizontal RMS, leaving one out", ["method", *HEADER], rows)

    run = ims(2, 1)
    before = np.array([48, 24, 12, 8, 4])
    found = _Trial(folder, [run], 0.45).ask(0, np.searchsorted(run[:, 1], run[-1, 1] - before))
    table(
        "IMS test 2, bearing 1: `degradation` untrained, with a limit of 0.45 g",
        ["hours before the end", "to the limit", "`rul_lo`", "`rul`", "`rul_hi`"],
        [[int(hours), *row[[0, 1, 3, 2]].tolist()] for hours, row in zip(before, found, strict=True)],
    )


def other_bearings(folder: Path) -> None:
    """Other indicators and other rigs. Three folds keep it short."""
    every = [f"{figure}_{axis}" for axis in "hv" for figure in ("rms", "peak", "kurtosis")]
    sets: dict[str, tuple[list[Any], float | None]] = {
        "FEMTO, vertical RMS": (list(femto("rms_v").values()), LIMIT_G),
        "FEMTO, horizontal peak": (list(femto("peak_h").values()), 12.0),
        "FEMTO, vertical peak": (list(femto("peak_v").values()), 12.0),
        "FEMTO, all six figures": (list(femto(*every).values()), None),
        "IMS, the three that failed": ([ims(1, 3), ims(1, 4), ims(2, 1)], 0.18),
    }
    for shape, limit in ((simulated.spalling, 3.5), (simulated.healing, 6.0), (simulated.sudden, 75.0)):
        sets[f"simulated, {shape.__name__}"] = [shape(seed) for seed in range(100, 118)], limit
    rows = []
    for name, (runs, own_limit) in sets.items():
        rows.append([name, "`trajectories`", *scored(np.concatenate(_Trial(folder, runs).left_out(folds=3)))])
        if own_limit:
            found = _Trial(folder, runs, own_limit).left_out(folds=3)
            rows.append([name, f"`degradation` to {own_limit:g}", *scored(np.concatenate(found))])
    table("Other indicators and rigs, leaving a third out", ["data", "monitor", *HEADER], rows)


PARTS = {"bearings": bearings, "other-bearings": other_bearings}
