"""The loop. This one thread owns every filter; the others only fill and drain bounded queues."""

import functools
import logging
import math
import threading
import time
from typing import Any

from edge import __version__
from edge.runtime.commands import obey
from edge.runtime.config import Config
from edge.runtime.reporter import Reporter
from edge.sources import SOURCES, Context
from edge.uplink.publisher import Publisher

log = logging.getLogger(__name__)

_LONGEST_WAIT_S = 0.25  # also how soon a stop is noticed
_TURN_S = 0.05  # for one source's backlog, before the others have theirs
_SOURCES_WAIT_S = 1.0
_DRAIN_S, _FAREWELL_S = 1.0, 2.0
_URGENT_STATUS_S = 1.0  # the least time between statuses that report a change


class Daemon:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._stopping = False
        self._ready = threading.Event()
        self._commanded = {
            config.command_topic(name): name for name, p in config.pipelines.items() if p.settings.commands
        }
        self._publisher = Publisher(config.node.id, config.mqtt, list(self._commanded))
        self._sources = {}
        for name, settings in config.sources.items():
            if wanted := config.wanted(name):
                context = Context(config.node.id, config.mqtt, wanted, self._ready, config.codes(name))
                self._sources[name] = SOURCES[settings.kind](name, settings, context)
            else:
                log.warning("source %s is not opened, since no monitor reads it", name)
        self._reporters: dict[str, dict[str, Reporter]] = {name: {} for name in self._sources}  # by source
        self._started = time.monotonic()
        self._status_sent = -math.inf
        self._status_news: object = None

    def stop(self) -> None:
        """Takes no lock, so a signal handler may call it."""
        self._stopping = True

    def run(self) -> None:
        """Call `prepare` first."""
        self._publisher.start()
        log.info("node %s is running", self._config.node.id)
        try:
            while not self._stopping:
                self._ready.clear()
                self._report_status(time.monotonic())
                busy = self._take_turns()
                self._take_commands()
                now = time.monotonic()
                due = min(r.tick(now) for reporters in self._reporters.values() for r in reporters.values())
                if not busy:
                    self._ready.wait(min(due - now, _LONGEST_WAIT_S))
        finally:
            self._shut_down()

    def prepare(self) -> None:
        """Open the sources, whose queues keep what arrives meanwhile, and load the kernels."""
        config = self._config
        for source in self._sources.values():
            source.start()
        for pipeline in config.pipelines.values():
            for kernel in pipeline.kernels:
                kernel.load()
        # Whoever sees the first status may start to send, so be listening by then if that is possible.
        deadline = self._started + _SOURCES_WAIT_S
        while time.monotonic() < deadline and not all(
            s.connected or s.problem for s in self._sources.values()
        ):
            time.sleep(0.005)
        for name, pipeline in config.pipelines.items():
            feeder = str(pipeline.settings.source)
            self._reporters[feeder][name] = Reporter(
                name,
                pipeline,
                functools.partial(self._publisher.publish, config.topic(name)),
                config.mqtt.publish_every_s,
                config.sources[feeder].stale_after_s,
                time.monotonic(),
            )

    def _take_turns(self) -> bool:
        """Feed each source's waiting blocks to its monitors. True if any are left."""
        busy = False
        for name, source in self._sources.items():
            began = now = time.monotonic()
            while now - began < _TURN_S and (block := source.take()) is not None:
                for reporter in self._reporters[name].values():
                    reporter.feed(block, now)
                now = time.monotonic()
            busy |= now - began >= _TURN_S
        return busy

    def _take_commands(self) -> None:
        while (order := self._publisher.commands.take(time.monotonic())) is not None:
            name = self._commanded[order.topic]
            pipeline = self._config.pipelines[name]
            answer = obey(order, pipeline, time.time())
            self._publisher.answer(f"{order.topic}/ack", answer)
            if answer["ok"]:
                log.info("monitor %s: carried out %s", name, answer["command"])
            if answer["ok"] and answer["command"] == "reset":
                self._reporters[str(pipeline.settings.source)][name].announce(time.monotonic())

    def _report_status(self, now: float) -> None:
        waited = now - self._status_sent
        every_s = self._config.mqtt.status_every_s
        if waited < min(_URGENT_STATUS_S, every_s):
            return
        news = [(s.connected, s.tally.faults) for s in self._sources.values()], self._publisher.connections
        if waited >= every_s or news != self._status_news:
            self._publisher.publish_status(self._status(online=True))
            self._status_sent, self._status_news = now, news

    def _status(self, online: bool) -> dict[str, Any]:
        reporters = [entry for reporters in self._reporters.values() for entry in reporters.items()]
        return {
            "online": online,
            "version": __version__,
            "uptime_s": int(time.monotonic() - self._started),
            "sources": {name: source.status() for name, source in self._sources.items()},
            "monitors": {name: {"errors": reporter.errors} for name, reporter in reporters},
            "commands_dropped": self._publisher.commands.dropped,
            "outbox": self._publisher.outbox.counts(),
        }

    def _shut_down(self) -> None:
        for source in self._sources.values():
            source.stop()
        deadline = time.monotonic() + _DRAIN_S
        while self._take_turns() and time.monotonic() < deadline:
            pass
        for reporters in self._reporters.values():
            for reporter in reporters.values():
                reporter.flush(time.monotonic())
        self._publisher.publish_status(self._status(online=False))
        self._publisher.close(_FAREWELL_S)
        log.info("stopped")
