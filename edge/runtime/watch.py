"""One monitor on one asset, with its messages, its alarm and its black box."""

import logging
import math
import time
from typing import Self

from edge.config import Config
from edge.daemon.blackbox import Archive, BlackBox
from edge.engine.pipeline import Pipeline
from edge.engine.state import pack_state
from edge.monitors.base import OFF
from edge.mqtt.messages import Fields as Result
from edge.mqtt.messages import asset_topic
from edge.runtime.alarm import Alarm
from edge.runtime.concerns import OK, Concern, Judge
from edge.runtime.reporter import Reporter
from edge.runtime.uplink import Uplink
from edge.samples import Block
from edge.store.models import state_key
from edge.verdicts import NO_DATA, VERDICTS

log = logging.getLogger(__name__)

ALARM_KEY = "#alarm"  # after the key of the monitor's own state


class Watch:
    def __init__(
        self, config: Config, name: str, asset: str, pipeline: Pipeline, uplink: Uplink, archive: Archive
    ) -> None:
        settings = pipeline.settings
        self.name, self.asset, self.source = name, asset, str(settings.source)
        self.key = state_key(name, settings, asset)
        self.topic = config.topic(name, asset)
        self.alarm = Alarm()
        self.box = BlackBox(
            archive, f"{asset}-{name}", pipeline, config.sources[self.source], config.share(name)
        )
        self.result: Result = {}  # as last published
        self.fresh = self.urgent = False  # what the asset's summary has not yet taken in
        self.rest_s = 0.0  # the asset's time at rest, as of the last block
        self._event_topic = asset_topic(config.node.id, asset, "event")
        self._uplink = uplink
        self._concern: Concern | None = None
        self._now, self._stopped = time.monotonic(), False
        every_s, stale_after_s = config.mqtt.publish_every_s, config.sources[self.source].stale_after_s
        self.reporter = Reporter(self.key, pipeline, self._publish, every_s, stale_after_s, self._now)
        self.use(pipeline)

    @property
    def pipeline(self) -> Pipeline:
        return self.reporter.pipeline

    @property
    def has_data(self) -> bool:
        return self.result.get("quality") not in NO_DATA

    def use(self, pipeline: Pipeline) -> None:
        self.reporter.pipeline = pipeline
        self._judge = Judge(self.name, pipeline)
        settings = pipeline.settings
        self.tells_stops = settings.off_below is not None or OFF in pipeline.monitor.states
        # A channel that tells age already leaves out the stops, and its readings may be taken during one.
        self._obeys_stops = not self.tells_stops and settings.time_channel is None

    def succeed(self, before: Self) -> None:
        """Carry on from this monitor under the last config."""
        before.box.finish()
        self.alarm, self.result = before.alarm, before.result
        self.reporter.succeed(before.reporter)

    def feed(self, block: Block, now: float, stopped: bool, rest_s: float) -> None:
        """`stopped` and `rest_s` are the asset's: whether it stands, and for how long it has in all."""
        if not self.pipeline.front.reads(block):
            return
        if self._obeys_stops and rest_s > self.rest_s:
            self.pipeline.monitor.rested(rest_s - self.rest_s)
        self.rest_s = rest_s
        self._now, self._stopped = now, stopped
        self.box.keep(block)
        self.reporter.feed(block, now, halted=stopped and self._obeys_stops)

    def tick(self, now: float, stopped: bool) -> float:
        """Publish whatever has come due. Returns when to call again at the latest."""
        self._now, self._stopped = now, stopped
        due = self.reporter.tick(now)
        self._settle()
        return min(due, self.alarm.due, self.box.tick(now, self.has_data) if self.box.recording else math.inf)

    def clear(self, why: str, now: float) -> None:
        """At once, since what the alarm was about no longer applies."""
        self._concern = None
        self.alarm.want(None, self.pipeline.settings.alarm, now)
        if self.alarm.held.level:
            self._announce(Concern(OK, why), now)

    def state(self, whole: bool) -> list[bytes]:
        self.reporter.unsaved = False
        return pack_state(self.pipeline.monitor.snapshot(whole), self.pipeline.fingerprint)

    def _publish(self, result: Result, utc_s: float, change: bool) -> None:
        self._uplink.publish(self.topic, result, utc_s, change)
        self.urgent |= change or result["quality"] != self.result.get("quality")
        self.result, self.fresh = result, True
        self._concern = self._judge(result, self.alarm.held)
        self._settle()

    def _settle(self) -> None:
        alarm = self.alarm
        alarm.want(None if self._stopped else self._concern, self.pipeline.settings.alarm, self._now)
        if alarm.wanted is not None and self._now >= alarm.due:
            self._announce(alarm.wanted, self._now)

    def _announce(self, concern: Concern, now: float) -> None:
        before = self.alarm.change(concern)
        rising = concern.level > before.level
        why = (concern.why or f"Monitor {self.name} finds nothing wrong any more") + "."
        event = {
            "event": "raise" if rising else "clear",
            "monitor": self.name,
            "verdict": VERDICTS[concern.level],
            "was": VERDICTS[before.level],
            "why": why,
            "recording": self.box.start(why, now) if rising else None,
        }
        log.info("%s: %s: %s", self.asset, event["verdict"], why)
        self._uplink.publish_event(
            self._event_topic, event, {self.key + ALARM_KEY: self.alarm.pack(self.asset)}
        )
        self.fresh = self.urgent = True
