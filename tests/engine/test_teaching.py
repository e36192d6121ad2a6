"""Accepting and naming: the monitor takes the present in, keeps what it knew, and still finds other faults."""

import functools

import numpy as np
import pytest

from edge.errors import EdgeError
from edge.samples import Block
from tests.support.engine import STATES, WEAR, Rig
from tests.support.monitors import fit, seasons, settings_for

ANSWERS = {"commands": ["accept", "shelve", "reset"]}
HOUR, DAY = 3600, 24
CHANNELS, CONDITIONS = ["oil", "bearing", "pressure"], ["load", "ambient"]


class Swinging:
    """Four sensors that follow one load, a reading a second."""

    def __init__(self, kind):
        table = {"kind": kind, "channels": list("abcd")}
        self.rig = Rig(models={"m": self.model(kind)}, m=table | ANSWERS)

    @staticmethod
    def rows(rng, count):
        return rng.normal(10, 2, (count, 1)) + rng.normal(0, 0.1, (count, 4))

    @classmethod
    @functools.cache
    def model(cls, kind):
        return fit(settings_for(kind, channels=list("abcd")), cls.rows(np.random.default_rng(0), 1000))

    def run(self, *offsets):
        for row in self.rows(self.rig.rng, 150) + np.pad(offsets, (0, 4 - len(offsets))):
            summary = self.rig.run(**dict(zip("abcd", row, strict=True)))
        return summary["verdict"] != "ok"

    first, other, suspect = (3,), (3, 0, -3), "c"


class Seasonal:
    """Hourly, with load and weather."""

    def __init__(self, kind, conditions=CONDITIONS):
        table = {"kind": kind, "channels": CHANNELS, "conditions": conditions}
        self.rig = Rig(models={"m": self.model(kind, tuple(conditions))}, m=table | ANSWERS)
        self._rows = iter(seasons(200)[720:] if conditions else np.tile(seasons(30, seed=1), (9, 1)))

    @staticmethod
    @functools.cache
    def model(kind, conditions):
        settings = settings_for(kind, channels=CHANNELS, conditions=list(conditions))
        return fit(settings, seasons(30)[:, : 3 + len(conditions)], rate_hz=1 / HOUR)

    def run(self, *offsets):
        for _ in range(4 * DAY):
            row = next(self._rows) + np.pad(offsets, (0, 5 - len(offsets)))
            summary = self.rig.run(1, HOUR, **dict(zip([*CHANNELS, *CONDITIONS], row, strict=True)))
        return summary["verdict"] != "ok"

    first, other, suspect = (9,), (9, 0, 2), "pressure"


class Waveform:
    """Two channels of noisy mains current, ten windows a second."""

    def __init__(self, kind):
        table = {"kind": kind, "channels": ["a", "b"], "features": {"kind": "ar"}}
        healthy = self.wave(np.random.default_rng(0), 60_000, (0, 0))
        self.rig = Rig(models={"m": fit(settings_for(**table), healthy, rate_hz=2000)}, m=table | ANSWERS)

    @staticmethod
    def wave(rng, count, gains):
        mains = np.sin(2 * np.pi * 50 * np.arange(count)[:, None] / 2000 + [0, 2])
        return (1 + np.array(gains)) * (mains + rng.normal(0, 0.05, (count, 2)))

    def run(self, *gains):
        values = self.wave(self.rig.rng, 80_000, np.pad(gains, (0, 2 - len(gains))))
        self.rig.feed(Block(("a", "b"), values, self.rig.t + np.arange(1, len(values) + 1) / 2000))
        return self.rig.summary["verdict"] != "ok"

    first, other, suspect = (1.0,), (1.0, 1.5), "b"


PLANTS = {
    "states": lambda: Swinging("states"),
    "sensors": lambda: Swinging("sensors"),
    "states with conditions": lambda: Seasonal("states"),
    "sensors with conditions": lambda: Seasonal("sensors"),
    "sensors in the long run": lambda: Seasonal("sensors", []),
    "a waveform": lambda: Waveform("states"),
}


@pytest.mark.parametrize("name", PLANTS)
def test_what_is_accepted_is_normal_beside_what_was_and_hides_no_other_fault(name):
    plant = PLANTS[name]()
    rig = plant.rig
    assert not plant.run() and plant.run(*plant.first)
    rig.restart()
    rig.tell("m", "accept", by="shift B")
    assert (rig.summary["verdict"], rig.events[-1]["why"]) == ("ok", "Accepted as normal by shift B.")
    events = len(rig.events)
    plant.run(*plant.first)
    rig.restart(clean=False)
    plant.run()
    rig.reload()
    rig.tell("m", "reset")
    plant.run(*plant.first)
    assert rig.events[events:] == [] and not rig.problems
    assert plant.run(*plant.other) and plant.suspect in rig.events[events]["suspects"]
    assert not plant.run(*plant.first)
    assert plant.run(*(3 * size for size in plant.first))


@pytest.mark.parametrize("name", PLANTS)
def test_accepting_can_be_undone(name):
    plant = PLANTS[name]()
    plant.run()
    plant.run(*plant.first)
    plant.rig.tell("m", "accept")
    assert not plant.run(*plant.first)
    plant.rig.restart()
    plant.rig.tell("m", "undo")
    plant.rig.restart(clean=False)
    assert plant.run(*plant.first) and not plant.run()


@pytest.mark.parametrize("name", ["states", "states with conditions", "a waveform"])
def test_a_named_fault_is_known_when_it_comes_back_and_the_name_can_be_taken_back(name):
    plant = PLANTS[name]()
    rig = plant.rig

    def state():
        return rig.results["m"][-1]["state"]

    plant.run()
    plant.run(*plant.first)
    rig.tell("m", "name", as_="worn  bearing")
    assert (state(), rig.answers[-1]["fault"]) == ("worn bearing", "worn bearing")
    assert not plant.run()
    rig.restart()
    plant.run(*(1.1 * size for size in plant.first))
    assert (state(), rig.summary["verdict"]) == ("worn bearing", "act") and "worn bearing" in rig.summary[
        "why"
    ]
    plant.run(0, *plant.first)
    assert state() == "unknown"
    rig.tell("m", "undo")
    plant.run(*plant.first)
    assert (state(), rig.summary["verdict"]) == ("unknown", "maintain")


def test_a_classifier_is_taught_its_healthy_class_and_can_unlearn_it():
    rig = Rig(
        m={"kind": "classifier", "channels": ["x", "y"], "classes": ["good", "leak"], "label": "l"} | ANSWERS
    )
    for _ in range(40):
        rig.run(x=0, y=0, l=0, noise=0)
        rig.run(x=5 + rig.rng.normal(), y=rig.rng.normal(), l=1)
    assert rig.run(20, x=5, y=4, l=np.nan, noise=0.2)["verdict"] == "act"
    with pytest.raises(EdgeError, match="did you mean 'leak'"):
        rig.tell("m", "name", as_="leek")
    rig.tell("m", "accept")
    assert rig.run(30, x=5, y=4, l=np.nan, noise=0.2)["verdict"] == "ok"
    assert rig.run(30, x=5, y=0, l=np.nan, noise=0.2)["verdict"] == "act"
    rig.restart()
    rig.tell("m", "undo")
    assert rig.run(30, x=5, y=4, l=np.nan, noise=0.2)["verdict"] == "act"


def test_a_new_model_sets_the_lessons_aside_and_says_so():
    rig = Rig(m=STATES | ANSWERS)
    rig.run(20, x=40, noise=1)
    rig.tell("m", "accept")
    rig.reload(m=STATES | ANSWERS | {"channels": ["x", "y"]})
    assert "told to accept or name has been set aside" in rig.problems
    assert rig.run(20, x=40, y=10, noise=1)["verdict"] == "maintain"


def test_where_accepting_makes_no_sense_the_answer_says_why():
    rig = Rig(w=WEAR | ANSWERS | {"direction": "rising"}, m=STATES | ANSWERS)
    rig.run(40, w=120, x=10, noise=0.5)
    with pytest.raises(EdgeError, match="reset"):
        rig.tell("w", "accept")
    rig.wait(700)
    with pytest.raises(EdgeError, match="lost data"):
        rig.tell("m", "accept")
    assert rig.summary["alarms"] == ["m", "w"]


def test_a_sensor_that_has_gone_wild_cannot_be_accepted():
    plant = Swinging("sensors")
    plant.run()
    for row in plant.rows(plant.rig.rng, 100) + np.outer(plant.rig.rng.normal(0, 8, 100), [1, 0, 0, 0]):
        plant.rig.run(**dict(zip("abcd", row, strict=True)))
    with pytest.raises(EdgeError, match="vary too much"):
        plant.rig.tell("m", "accept")
