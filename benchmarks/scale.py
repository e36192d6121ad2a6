"""Time and peak memory of the installed command on large files: python -m benchmarks.scale [PART...]"""

import os
import subprocess
import sys
import time
import timeit
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

from benchmarks.common import Bench, hardware, run_parts, table

EDGE = Path(sys.executable).with_name("edge")
CHANNELS = [f"s{at:02}" for at in range(20)]
ROWS, HISTORY_ROWS = 1_000_000, 300_000

_ROWS_AT_ONCE = 50_000
_TURNS = 3  # of which the quickest counts
# A child's peak counts what its parent held at the fork, so a small process starts the command.
_LAUNCHER = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)
"""


def plant(rows: int) -> Any:
    """Twenty sensors that follow three loads and four slow causes."""
    rng = np.random.default_rng(0)
    load = rng.choice([0.5, 0.75, 1], rows // 500 + 1).repeat(500)[:rows]
    causes = lfilter([0.3], [1, -0.95], rng.normal(size=(rows, 4)), axis=0)
    levels, gains = rng.uniform(20, 200, len(CHANNELS)), rng.uniform(-30, 30, len(CHANNELS))
    noise = rng.normal(0, 0.3, (rows, len(CHANNELS)))
    return levels + np.outer(load, gains) + causes @ rng.normal(0, 0.5, (4, len(CHANNELS))) + noise


def write_export(path: Path, readings: Any) -> Path:
    """A row a second, with dates."""
    row = ",".join(["%s", *["%.4f"] * len(CHANNELS)]) + "\n"
    with path.open("w") as file:
        file.write(",".join(["timestamp", *CHANNELS]) + "\n")
        for start in range(0, len(readings), _ROWS_AT_ONCE):
            part = readings[start : start + _ROWS_AT_ONCE].tolist()
            dates = (np.datetime64("2025-01-01T00:00:00") + start + np.arange(len(part))).astype(str)
            file.writelines(row % (date, *values) for date, values in zip(dates, part, strict=True))
    return path


def measure(*words: object) -> tuple[float, str]:
    began = time.monotonic()
    command = [sys.executable, "-c", _LAUNCHER, os.fspath(EDGE), *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return time.monotonic() - began, f"{int(done.stdout) / 1024:.0f} MiB"


def train(folder: Path) -> None:
    readings = plant(ROWS)
    small = write_export(folder / "small.csv", readings[:2000])
    large = write_export(folder / "large.csv", readings)
    rows = []
    for kind in ("states", "sensors"):
        config = Bench(folder, kind, channels=CHANNELS).config
        measure("train", config, "m", small)  # compiles the kernels, which happens once
        seconds, memory = measure("train", config, "m", large)
        rows.append([f"`{kind}`", f"{seconds:.0f} s", memory])
    title = f"Training on {ROWS:,} rows of {len(CHANNELS)} channels, {hardware()}"
    table(title, ["kind", "time", "peak memory"], rows)


def history(folder: Path) -> None:
    """Each as a multiple of what pandas takes to read the same file."""
    import pandas as pd

    export = write_export(folder / "export.csv", plant(HISTORY_ROWS))
    config = Bench(folder, "states", channels=CHANNELS).config
    read_s = min(timeit.repeat(lambda: pd.read_csv(export), number=1, repeat=_TURNS))
    rows = []
    for title, target, *words in (
        ("`train`", 20, "train", config, "m", export),
        ("`replay`", 15, "replay", config, "m", export),
        ("`replay --last`", 6, "replay", config, "m", export, "--last"),
        ("`backtest`, with the trained model and a report", 6, "backtest", config, export),
    ):
        seconds, memory = min(measure(*words) for _ in range(_TURNS))
        rows.append([title, f"{seconds:.1f} s", f"{seconds / read_s:.0f}", target, memory])
    title = f"`states` on {HISTORY_ROWS:,} rows, which pandas {pd.__version__} reads in {read_s:.2f} s, {hardware()}"
    table(title, ["work", "time", "times pandas", "target", "peak memory"], rows)


if __name__ == "__main__":
    run_parts({"train": train, "history": history})
