"""What every kind of source promises, through a real pty, broker and file."""

import threading
import time

import numpy as np
import pytest

from edge.mqtt.broker import BrokerSettings
from edge.samples import Block
from edge.settings import read_settings
from edge.sources import SOURCES, Context
from edge.sources.base import QUEUE_BYTES
from tests.support.files import write_table
from tests.support.live import until

A, B = [1.0, 2.0, float("inf")], [10.0, 20.0, 30.0]


def build(kind, plant, **keys):
    own = {
        "serial": {"port": "tty", "channels": ["a", "b"]},
        "mqtt": {"topic": "in"},
        "file": {"path": "in.csv"},
    }
    settings = read_settings(
        {"kind": kind, **own[kind], **keys}, SOURCES[kind].settings_type, kind, plant.folder
    )
    context = Context("pi", BrokerSettings(url=plant.broker.url), ("a", "b"), threading.Event())
    return SOURCES[kind](kind, settings, context), context.ready


def drain(source, rows):
    until(lambda: source.status()["rows"] >= rows)
    source.stop()
    return list(iter(source.take, None))


@pytest.mark.parametrize("kind", sorted(SOURCES.keys() - {"modbus"}))  # it asks, and is sent nothing
def test_delivers_scaled_readings_and_counts_the_missing(kind, plant):
    source, ready = build(kind, plant, rate_hz=100, scale={"a": 2}, offset=-1)
    write_table(plant.folder / "in.csv", b=B, a=A)
    source.start()
    until(lambda: source.connected or ready.is_set())
    plant.send_lines(zip(A, B, strict=True))
    plant.scada.send("in", {"a": A, "b": B})
    blocks = drain(source, 3)

    assert ready.is_set()
    np.testing.assert_array_equal(np.concatenate([b.values for b in blocks]), [[1, 9], [3, 19], [np.nan, 29]])
    np.testing.assert_allclose(np.diff(np.concatenate([b.times_s for b in blocks])), 0.01)
    assert blocks[-1].epoch_s + blocks[-1].times_s[-1] == pytest.approx(time.time(), abs=30)
    assert (source.status()["missing"], source.status()["malformed"]) == (1, 0)


@pytest.mark.parametrize("valid", [{"a": [0, 3]}, [-np.inf, 3]])
def test_a_reading_outside_its_valid_range_is_missing_and_named(plant, valid):
    source, _ = build("serial", plant, scale={"a": 2}, valid=valid)
    source._deliver(Block(("b", "a"), np.array([[-1, 1.5], [np.nan, 1.6]]), np.zeros(2)))
    np.testing.assert_array_equal(source.take().values, [[-1, 3], [np.nan, np.nan]])
    assert source.status()["missing"] == 2
    assert "a read 3.2, outside its valid range" in source.counters.complaints(time.monotonic())[0]


def test_a_full_queue_drops_the_oldest_and_says_so(plant):
    source, _ = build("serial", plant)
    for at in range(100):
        source._deliver(Block(("a", "b"), np.full((10_000, 2), float(at)), np.zeros(10_000)))
    blocks = list(iter(source.take, None))
    assert sum(block.values.nbytes for block in blocks) < QUEUE_BYTES
    assert source.status()["dropped"] == 10_000 * (100 - len(blocks)) > 0
    assert (blocks[0].gap, blocks[1].gap, blocks[-1].values[0, 0]) == (True, False, 99)


def test_a_file_is_never_ahead_of_its_speed_and_can_loop(plant):
    write_table(plant.folder / "in.csv", a=range(50), b=range(50))
    source, _ = build("file", plant, rate_hz=10, speed=40, loop=True)
    began = time.monotonic()
    source.start()
    blocks = drain(source, 120)
    times = np.concatenate([block.times_s for block in blocks])
    np.testing.assert_allclose(times, np.arange(len(times)) / 10, atol=1e-9)
    assert times[-1] <= 40 * (time.monotonic() - began)
    assert [block.values[0, 0] for block in blocks if block.gap][:2] == [0, 0]
