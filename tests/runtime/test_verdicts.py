"""An asset's alarms and summary, on a clock that the test moves."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

from edge.config import ConfigFile
from edge.daemon.blackbox import Archive
from edge.modelfile import save_model
from edge.runtime.asset import Asset
from edge.runtime.watch import Watch
from edge.samples import Block
from tests.support.files import write
from tests.support.monitors import fit

STATES = 'kind = "states"\nchannels = ["x"]\nconfirm = 1\n'
WEAR = 'kind = "degradation"\nchannels = ["w"]\nlimit = 100\n'


class Rig:
    """Stands in for the uplink too."""

    def __init__(self, folder, healthy=None, **monitors):
        tables = (
            f'[monitors.{name}]\nasset = "a"\nsource = "s"\n{keys}\n' for name, keys in monitors.items()
        )
        head = '[node]\nblack_box_mb = 0\n[sources.s]\nkind = "mqtt"\ntopic = "t"\n'
        file = ConfigFile(write(folder / "edge.toml", head + "".join(tables)))
        for name in monitors:
            if (settings := file.monitor(name)).kind in ("states", "sensors"):
                data = np.random.default_rng(0).normal(10, 1, 3000) if healthy is None else healthy
                save_model(fit(settings, data), file.model_path(name))
        config = file.load()
        self.events, self.summaries, self.results = [], [], {}
        self.began, self.t = time.monotonic(), 0
        self.asset = Asset(self.summaries.append, 0)
        for name, pipeline in config.pipelines.items():
            self.asset.add(Watch(config, name, "a", pipeline, self, Archive(folder, 0)))

    def publish(self, topic, result, _utc_s, _change):
        self.results[topic.split("/")[3]] = result

    def publish_event(self, _topic, event, _states):
        self.events.append((self.t, event["event"], event["verdict"]))

    def run(self, seconds=1, **readings):
        for _ in range(seconds):
            self.t += 1
            now = self.began + self.t
            if readings:
                row = np.array([list(readings.values())], dtype=float)
                self.asset.feed("s", Block(tuple(readings), row, np.array([float(self.t)])), now)
            self.asset.tick(now)
        return self.summaries[-1]


def test_an_alarm_waits_for_its_delays_and_does_not_chatter(tmp_path):
    rig = Rig(tmp_path, m=STATES + "alarm = { on_s = 12, off_s = 30 }")
    for _ in range(5):
        rig.run(20, x=10)
        assert rig.run(2, x=50)["verdict"] == "ok"
        assert rig.results["m"]["state"] == "unknown"
    rig.run(40, x=10)
    assert rig.events == []

    summary = rig.run(20, x=50)
    assert (summary["verdict"], summary["alarms"]) == ("maintain", ["m"])
    assert summary["why"] == "Monitor m sees behaviour unlike any that it has learnt, mostly in x."
    for _ in range(5):
        rig.run(25, x=10)
        assert rig.results["m"]["state"] == "normal"
        rig.run(2, x=50)
    assert rig.run(60, x=10)["why"] == "Nothing needs attention."
    assert [event[1:] for event in rig.events] == [("raise", "maintain"), ("clear", "ok")]
    assert rig.events[0][0] == 151 + 12
    assert rig.events[1][0] >= 306 + 30


def test_lost_data_neither_raises_nor_clears(tmp_path):
    rig = Rig(tmp_path, m=STATES + "alarm = { on_s = 8, off_s = 8 }")
    rig.run(10, x=10)
    rig.run(2, x=50)
    summary = rig.run(60)
    assert (summary["verdict"], summary["quality"]) == ("ok", "stale")
    assert "not known" in summary["why"]
    rig.run(20, x=50)
    rig.run(5, x=10)
    assert rig.run(60, x=np.nan)["verdict"] == rig.run(60)["verdict"] == "maintain"
    assert len(rig.events) == 1


def test_a_shrinking_life_passes_through_each_verdict_once_and_a_renewal_clears_it(tmp_path):
    rig = Rig(tmp_path, m=WEAR + 'time = "h"')
    noise = np.random.default_rng(0).normal(0, 0.5, 1000)
    for hour in range(420):
        summary = rig.run(w=hour / 4 + noise[hour], h=hour)
    assert [event[2] for event in rig.events] == ["watch", "maintain", "act"]
    assert [event[0] for event in rig.events] == pytest.approx([300, 360, 392], abs=45)
    assert (summary["rul"], summary["unit"]) == (0, "h")
    for hour in range(420, 460):
        rig.run(w=(hour - 420) / 4 + noise[hour], h=hour)
    assert [event[1:] for event in rig.events[3:]] == [("clear", "ok")]


@pytest.mark.parametrize(("hysteresis", "events"), [(0, 20), (0.2, 2)])
def test_hysteresis_steadies_a_life_that_hovers_at_its_limit(tmp_path, monkeypatch, hysteresis, events):
    rig = Rig(
        tmp_path, m=WEAR + f"alarm = {{ on_s = 0, off_s = 0, act_within = 150, hysteresis = {hysteresis} }}"
    )
    result = {"outlook": "degrading", "quality": "good", "rul": 200, "unit": "h"}
    monkeypatch.setattr(rig.asset.watches[0].pipeline, "result", lambda: SimpleNamespace(fields=result.copy))
    for result["jitp"] in [149, 175] * 10 + [181]:
        rig.run(2, w=1)
    assert [event[2] for event in rig.events] == ["act", "ok"] * (events // 2)


@pytest.mark.parametrize("readings", [{"x": 0, "w": 500, "y": 99}, {"x": 0}], ids=["sent", "silent"])
def test_a_stopped_machine_raises_nothing_and_does_not_age_in_any_of_its_monitors(tmp_path, readings):
    other = STATES.replace('"x"', '"y"')
    rig = Rig(tmp_path, wear=WEAR, other=other, current=STATES + "off_below = 1")
    wear = rig.asset.watches[1].pipeline.monitor
    for second in range(50):
        rig.run(x=10, y=10, w=second / 100)
    assert rig.run(600, **readings)["stopped"]
    for second in range(50, 100):
        summary = rig.run(x=10, y=10, w=second / 100)
    assert (rig.events, summary["stopped"], summary["quality"]) == ([], False, "good")
    assert wear.age * 3600 == pytest.approx(99, abs=2)


def test_the_summary_has_the_worst_verdict_the_worst_quality_and_the_shortest_life(tmp_path):
    rig = Rig(
        tmp_path,
        hours=WEAR + 'time = "h"',
        days=WEAR.replace('"w"', '"v"') + 'time = "d"',
        pair=STATES.replace('"x"', '"x", "y"') + 'alarm = { states = { unknown = "act" } }',
        healthy=np.random.default_rng(0).normal(10, 1, (3000, 2)),
    )
    for at in range(50):
        summary = rig.run(w=at, h=at, v=at, d=at / 10, x=99, y=np.nan)
    assert rig.results["days"]["rul"] < rig.results["hours"]["rul"] == summary["rul"]
    assert (summary["verdict"], summary["quality"], summary["unit"]) == ("act", "uncertain", "h")


def test_one_sensor_that_is_off_is_named_with_what_it_should_read(tmp_path):
    rng = np.random.default_rng(0)
    healthy = rng.normal(50, 5, (3000, 1)) + rng.normal(0, 0.2, (3000, 4))
    rig = Rig(tmp_path, healthy, m='kind = "sensors"\nchannels = ["a", "b", "c", "d"]')
    rig.run(10, a=50, b=50, c=50, d=50)
    summary = rig.run(10, a=50, b=60, c=50, d=50)
    assert summary["verdict"] == "watch"
    assert summary["why"].startswith("Check sensor b, which reads 60 and should read ")
    assert float(summary["why"].split()[-1].rstrip(".")) == pytest.approx(50, abs=0.5)


@pytest.mark.parametrize(("classes", "alarming"), [(["leak", "Healthy"], 0), (["tight", "leak"], 1)])
def test_a_classifiers_healthy_class_goes_by_its_name_or_else_is_the_first(tmp_path, classes, alarming):
    rig = Rig(tmp_path, m=f'kind = "classifier"\nchannels = ["x"]\nlabel = "y"\nclasses = {classes}')
    for at in range(60):
        rig.run(x=at % 2, y=at % 2)
    verdicts = [rig.run(30, x=x, y=np.nan)["verdict"] for x in (0, 1)]
    assert verdicts == ["act" if x == alarming else "ok" for x in (0, 1)]
