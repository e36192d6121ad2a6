"""Configs and data files for tests."""

import csv
import gzip
import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from edge.recordings import Dialect, Recording

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("EDGE_DATA", ROOT.parent / "shared" / "data"))

WINDING = """
[monitors.winding]
kind = "states"
asset = "pump-1"
source = "drive"
channels = ["ia", "ib", "ic"]
features = { kind = "ar", order = 2, window = 200 }
model = "winding.model"
"""

CAPACITY = """
[sources.lab]
kind = "mqtt"
topic = "lab/cell"

[monitors.capacity]
kind = "degradation"
asset = "cell"
source = "lab"
channels = ["capacity_ah"]
time = "cycle"
limit = 1.4
"""


def drive(format="csv", extra=""):
    return f"""
[sources.drive]
kind = "serial"
port = "tty"
format = "{format}"
channels = ["ia", "ib", "ic"]
rate_hz = 1000
{extra}
"""


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def results(self):
        assert self.code == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    def refused(self, *causes):
        return self.code == 2 and "Traceback" not in self.err and all(cause in self.err for cause in causes)


def write(path, text):
    path.write_text(text)
    return path


def write_table(path, **columns):
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True))
    return path


def write_currents(path, currents, **more):
    return write_table(path, ia=currents[:, 0], ib=currents[:, 1], ic=currents[:, 2], **more)


class Table(NamedTuple):
    values: np.ndarray
    times_s: np.ndarray
    gaps: np.ndarray


def read_whole(path, channels, **dialect):
    chunks = Recording(path, Dialect(**dialect), channels).chunks()
    parts = [(chunk.block.values, chunk.block.times_s, chunk.gaps) for chunk in chunks]
    return Table(*map(np.concatenate, zip(*parts, strict=True)))


def public(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public data is not at {DATA}; set EDGE_DATA")
    return DATA / name


def public_runs(name, by, columns):
    runs = {}
    with (gzip.open if name.endswith(".gz") else open)(public(name), "rt") as file:
        for row in csv.DictReader(file):
            runs.setdefault(tuple(row[key] for key in by), []).append([float(row[key]) for key in columns])
    return {key: np.array(rows) for key, rows in runs.items()}
