"""The loop. This one thread owns every filter; the others only fill and drain bounded queues."""

import ctypes
import logging
import math
import threading
import time
from pathlib import Path

from edge import __version__
from edge.config import Config, ConfigFile
from edge.daemon.systemd import Notifier
from edge.daemon.wallclock import WallClock
from edge.errors import EdgeError
from edge.kernels import native
from edge.monitors import MONITORS
from edge.mqtt.messages import status_topic
from edge.runtime.commands import obey
from edge.runtime.machines import Machines
from edge.runtime.uplink import Uplink
from edge.store.models import state_key

log = logging.getLogger(__name__)

SAVE_EVERY_S = 4.0  # with the time that a commit takes, the loss window is 5 s

_LONGEST_WAIT_S = 0.25  # also how soon a signal is noticed
_GATEWAY_WAIT_S = 0.2  # many assets are served in batches, which is far cheaper
_SOURCES_WAIT_S = 1.0
_DRAIN_S, _LAST_SAVE_S = 1.0, 8.0
_MOST_PROBLEMS, _LONGEST_PROBLEM = 32, 1000
_URGENT_STATUS_S = 1.0  # the least time between statuses that report a change

# glibc keeps what a burst or an outage has freed, in a pool for each thread, unless it is asked.
_release_free_memory = getattr(ctypes.CDLL(None), "malloc_trim", lambda _: 0)


class Daemon:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._config = ConfigFile(path).load()
        self._stopping = self._reloading = False
        self._ready = threading.Event()
        self._uplink = Uplink(self._config)
        self._machines = Machines(self._config, self._uplink, self._ready)
        self._notifier = Notifier()
        self._clock = WallClock()
        self._started = self._saved = self._learnt = time.monotonic()
        self._status_sent = self._status_checked = -math.inf
        self._status_news: object = None
        self._reloads = 0
        self._config_problem = ""

    def stop(self) -> None:
        """Takes no lock, so a signal handler may call it. So does `reload`."""
        self._stopping = True

    def reload(self) -> None:
        self._reloading = True

    def prepare(self) -> None:
        """Open the store, and the sources, whose queues keep what arrives while the kernels load."""
        with self._notifier.busy("starting"):
            self._uplink.store.open()
            self._machines.open_sources(self._config)
            _load_kernels(self._config)
            self._machines.open_monitors(self._config)
        # Whoever sees the first status may start to send, so be listening by then if that is possible.
        sources = self._machines.sources.values()
        while time.monotonic() < self._started + _SOURCES_WAIT_S and not all(
            s.connected or s.problem for s in sources
        ):
            time.sleep(0.002)

    def run(self) -> None:
        """Call `prepare` first."""
        self._uplink.publisher.start()
        self._notifier.send("READY=1")
        log.info("node %s is running", self._config.node.id)
        try:
            while not self._stopping:
                self._ready.clear()
                if self._reloading:
                    self._reload()
                self._keep_house(time.monotonic())
                busy = self._machines.take_turns()
                self._take_commands()
                now = time.monotonic()
                due = self._machines.tick(now)
                self._uplink.send_off()
                if not busy:
                    self._ready.wait(
                        _GATEWAY_WAIT_S if self._config.is_gateway else min(due - now, _LONGEST_WAIT_S)
                    )
        finally:
            self._shut_down()

    def _keep_house(self, now: float) -> None:
        self._notifier.feed_watchdog(now)
        if now - self._saved >= (_LONGEST_WAIT_S if self._uplink.outbox.half_full else SAVE_EVERY_S):
            self._saved = now
            self._machines.save(whole=False)
            self._machines.pace_forecasts()
            _release_free_memory(0)
        if now - self._learnt >= _LONGEST_WAIT_S:
            self._learnt = now
            self._machines.learn(now)
        every_s = self._config.mqtt.status_every_s
        if now - self._status_sent < min(_URGENT_STATUS_S, every_s) or now - self._status_checked < min(
            _LONGEST_WAIT_S, every_s
        ):
            return
        self._status_checked = now
        self._clock.watch()
        problems = self._problems()
        faults = [source.counters.faults for source in self._machines.sources.values()]
        news = problems, faults, self._uplink.publisher.connections, self._reloads, self._clock.steps
        if now - self._status_sent >= every_s or news != self._status_news:
            self._publish_status(online=True)
            self._notifier.status("; ".join(problems) or f"monitors running: {len(self._machines.watches)}")
            self._status_sent, self._status_news = now, news

    def _take_commands(self) -> None:
        while (order := self._uplink.publisher.commands.take(time.monotonic())) is not None:
            *_, asset, name, _ = order.topic.split("/")
            watch = self._machines.watches.get(state_key(name, self._config.pipelines[name].settings, asset))
            answer = obey(order, watch.pipeline if watch else None, time.time())
            self._uplink.answer(f"{order.topic}/ack", answer)
            if watch is not None and answer["ok"]:
                log.info("monitor %s: carried out %s", watch.key, answer["command"])
                self._machines.carry_out(answer["command"], watch, time.monotonic())
            if watch is None or watch.key not in self._machines.watches:
                self._uplink.forget(f"{order.topic}/ack")

    def _reload(self) -> None:
        self._reloading = False
        self._notifier.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        with self._notifier.busy("reloading"):
            try:
                config = ConfigFile(self._path).load()
                if (config.node.id, config.state_dir) != (self._config.node.id, self._config.state_dir):
                    raise EdgeError(f"{self._path}: a change of node.id or node.state_dir needs a restart")
            except EdgeError as error:
                self._config_problem = f"the old config is still in use: {error}"
                log.error("%s", self._config_problem)
            else:
                _load_kernels(config)
                self._machines.take_turns()
                self._machines.save(whole=False)
                self._machines.open_sources(config)
                self._machines.open_monitors(config)
                self._uplink.reconfigure(config)
                self._config, self._config_problem = config, ""
                self._reloads += 1
                log.info("reloaded %s", self._path)
        self._status_sent, self._status_news = -math.inf, None
        self._notifier.send("READY=1")

    def _problems(self) -> list[str]:
        """What is wrong, in plain sentences."""
        publisher, store, now = self._uplink.publisher, self._uplink.store, time.monotonic()
        problems = [
            self._config_problem,
            publisher.problem and f"broker: {publisher.problem}",
            store.problem,
            self._machines.archive.problem,
        ]
        problems += [
            f"source {name}: {why}" for name, s in self._machines.sources.items() if (why := s.trouble(now))
        ]
        problems += sorted(
            f"monitor {key}: {w.reporter.problem}"
            for key, w in self._machines.watches.items()
            if w.reporter.problem
        )
        problems += self._machines.learning.problems(now)
        return [problem[:_LONGEST_PROBLEM] for problem in (*problems, *store.losses) if problem][
            :_MOST_PROBLEMS
        ]

    def _publish_status(self, online: bool) -> None:
        monitors = {name: {"errors": 0, "assets": 0} for name in self._config.pipelines}
        for watch in self._machines.watches.values():
            monitors[watch.name]["errors"] += watch.reporter.errors
            monitors[watch.name]["assets"] += 1
        status = {
            "online": online,
            "version": __version__,
            "kernels": "native" if native.load().module else "jit",
            "uptime_s": int(time.monotonic() - self._started),
            "every_s": self._config.mqtt.status_every_s,
            "broker": self._uplink.publisher.url,
            "problems": self._problems(),
            "sources": {name: source.status() for name, source in self._machines.sources.items()},
            "monitors": monitors,
            "black_box": self._machines.archive.counts,
            "outbox": self._uplink.outbox.counts(),
            "clock": {"synchronised": self._clock.synchronised, "steps": self._clock.steps},
            "reloads": self._reloads,
            "commands_dropped": self._uplink.publisher.commands.dropped,
        }
        self._uplink.publish_present(status_topic(self._config.node.id), status)

    def _shut_down(self) -> None:
        self._notifier.send("STOPPING=1")
        for source in self._machines.sources.values():
            source.stop()
        deadline = time.monotonic() + _DRAIN_S
        while self._machines.take_turns() and time.monotonic() < deadline:
            pass
        self._machines.finish(time.monotonic())
        self._publish_status(online=False)
        self._uplink.hang_up()
        self._machines.save(whole=True)
        self._uplink.store.close(_LAST_SAVE_S)
        self._machines.archive.close(_LAST_SAVE_S / 2)
        log.info("stopped")


def _load_kernels(config: Config) -> None:
    if why_not := native.load().why_not:
        log.warning(
            "using just-in-time kernels, which take 100 MiB more, since %s; run `edge compile`", why_not
        )
    for pipeline in config.pipelines.values():
        settings = pipeline.settings
        later = (
            (*MONITORS[settings.kind].kernels, *settings.make_features().kernels) if settings.learns else ()
        )
        for kernel in (*pipeline.kernels, *later):
            kernel.load()
