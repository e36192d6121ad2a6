"""Reading data files, as multiples of pandas.read_csv on the same file: python -m benchmarks.files [READINGS]"""

import gc
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import hardware, scratch, table
from edge.recordings import Dialect, Recording

TAGS = tuple(f"s{at:02}" for at in range(20))
TURNS = 3


def cpu_s(work: Callable[[], object]) -> float:
    times_s = []
    for _ in range(TURNS):
        began = time.process_time()
        work()
        times_s.append(time.process_time() - began)
    return min(times_s)


def compare(name: str, path: Path, rows: int, **options: str) -> list[str]:
    def read() -> None:
        assert sum(len(chunk.gaps) for chunk in Recording(path, Dialect(), TAGS).chunks()) == rows

    ours_s, theirs_s = cpu_s(read), cpu_s(lambda: pd.read_csv(path, **options))
    return [name, f"{ours_s:.2f} s", f"{ours_s / theirs_s:.1f}"]


def main() -> None:
    gc.set_threshold(50_000)  # as the commands do
    rows = int(sys.argv[1] if len(sys.argv) > 1 else 2_000_000) // len(TAGS)
    times = pd.date_range("2025-01-01", periods=rows, freq="10s", name="Timestamp")
    wide = pd.DataFrame(np.random.default_rng(0).normal(50, 9, (rows, len(TAGS))).round(4), times, TAGS)
    long = wide.rename_axis(columns="Tag").stack().to_frame("Value").assign(Quality="Good")
    european = {"sep": ";", "decimal": ","}
    with scratch() as folder:
        wide.to_csv(folder / "wide.csv")
        long.to_csv(folder / "long.csv")
        long.sort_index(level="Tag").to_csv(
            folder / "by-tag.csv", date_format="%d.%m.%Y %H:%M:%S", **european
        )
        results = [
            compare("wide", folder / "wide.csv", rows),
            compare("long, by time", folder / "long.csv", rows),
            compare("long, by tag, with decimal commas", folder / "by-tag.csv", rows, **european),
        ]
    table(f"Reading {rows * len(TAGS):,} readings, {hardware()}", ["file", "CPU", "times pandas"], results)


if __name__ == "__main__":
    main()
