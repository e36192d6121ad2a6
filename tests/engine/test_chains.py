"""A monitor that reads another's figures, and a life as a date."""

import numpy as np
import pytest

from tests.support.engine import STATES, WEAR, Rig

HOUR, DAY = 3600, 86_400
MARCH = 1_772_496_000.0
LIFE = {"kind": "degradation", "source": "m", "channels": ["distance"], "limit": 8, "direction": "rising"}


def test_a_distance_from_normal_gives_a_life_with_an_hour_meter_from_the_source():
    rig = Rig(m=STATES | {"follow_drift": False}, life=LIFE | {"time": "h"})
    rig.run(1, x=10, h=0)
    for hour in range(1, 200):
        rig.run(1, x=11 + hour / 20, h=hour, noise=0.001)
        if hour == 100:
            rig.restart()
    distance, result = rig.results["m"][-1]["distance"], rig.results["life"][-1]
    left = (8 - distance) / (distance / (1 + 199 / 20) / 20)
    assert 0 < left < 1000 and result["level"] == pytest.approx(distance, rel=0.05)
    assert result["rul"] == pytest.approx(left, rel=0.25)


def test_it_waits_without_an_alarm_while_the_other_learns_and_goes_blind_with_it():
    rig = Rig(m=STATES | {"learn": "2h"}, life=LIFE)
    assert rig.run(700, 10, x=10, noise=1)["why"].startswith("Monitor m is still learning")
    rig.run(100, 10, x=10, noise=1)
    assert rig.events == [] and rig.results["life"][-1]["level"] < 1
    assert rig.run(80, 10, x=np.nan)["alarms"] == ["life", "m"]


def test_it_rests_with_the_machine():
    rig = Rig(m=STATES | {"off_below": 1}, life=LIFE)
    rig.run(100, x=10, noise=1)
    summary = rig.run(100, 60, x=0)
    assert (summary["stopped"], summary["verdict"], summary["quality"]) == (True, "ok", "good")


@pytest.mark.parametrize("hours_a_day", [24, 8])
def test_a_life_in_running_hours_is_also_a_date_at_the_recent_duty(hours_a_day):
    rig = Rig(utc_s=MARCH, m=STATES | {"off_below": 1}, life=WEAR, step_s=1800)
    wear = 0.0
    for half_hour in range(48 * 21):
        running = half_hour % 48 < 2 * hours_a_day
        wear += running * 50 / (42 * hours_a_day)
        rig.run(1, 1800, x=10 * running, w=wear, noise=0.01)
        if half_hour % 200 == 199:
            rig.restart()
    result = rig.results["life"][-1]
    days = (result["rul_date"] / 1000 - MARCH - rig.t) / DAY
    assert result["rul"] == pytest.approx(21 * hours_a_day, rel=0.2)
    assert days == pytest.approx(result["rul"] / hours_a_day, rel=0.12)
    assert result["jitp_date"] < result["rul_date"] == rig.wait(5)["rul_date"]


def test_a_meter_that_outruns_the_clock_or_a_clock_that_is_no_date_gives_none():
    for rig in Rig(utc_s=MARCH, life=WEAR | {"time": "h"}), Rig(life=WEAR):
        for hour in range(1, 60):
            rig.run(1, HOUR, w=hour, h=100 * hour)
        assert rig.results["life"][-1]["rul"] and rig.results["life"][-1]["rul_date"] is None
