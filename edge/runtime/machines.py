"""The daemon's sources and assets: starting them, giving them turns, changing them for a new config, saving them."""

import functools
import heapq
import itertools
import logging
import math
import threading
import time

from edge.config import Config
from edge.daemon.blackbox import Archive
from edge.engine.pipeline import Pipeline
from edge.errors import EdgeError
from edge.monitors.base import EACH
from edge.mqtt.messages import asset_topic
from edge.runtime.asset import Asset
from edge.runtime.learning import Learning
from edge.runtime.resume import resume
from edge.runtime.uplink import Uplink
from edge.runtime.watch import Watch
from edge.sources import SOURCES, Context, Source
from edge.store.models import state_key

log = logging.getLogger(__name__)

MOST_FORECASTS_A_SECOND = 50  # on a gateway, since one costs many times what a reading does
MOST_STATES_TO_A_SAVE = 20  # the rest wait their turn, so that a gateway does not wear out its disk

_GATEWAY_SUMMARY_S = 5.0
_TURN_S = 0.05  # for one source's backlog, before the others have theirs
_LONGEST_SLEEP_S = 5.0  # of an asset; it also bounds how long an outdated appointment stays in the heap


class Machines:
    def __init__(self, config: Config, uplink: Uplink, ready: threading.Event) -> None:
        self.sources: dict[str, Source] = {}
        self.watches: dict[str, Watch] = {}  # by key, the least recently saved first
        self.learning = Learning(ready)
        self.archive = Archive(config.state_dir / "blackbox", config.node.black_box_bytes)
        self._config = config
        self._uplink = uplink
        self._ready = ready
        self._recipes: dict[str, object] = {}  # what each source was made from
        self._assets: dict[str, Asset] = {}
        self._readers: dict[tuple[str, str], list[Asset]] = {}  # by source, and the asset that it names
        self._appointments: list[tuple[float, str]] = []  # a heap

    def open_sources(self, config: Config) -> None:
        """A source whose settings and channels are as they were is left running."""
        recipes: dict[str, object] = {}
        for name, settings in config.sources.items():
            if wanted := config.wanted(name):
                broker = config.mqtt if settings.kind == "mqtt" else None
                shape = wanted, config.codes(name), config.windows(name), bool(config.for_each(name))
                recipes[name] = settings, shape, broker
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
                self._known_assets(config, name) if config.for_each(name) else None,
            )
            self.sources[name] = SOURCES[config.sources[name].kind](name, config.sources[name], context)
            self.sources[name].start()
        self._recipes = recipes

    def open_monitors(self, config: Config) -> None:
        now, before, old_assets = time.monotonic(), self.watches, self._assets
        fleets = {
            source: self._known_assets(config, source) for source in self.sources if config.for_each(source)
        }
        self._config, self.archive.most_bytes = config, config.node.black_box_bytes
        self.watches, self._assets, self._readers, self._appointments = {}, {}, {}, []
        for name, pipeline in config.pipelines.items():
            if (asset := str(pipeline.settings.asset)) != EACH:
                self._open(name, asset, pipeline, before.get(name))
        for source, assets in fleets.items():
            for asset in assets:
                self._open_each(source, asset, before)
        gone = [
            old
            for key, old in before.items()
            if key not in self.watches or self.watches[key].topic != old.topic
        ]
        for watch in gone:
            watch.reporter.say_stale(now)  # its retained message will never be replaced
            self._close(watch, "is no longer in the config", now)
        for name, old in old_assets.items():
            if name not in self._assets:
                old.sum_up(now)
                self._uplink.retire(name)
        for name in self._assets:
            self._introduce(name)

    def take_turns(self) -> bool:
        """Feed each source's waiting blocks to its monitors. True if any are left."""
        busy = False
        for name, source in self.sources.items():
            began = now = time.monotonic()
            while now - began < _TURN_S and (block := source.take()) is not None:
                if block.asset and (name, block.asset) not in self._readers:
                    self._open_each(name, block.asset, {})
                    self._introduce(block.asset)
                for asset in self._readers[name, block.asset]:
                    asset.feed(name, block, now)
                    self._tick(asset, now)
                now = time.monotonic()
            busy |= now - began >= _TURN_S
        return busy

    def tick(self, now: float) -> float:
        """Give a turn to each asset that has something due. Returns when the next one has."""
        heap = self._appointments
        while heap and heap[0][0] <= now:
            due, name = heapq.heappop(heap)
            if name in self._assets and self._assets[name].scheduled == due:
                self._assets[name].scheduled = math.inf
                self._tick(self._assets[name], now)
        return heap[0][0] if heap else math.inf

    def pace_forecasts(self) -> None:
        watches = [
            w for w in self.watches.values() if w.key != w.name and w.pipeline.monitor.topic == "prognosis"
        ]
        for watch in watches if (every_s := self._config.mqtt.publish_every_s) else ():
            watch.reporter.every_s = max(every_s, len(watches) / MOST_FORECASTS_A_SECOND)

    def learn(self, now: float) -> None:
        if self._config.learns and (watch := self.learning.poll(self._config, self.watches.values(), now)):
            watch.reporter.commanded(now, announce=False)
            self._introduce(watch.asset)
            if watch.key == watch.name:
                self._config.pipelines[watch.name] = watch.pipeline  # which frees the baseline

    def carry_out(self, command: str, watch: Watch, now: float) -> None:
        """What follows from a command that has been accepted."""
        if command == "forget":
            self._forget(watch, now)
            return
        if command == "learn":
            watch.use(watch.pipeline.for_learning(self._config.share(watch.name)))
        watch.reporter.commanded(now, announce=command != "label")
        if command != "label":
            self.learning.forget(watch.key)
            watch.clear(f"Monitor {watch.name} was told to {command}", now)
        self._tick(self._assets[watch.asset], now)
        self._uplink.store.save({watch.key: watch.state(whole=False)})

    def save(self, whole: bool) -> None:
        """Unless `whole`, without the large arrays that a monitor can work out again, and only some monitors."""
        due = (w for w in self.watches.values() if w.reporter.unsaved or (whole and w.reporter.ever_fed))
        chosen = list(itertools.islice(due, None if whole else MOST_STATES_TO_A_SAVE))
        for watch in chosen:
            self.watches[watch.key] = self.watches.pop(watch.key)
        whole &= len(chosen) <= MOST_STATES_TO_A_SAVE
        self._uplink.store.save({watch.key: watch.state(whole) for watch in chosen})

    def finish(self, now: float) -> None:
        """Send and save what was waiting its turn."""
        self.learning.stop()
        for watch in self.watches.values():
            watch.reporter.flush(now)
            watch.box.finish()
        for asset in self._assets.values():
            if any(watch.fresh for watch in asset.watches):
                asset.sum_up(now)

    def _tick(self, asset: Asset, now: float) -> None:
        due = min(max(asset.tick(now), now + 0.001), now + _LONGEST_SLEEP_S)
        if due < asset.scheduled:
            asset.scheduled = due
            heapq.heappush(self._appointments, (due, asset.watches[0].asset))

    def _known_assets(self, config: Config, source: str) -> tuple[str, ...]:
        """Those that have been heard from before, so that they are reported even if they stay silent."""
        names, keys = config.for_each(source), {*self._uplink.store.keys, *self.watches}
        parts = (key.partition(EACH) for key in keys if "#" not in key and "/" not in key)
        found = {asset for name, _, asset in parts if asset and name in names}
        return tuple(sorted(found)[: config.sources[source].most_assets])

    def _open_each(self, source: str, asset: str, before: dict[str, Watch]) -> None:
        self._readers[source, asset] = []
        for name in self._config.for_each(source):
            settings = self._config.pipelines[name].settings
            try:
                pipeline = self._config.models.pipeline(name, settings, asset, self._config.share(name))
            except EdgeError as error:
                self._uplink.store.note_loss(f"{asset} is not monitored by {name}: {error}")
                continue
            self._open(name, asset, pipeline, before.get(state_key(name, settings, asset)))

    def _open(self, name: str, asset: str, pipeline: Pipeline, old: Watch | None) -> None:
        config = self._config
        watch = Watch(config, name, asset, pipeline, self._uplink, self.archive)
        self.watches[watch.key] = watch
        if (
            resume(watch, old, self._uplink.store, config.share(name))
            and self._uplink.outbox.stored
            and not old
        ):
            watch.reporter.say_stale(time.monotonic())  # the broker's last word is older than the backlog
        if asset not in self._assets:
            publish = functools.partial(
                self._uplink.publish_present, asset_topic(config.node.id, asset, "summary")
            )
            self._assets[asset] = Asset(
                publish, max(config.mqtt.publish_every_s, _GATEWAY_SUMMARY_S * config.is_gateway)
            )
        self._assets[asset].add(watch)
        readers = self._readers.setdefault((watch.source, asset if watch.key != name else ""), [])
        if self._assets[asset] not in readers:
            readers.append(self._assets[asset])

    def _introduce(self, name: str) -> None:
        if (asset := self._assets.get(name)) is not None:
            samples = {watch.topic: lambda w=watch: w.pipeline.result().fields() for watch in asset.watches}
            self._uplink.introduce(
                name, samples | {asset_topic(self._config.node.id, name, "summary"): asset.summary}
            )
            self._tick(asset, time.monotonic())

    def _close(self, watch: Watch, why: str, now: float) -> None:
        watch.clear(f"Monitor {watch.name} {why}", now)
        watch.box.finish()
        self.learning.forget(watch.key)
        self._uplink.outbox.forget(watch.topic)

    def _forget(self, told: Watch, now: float) -> None:
        """The machine is gone, with all the monitors that its source made for it."""
        name, asset = told.asset, self._assets[told.asset]
        for watch in [watch for watch in asset.watches if watch.source == told.source]:
            self._close(watch, "was told to forget this asset", now)
            self._uplink.erase(watch.topic)
            self._uplink.store.save({watch.key: []})
            asset.watches.remove(self.watches.pop(watch.key))
        del self._readers[told.source, name]
        self.sources[told.source].forget(name)
        if asset.watches:
            asset.sum_up(now)
        else:
            del self._assets[name]
            self._uplink.erase(asset_topic(self._config.node.id, name, "summary"))
            self._uplink.retire(name)
