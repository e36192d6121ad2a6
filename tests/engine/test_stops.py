"""A stopped machine raises nothing, and a sensor that has fallen off does not pass for one."""

import numpy as np
import pytest

from tests.support.engine import STATES, WEAR, Rig

CURRENT = STATES | {"off_below": 1}
VIBRATION = STATES | {"channels": ["y"]}


@pytest.mark.parametrize(
    "readings", [{"w": 0.5, "y": 0.1}, {"w": 0.5, "y": 11}, {}], ids=["falls", "stays", "silent"]
)
def test_a_stopped_machine_raises_nothing_and_does_not_age_in_any_of_its_monitors(readings):
    rig = Rig(wear=WEAR, other=VIBRATION, current=CURRENT)
    for second in range(50):
        rig.run(x=10, y=10, w=second / 100)
    assert rig.run(1000, x=0, **readings)["why"] == "The machine is stopped."
    for second in range(50, 100):
        summary = rig.run(x=10, y=10, w=second / 100)
    assert (rig.events, summary["stopped"], summary["quality"]) == ([], False, "good")
    assert rig.engine.points["wear"].pipeline.monitor.age * 3600 == pytest.approx(99, abs=2)


@pytest.mark.parametrize("step_s", [1, 3600])
@pytest.mark.parametrize(
    ("other", "verdict"),
    [
        (VIBRATION, "maintain"),
        (WEAR | {"channels": ["y"], "limit": 15}, "act"),
        (WEAR | {"channels": ["y"], "limit": 15, "time": "h"}, "act"),
    ],
)
def test_a_stop_is_not_believed_against_gross_vibration(other, verdict, step_s):
    rig, hours = Rig(step_s=step_s, current=CURRENT, other=other), iter(range(10**6))

    def run(count, x, y):
        return [rig.run(1, step_s, x=x, y=rig.rng.normal(y, 0.3), h=next(hours)) for _ in range(count)][-1]

    run(50, 10, 10)
    summary = run(1, 0, 60)
    assert (summary["quality"], summary["why"]) == (
        "uncertain",
        "Monitor current says that the machine is off, but by y it is running.",
    )
    summary = run(20, 0, 60)
    assert (summary["verdict"], summary["stopped"]) == (verdict, False)
    assert run(600 if step_s == 1 else 1, 0, 60)["alarms"] == ["current", "other"]
    assert [event["suspects"] for event in rig.events if event["cause"] == "data"] == [["x"]]


def test_nor_by_a_trained_monitor_that_has_never_seen_the_machine_run():
    assert Rig(current=CURRENT, other=VIBRATION).run(30, x=0, y=60)["verdict"] == "maintain"


def test_nor_against_a_channel_that_is_known_to_fall_at_a_stop_even_after_a_restart():
    rig = Rig(current=CURRENT, other=VIBRATION)
    rig.run(50, x=10, y=10, noise=0.2)
    rig.run(50, x=0, y=0.1)
    rig.restart()
    rig.run(5, x=10, y=10, noise=0.2)
    assert not rig.run(800, x=0, y=10, noise=0.2)["stopped"]
    assert rig.story == [("raise", "watch", "data")]
    rig.run(30, x=10, y=10, noise=0.2)
    assert rig.run(30, x=0, y=0.1)["why"] == "The machine is stopped."


def test_a_machine_may_take_its_time_to_run_down():
    rig = Rig(current=CURRENT, other=VIBRATION)
    for run_down_s in (2, 90, 90):
        rig.run(50, x=10, y=10, noise=0.2)
        rig.run(4, x=0, y=40)  # a resonance
        for y in np.linspace(10, 0, run_down_s):
            rig.run(x=0, y=y)
        assert rig.run(700, x=0, y=0.1)["quality"] == "good"
    assert rig.events == []


@pytest.mark.parametrize(("trusted", "story"), [(False, [("raise", "watch", "data")]), (True, [])])
def test_two_that_can_tell_a_stop_must_agree_unless_one_is_trusted(trusted, story):
    rig = Rig(current=CURRENT | {"alarm": {"trust_stops": trusted}}, other=VIBRATION | {"off_below": 1})
    rig.run(50, x=10, y=10, noise=0.2)
    assert not rig.run(700, x=0, y=10, noise=0.2)["stopped"]
    assert rig.story == story


def test_a_dead_sensor_is_raised_on_a_machine_that_only_runs_in_short_spells():
    rig = Rig(current=CURRENT, other=VIBRATION)
    rig.run(50, x=10, y=10, noise=0.2)
    for spell in range(4):
        assert rig.events == [], spell
        rig.run(200, x=0)
        rig.run(170, x=10, noise=0.2)
    assert [(event["monitor"], event["cause"]) for event in rig.events] == [("other", "data")]


def test_what_an_indicator_reads_at_rest_is_not_wear():
    rig = Rig(current=CURRENT, flow=WEAR | {"limit": 50, "time": "h"})
    for hour in range(40):
        rig.run(x=10, w=100 - hour / 10, h=hour)
        rig.run(30 * (hour == 20), x=0, w=0, h=hour)
    assert (rig.events, rig.engine.points["flow"].pipeline.monitor.age) == ([], 39)
    assert "failed" not in {result["outlook"] for result in rig.results["flow"]}
