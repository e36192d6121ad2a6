import numpy as np
import pytest

from edge.engine.pipeline import Pipeline
from edge.runtime.reporter import Reporter
from edge.samples import Block
from tests.support.monitors import fit, settings_for


class Rig:
    def __init__(self, every_s=1.0, features=None, stale_after_s=None):
        settings = settings_for("states", features, channels=["x"])
        self.pipeline = Pipeline(settings, fit(settings, np.random.default_rng(0).normal(size=3000)))
        self.sent = []
        self.now = 0.0
        self.reporter = Reporter("m", self.pipeline, self._publish, every_s, stale_after_s, 0.0)

    def _publish(self, result, _utc_s, _change):
        self.sent.append((round(self.now, 3), result["state"], result["quality"]))

    def at(self, now, *values, channel="x", gap=False):
        self.now = now
        if values:
            block = Block(
                (channel,), np.array(values, dtype=float)[:, None], now + np.arange(len(values)), gap=gap
            )
            self.reporter.feed(block, now)
        return self.reporter.tick(now)


def test_results_are_paced_the_last_is_not_lost_and_a_change_never_waits():
    rig = Rig()
    for tenth in range(14):
        rig.at(tenth / 10, 0.1 if tenth < 11 else 50)
    rig.at(rig.at(1.4))
    assert rig.sent == [
        (0, "normal", "good"),
        (1, "normal", "good"),
        (1.2, "unknown", "good"),
        (2.2, "unknown", "good"),
    ]


def test_a_fault_that_comes_and_goes_within_one_block_is_published():
    rig = Rig(every_s=60)
    rig.at(0, *[0.1] * 5, *[50] * 5, *[0.1] * 10)
    assert [state for _, state, _ in rig.sent] == ["normal", "unknown", "normal"]


def test_a_period_of_zero_sends_every_result():
    rig = Rig(every_s=0)
    rig.at(0, *[0.1] * 7)
    assert len(rig.sent) == 7


@pytest.mark.parametrize(
    ("interval_s", "given_s", "stale_s"), [(0.1, None, 5), (3600, None, 10_800), (1, 30, 30)]
)
def test_silence_is_stale_by_the_sources_own_rhythm(interval_s, given_s, stale_s):
    rig = Rig(every_s=0, stale_after_s=given_s)
    for at in range(5):
        due = rig.at(at * interval_s, 0.1)
    assert due == pytest.approx(4 * interval_s + stale_s)
    rig.at(due, 0.1, channel="another monitor's")
    rig.at(due + 1)
    rig.at(due + 2, 0.1)
    assert [sent[1:] for sent in rig.sent[4:]] == [
        ("normal", "good"),
        ("normal", "stale"),
        ("normal", "good"),
    ]


def test_a_source_that_never_speaks_is_stale():
    rig = Rig()
    rig.at(rig.at(0))
    assert rig.sent == [(5, "learning", "stale")]


def test_data_too_broken_to_fill_a_window_is_bad():
    rig = Rig(features={"kind": "stats", "window": 20})
    for at in range(12):
        rig.at(at / 10, *range(10), gap=True)
    assert [sent[1:] for sent in rig.sent] == [("learning", "bad")]


def test_a_monitor_that_raises_is_counted_and_goes_on(monkeypatch):
    rig = Rig(every_s=0)
    rig.at(0, 0.1)
    with monkeypatch.context() as patch:
        patch.setattr(rig.pipeline.monitor, "step", lambda seen: 1 / 0)
        rig.at(1, 0.1)
    rig.at(2, 0.1)
    assert (rig.reporter.errors, [quality for *_, quality in rig.sent]) == (1, ["good", "bad", "good"])
