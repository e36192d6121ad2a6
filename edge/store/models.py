"""Finds each monitor's model, whether it was trained or learnt, and checks that it fits the config."""

import json
import logging
import os
import re
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from edge.engine.pipeline import Pipeline
from edge.errors import EdgeError
from edge.features import FEATURES
from edge.modelfile import Model, load_model
from edge.monitors import MONITORS, MonitorSettings
from edge.monitors.base import EACH

log = logging.getLogger(__name__)


def state_key(name: str, settings: MonitorSettings, asset: str | None) -> str:
    """What a monitor's files and state go by. No name can hold the sign that joins the two."""
    return f"{name}{EACH}{asset}" if settings.asset == EACH and asset not in (None, EACH) else name


def file_stem(name: str) -> str:
    """Safe on any file system, and different for different names."""
    safe = re.sub(r"[^\w.+-]", "_", name, flags=re.ASCII)
    return name if safe == name else f"{safe}-{zlib.crc32(name.encode()):08x}"


@dataclass(frozen=True)
class ModelFiles:
    config: Path
    state_dir: Path
    _loaded: dict[Path, tuple[int, Model]] = field(default_factory=dict)  # trained ones, which assets share

    def trained(self, name: str, settings: MonitorSettings) -> Path:
        """Where `edge train` writes."""
        return settings.model or self.config.parent / f"{name}.model"

    def learnt(self, name: str, settings: MonitorSettings, asset: str | None) -> Path:
        """Where the daemon writes: to `model` if that is given and it can, and else in its own folder."""
        if settings.model and settings.asset != EACH and os.access(settings.model.parent, os.W_OK):
            return settings.model
        return self._own(name, settings, asset)

    def in_use(self, name: str, settings: MonitorSettings, asset: str | None = None) -> Path:
        """The newer of the two."""
        trained, own = self.trained(name, settings), self._own(name, settings, asset)
        return own if modified_ns(own) > modified_ns(trained) else trained

    def pipeline(
        self, name: str, settings: MonitorSettings, asset: str | None, share: float = 0.0
    ) -> Pipeline:
        """With a `share` of the memory for baselines, a monitor that learns does so if it has no model."""
        path = self.in_use(name, settings, asset)
        place, retrain = f"{self.config}: monitors.{name}", f"`edge train {self.config} {name} FILE...`"
        may_learn = bool(share) and settings.learns
        if not os.path.lexists(path):
            if may_learn:
                return Pipeline(settings, learning=share)
            needed = MONITORS[settings.kind].needs_model or FEATURES[settings.features.kind].needs_model
            if settings.model is None and not needed:
                return Pipeline(settings)
            live = ", or let the daemon learn one" if settings.learns else ""
            if hasattr(settings, "learn") and not live:
                live = ', or set learn = "2h"'
            raise EdgeError(f"{place} has no model yet: {path} does not exist; make it with {retrain}{live}")
        trained = path == self.trained(name, settings)
        try:
            model = self._shared(path) if trained else load_model(path)
            afresh = "; or delete the model to learn afresh" if settings.learns and trained else ""
            _check_fit(model, settings, place, path, f"change it back or run {retrain}{afresh}")
            try:
                return Pipeline(settings, model)
            except EdgeError as error:
                raise EdgeError(f"{path}: {error}") from None
        except EdgeError as error:
            if trained or not may_learn:
                raise
            log.warning("monitor %s learns afresh, since its learnt model is of no use: %s", name, error)
            return Pipeline(settings, learning=share)

    def _own(self, name: str, settings: MonitorSettings, asset: str | None) -> Path:
        return self.state_dir / "models" / f"{file_stem(state_key(name, settings, asset))}.model"

    def _shared(self, path: Path) -> Model:
        if self._loaded.get(path, (None,))[0] != (modified := modified_ns(path)):
            self._loaded[path] = modified, load_model(path)
        return self._loaded[path][1]


def modified_ns(path: Path) -> int:
    """-1 if it cannot be found."""
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return -1


def _check_fit(model: Model, settings: MonitorSettings, place: str, path: Path, advice: str) -> None:
    for key, value in settings.fitted_with().items():
        if model.fitted_with.get(key) != value:
            now, then = (
                json.dumps(v, default=repr, ensure_ascii=False) for v in (value, model.fitted_with.get(key))
            )
            raise EdgeError(f"{place}.{key} is {now}, but {path} was trained with {then}; {advice}")
