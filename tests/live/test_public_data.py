"""Real recordings through a pty and a broker, into the installed daemon."""

import msgpack
import numpy as np
import pytest

from tests.support.files import CAPACITY, WINDING, drive, public, public_runs, write_currents
from tests.support.live import HEALTH, PROGNOSIS

SHORTS = [f"SC_A{a}_B{b}_C{c}" for size in (3, 4) for a, b, c in size * np.eye(3, dtype=int)]


@pytest.fixture(scope="module")
def motor():
    return public_runs("motor-current/currents.csv.gz", ("cls", "rep"), ("ia", "ib", "ic"))


def train(edge, plant, motor, labelled=None):
    files = [write_currents(plant.folder / f"ok{rep}.csv", motor["SC_HLT", rep]) for rep in "1234"]
    if labelled:
        files += [
            write_currents(plant.folder / f"{rep}.csv", motor[labelled, rep], cls=["short"] * 1000)
            for rep in "123"
        ]
    assert edge("train", plant.config, "winding", *files, *(["--label", "cls"] if labelled else [])).code == 0


def second_of(plant, currents, format):
    """The states published for one recording: a second, or five windows."""
    before = len(plant.scada.on(HEALTH))
    if format == "csv":
        plant.send_lines(currents)
    else:
        plant.cable.write(b"".join(plant.frames(currents)))
    return [message["state"] for message in plant.scada.count(HEALTH, before + 5)[before:]]


@pytest.mark.parametrize("format", ["csv", "frames"])
def test_shorts_are_unknown_within_a_second_after_healthy_training(edge, plant, motor, format):
    plant.configure(drive(format) + WINDING)
    train(edge, plant, motor)
    plant.start()
    assert second_of(plant, motor["SC_HLT", "5"], format) == ["normal"] * 5
    for short in SHORTS:
        for rep in "12345":
            # Not the last window: in one recording the currents are balanced again by then.
            assert second_of(plant, motor[short, rep], format)[1:4] == ["unknown"] * 3, (short, rep)
            assert second_of(plant, motor["SC_HLT", "5"], format)[2:] == ["normal"] * 3


def test_a_labelled_short_is_named_and_other_phases_stay_unknown(edge, plant, motor):
    plant.configure(drive() + WINDING)
    train(edge, plant, motor, labelled="SC_A4_B0_C0")
    plant.start()
    for short, state in {"SC_A4_B0_C0": "short", **{s: "unknown" for s in SHORTS if "A0" in s}}.items():
        for rep in "45":
            assert second_of(plant, motor["SC_HLT", "5"], "csv")[-1] == "normal"
            assert second_of(plant, motor[short, rep], "csv")[2:4] == [state] * 2, (short, rep)


@pytest.mark.parametrize("cell", ["B0005", "B0006", "B0007", "B0018"])
def test_a_cell_gets_its_remaining_life_cycle_by_cycle(edge, plant, cell):
    cycles = public_runs("battery/capacity.csv", ("cell",), ("cycle", "capacity_ah"))[cell,]
    plant.configure(CAPACITY)
    plant.start()
    for cycle, capacity in cycles.tolist():
        plant.scada.send("lab/cell", msgpack.packb({"cycle": cycle, "capacity_ah": capacity}))
    live = plant.scada.count(PROGNOSIS, len(cycles))

    replayed = edge(
        "replay", plant.config, "capacity", public("battery/capacity.csv"), "--by", "cell"
    ).results
    expected = np.array([r["rul"] for r in replayed if r["run"] == cell], dtype=float)
    np.testing.assert_allclose(np.array([m["rul"] for m in live], dtype=float), expected, rtol=1e-5)
    assert {message["unit"] for message in live} == {"cycle"}
    if cell == "B0007":  # it never falls below the limit
        assert live[140]["outlook"] == "degrading"
        return
    life = int(np.argmax(cycles[:, 1] < 1.4))
    held = [
        m["rul_lo"] <= life - at <= (m["rul_hi"] or np.inf)
        for at, m in enumerate(live[:life])
        if at >= life / 2
    ]
    assert np.mean(held) >= 0.8
    assert live[life + 5]["outlook"] == "failed"
