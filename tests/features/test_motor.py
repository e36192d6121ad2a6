import numpy as np
import pytest

from edge.engine.pipeline import Pipeline
from edge.simulate.motor import PHASES, Motor
from tests.support.files import public_runs
from tests.support.monitors import block_for, fit, replayed, results, settings_for

SETTINGS = settings_for("states", {"kind": "motor"}, channels=list(PHASES), learn="1h")


@pytest.fixture(scope="module")
def model():
    return fit(SETTINGS, Motor().run(20_000), rate_hz=1000)


@pytest.mark.parametrize("order", [[0, 1, 2], [0, 2, 1], [0, 1]])
@pytest.mark.parametrize("hz", [23.7, 50, 61.3])
def test_the_figures_of_known_currents(hz, order):
    seconds, phases = np.arange(9000)[:, None] / 1000, 2 * np.pi * np.arange(3) / 3
    angles = 2 * np.pi * hz * seconds
    currents = (1 + 0.02 * np.sin(2 * np.pi * 2.2 * seconds)) * np.sin(angles - phases)
    currents += 0.06 * np.sin(angles + phases + 1) + 0.04 * np.sin(5 * (angles - phases))
    settings = settings_for("states", {"kind": "motor"}, channels=[PHASES[at] for at in order], learn="1h")
    block = block_for(settings, 3 + 10 * 2**0.5 * currents[:, order], 1000)
    found = results(Pipeline(settings, learning=1), block)[-1]["reading"]
    assert found.pop("supply_hz") == pytest.approx(hz, abs=0.05)
    assert found == pytest.approx(
        {"load": 10, "negative_sequence": 0.06, "distortion": 0.042, "rotor_bars": 0.02}, rel=0.12
    )


@pytest.mark.parametrize(("load", "hz"), [(1, 50), (0.5, 50), (1.2, 60), (0.7, 30)])
@pytest.mark.parametrize("fault", ["short_b", "rotor_bar"])
def test_a_new_load_or_speed_is_no_fault_and_hides_none(model, load, hz, fault):
    motor = Motor(seed=1)
    healthy = np.concatenate([motor.run(1070), motor.run(8930, None, 0, load, hz)])
    story = np.concatenate([healthy, motor.run(9000, fault, 0.3, load, hz)])
    states = [result["state"] for result in replayed(SETTINGS, story, model, 1000)]
    assert set(states[:50]) == {"normal"} and states[-1] == "unknown"


def test_a_drive_that_ramps_is_no_fault(model):
    motor = Motor(seed=1)
    story = np.concatenate([motor.run(10, None, 0, hz / 50, hz) for hz in np.linspace(50, 25, 500)])
    assert {result["state"] for result in replayed(SETTINGS, story, model, 1000)} == {"normal"}


def test_a_dead_sensor_is_no_fault(model):
    last = replayed(SETTINGS, Motor().run(2000) * [1, 0, 1], model, 1000)[-1]
    assert (last["state"], last["quality"]) == ("normal", "uncertain")


def test_it_takes_the_users_conditions_too():
    settings = settings_for("states", {"kind": "motor"}, channels=list(PHASES), conditions=["air"])
    assert settings.inputs == settings.watched == (*PHASES, "air")
    healthy, faulty = (np.insert(Motor().run(8000, fault), 3, 20, axis=1) for fault in (None, "short_a"))
    found = replayed(settings, np.concatenate([healthy, faulty]), fit(settings, healthy, rate_hz=1000), 1000)
    assert (found[39]["state"], found[-1]["state"]) == ("normal", "unknown")


def test_real_shorts_are_found_from_the_first_window():
    runs = public_runs("motor-current/currents.csv.gz", ("cls", "rep"), PHASES)
    model = fit(SETTINGS, *(runs["SC_HLT", rep] for rep in "2345"), rate_hz=1000)
    for (condition, rep), currents in runs.items():
        if rep == "1":
            states = {result["state"] for result in replayed(SETTINGS, currents, model, 1000)}
            assert states == {"normal" if condition == "SC_HLT" else "unknown"}
