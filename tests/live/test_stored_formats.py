"""What any release has stored, every later one opens whole."""

import json
import shutil
from pathlib import Path

import msgpack
import pytest

from edge.modelfile import load_model
from edge.simulate.motor import Motor
from tests.support.engine import LONG_RUN, Rig
from tests.support.live import HEALTH, until
from tests.support.monitors import seasons

FIXTURES = sorted(path.parent for path in Path(__file__).parents[1].glob("fixtures/*/expected.json"))


@pytest.mark.parametrize("kept", FIXTURES, ids=lambda path: path.name)
def test_models_state_and_outbox(plant, kept):
    shutil.copytree(kept, plant.folder, dirs_exist_ok=True)
    expected = json.loads((kept / "expected.json").read_text())
    config = (kept / "demo.toml").read_text().replace("mqtt://127.0.0.1:1", plant.broker.url)
    plant.config.write_text(config)
    plant.start(wait=False, STATE_DIRECTORY=str(plant.folder))

    until(lambda: sum(m.topic.endswith("/history") for m in plant.scada.raw) == expected["messages"], 120)
    for topic, last in expected["last"].items():
        assert plant.scada.on(f"{topic}/history")[-1] == last
        resumed = plant.scada.latest(topic)  # said again as stale, from the state alone
        for key in ("state", "outlook", "suspects"):
            assert resumed.get(key) == last.get(key)
        for key in ("rul", "p", "estimate"):
            assert resumed.get(key, 0) == pytest.approx(last.get(key, 0), rel=0.1, abs=0.01)
    assert len(expected["last"]) == plant.log.count("goes on from its saved state") == 5


@pytest.mark.parametrize("kept", FIXTURES, ids=lambda path: path.name)
def test_an_alarm_and_a_baseline(plant, kept):
    shutil.copytree(kept / "learning", plant.folder, dirs_exist_ok=True)
    plant.config.write_text(plant.config.read_text().replace("mqtt://127.0.0.1:1", plant.broker.url))
    plant.start(STATE_DIRECTORY=str(plant.folder))
    plant.send_lines(Motor().run(200))
    plant.scada.latest(HEALTH, lambda message: round(message["progress"], 3) == 11 / 20)
    assert plant.scada.latest("edge/pi/cell/summary")["verdict"] == "maintain"


@pytest.mark.parametrize("kept", [path for path in FIXTURES if path.name != "v1"], ids=lambda path: path.name)
def test_a_model_with_conditions_and_what_it_has_learnt_since(kept):
    rig = Rig(m=LONG_RUN)
    rig.learnt["m"] = load_model(kept / "long-run" / "m.model")
    rig.saved = msgpack.unpackb((kept / "long-run" / "states.msgpack").read_bytes())
    rig.restart(clean=False)
    row = seasons(61)[-1] + [8, 0, 0, 0, 0]
    summary = rig.run(5, **dict(zip(LONG_RUN["channels"] + LONG_RUN["conditions"], row, strict=True)))
    assert (summary["verdict"], rig.events, rig.problems) == ("watch", [], "")
    assert rig.results["m"][-1]["drift"] == pytest.approx(8, abs=1.5)
