"""The daemon's sources: starting and stopping them, and giving each a fair turn."""

import logging
import threading
import time
from collections.abc import Callable, Iterator

from edge.config import Config
from edge.engine.seconds import by_seconds
from edge.samples import Block
from edge.sources import SOURCES, Context, Source

log = logging.getLogger(__name__)

_TURN_S = 0.05  # for one source's backlog, before the others have theirs


class Inputs:
    def __init__(self, ready: threading.Event) -> None:
        self.sources: dict[str, Source] = {}
        self._ready = ready
        self._recipes: dict[str, object] = {}  # what each source was made from
        self._unfinished: dict[str, Iterator[Block]] = {}  # the rest of a block that outlasted its turn

    def open(self, config: Config, known_assets: Callable[[str], list[str]]) -> None:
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
            source = self.sources.pop(name)
            if name in recipes:
                source.stop()
            else:
                source.retire()
            self._unfinished.pop(name, None)
        for name in recipes.keys() - self.sources.keys():
            settings = config.sources[name]
            assets = tuple(known_assets(name)[: settings.most_assets]) if config.for_each(name) else None
            wanted, codes, windows = config.wanted(name), config.codes(name), config.windows(name)
            context = Context(config.node.id, config.mqtt, wanted, self._ready, codes, windows, assets)
            for key, why in settings.idle_keys(assets is not None).items():
                log.warning("sources.%s.%s has no effect: %s", name, key, why)
            self.sources[name] = SOURCES[settings.kind](name, settings, context)
            self.sources[name].start()
        self._recipes = recipes

    def take_turns(self, feed: Callable[[str, Block, float, bool], None]) -> bool:
        """`feed` gets the source's name, a second's readings, the time, and if they have just arrived.

        Returns whether any are left.
        """
        busy = False
        for name, source in self.sources.items():
            began = now = time.monotonic()
            while now - began < _TURN_S:
                part = next(self._unfinished[name], None) if name in self._unfinished else None
                if arrives := part is None:
                    if (block := source.take()) is None:
                        self._unfinished.pop(name, None)
                        break
                    self._unfinished[name] = by_seconds(block)
                    part = next(self._unfinished[name])
                assert part is not None
                feed(name, part, now, arrives)
                now = time.monotonic()
            busy |= now - began >= _TURN_S
        return busy

    def stop(self) -> None:
        for source in self.sources.values():
            source.stop()
