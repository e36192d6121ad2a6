"""The daemon's sources and monitors: starting them, changing them for a new config, and saving their state."""

import functools
import logging
import threading
import time
from collections.abc import Iterator

from edge.runtime.config import Config
from edge.runtime.pipeline import Pipeline
from edge.runtime.reporter import Reporter
from edge.runtime.uplink import Uplink
from edge.sources import SOURCES, Context, Source
from edge.store.state import StateError, pack_state, unpack_state

log = logging.getLogger(__name__)

_TURN_S = 0.05  # for one source's backlog, before the others have theirs


class Machines:
    def __init__(self, uplink: Uplink, ready: threading.Event) -> None:
        self.sources: dict[str, Source] = {}
        self.reporters: dict[str, Reporter] = {}
        self._uplink = uplink
        self._ready = ready
        self._recipes: dict[str, object] = {}  # what each source was made from
        self._readers: dict[str, list[Reporter]] = {}  # by source
        self._topics: dict[str, str] = {}

    def open_sources(self, config: Config) -> None:
        """A source whose settings and channels are as they were is left running."""
        recipes: dict[str, object] = {}
        for name, settings in config.sources.items():
            if wanted := config.wanted(name):
                recipes[name] = (
                    settings,
                    wanted,
                    config.codes(name),
                    config.windows(name),
                    config.mqtt if settings.kind == "mqtt" else None,
                )
            else:
                log.warning("source %s is not opened, since no monitor reads it", name)
        for name in [name for name in self.sources if recipes.get(name) != self._recipes[name]]:
            self.sources.pop(name).stop()
        for name in recipes.keys() - self.sources.keys():
            context = Context(
                config.node.id,
                config.mqtt,
                config.wanted(name),
                self._ready,
                config.codes(name),
                config.windows(name),
            )
            self.sources[name] = SOURCES[config.sources[name].kind](name, config.sources[name], context)
            self.sources[name].start()
        self._recipes = recipes

    def open_monitors(self, config: Config) -> None:
        """Each goes on from its running self or its saved state, if that belongs to the same model and settings."""
        now, before = time.monotonic(), self.reporters
        for name, topic in self._topics.items():
            if name not in config.pipelines or config.topic(name) != topic:
                before[name].say_stale(now)  # its retained message will never be replaced
                self._uplink.outbox.forget(topic)
        self.reporters, self._readers = {}, {name: [] for name in self.sources}
        self._topics = {name: config.topic(name) for name in config.pipelines}
        behind = []
        for name, pipeline in config.pipelines.items():
            if name in before and before[name].pipeline.fingerprint == pipeline.fingerprint:
                before[name].flush(now)
                pipeline.restore(before[name].pipeline.snapshot())
            elif self._resume(name, pipeline) and not before and self._uplink.outbox.stored:
                behind.append(name)
            source = str(pipeline.settings.source)
            publish = functools.partial(self._uplink.publish, config.topic(name))
            every_s, stale_after_s = config.mqtt.publish_every_s, config.sources[source].stale_after_s
            self.reporters[name] = Reporter(name, pipeline, publish, every_s, stale_after_s, now)
            self._readers[source].append(self.reporters[name])
            if name in before:
                self.reporters[name].succeed(before[name])
        for name in behind:  # the broker's last word is older than the backlog, which must not overtake it
            self.reporters[name].say_stale(now)

    def take_turns(self) -> bool:
        """Feed each source's waiting blocks to its monitors. True if any are left."""
        busy = False
        for name, source in self.sources.items():
            began = now = time.monotonic()
            while now - began < _TURN_S and (block := source.take()) is not None:
                for reporter in self._readers[name]:
                    reporter.feed(block, now)
                now = time.monotonic()
            busy |= now - began >= _TURN_S
        return busy

    def save(self, whole: bool) -> None:
        """Unless `whole`, without the large arrays that a monitor can work out again."""
        self._uplink.keeper.save(dict(self._states(whole)))

    def _states(self, whole: bool) -> Iterator[tuple[str, list[bytes]]]:
        for name, reporter in self.reporters.items():
            if reporter.unsaved or (whole and reporter.ever_fed):
                reporter.unsaved = False
                yield (
                    name,
                    pack_state(reporter.pipeline.monitor.snapshot(whole), reporter.pipeline.fingerprint),
                )

    def _resume(self, name: str, pipeline: Pipeline) -> bool:
        if parts := self._uplink.keeper.state(name):
            try:
                pipeline.monitor.resume(unpack_state(parts, pipeline.fingerprint))
                log.info("monitor %s goes on from its saved state", name)
                return True
            except (StateError, KeyError, ValueError) as error:
                pipeline.start_afresh()
                why = str(error) if isinstance(error, StateError) else "it does not have this monitor's shape"
                self._uplink.keeper.set_state_aside(name, why)
        return False
