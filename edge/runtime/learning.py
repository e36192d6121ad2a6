"""Turns finished baselines into models, one at a time, in a child process: training needs 100 MiB of libraries."""

import logging
import os
import sys
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from edge.config import Config
from edge.errors import EdgeError
from edge.monitors.baseline import Baseline
from edge.runtime.watch import Watch
from edge.store.models import modified_ns

if TYPE_CHECKING:
    import subprocess

log = logging.getLogger(__name__)

_LONGEST_FIT_S = 3600.0
_RETRY_S = 60.0
_WARN_FOR_S = 86_400.0


class Request(msgspec.Struct):
    """The child's standard input. Its output is an Answer."""

    table: dict[str, Any]  # the monitor's, as in the config
    path: str
    arrays: list[tuple[tuple[int, ...], bytes]]  # values, activity and times, as float64


class Answer(msgspec.Struct):
    notes: list[str] = []
    warnings: list[str] = []
    error: str = ""
    needs_more: bool = False  # the data was at fault


@dataclass(eq=False)
class _Fit:
    key: str
    fingerprint: int
    path: Path
    process: "subprocess.Popen[bytes] | None" = None
    answer: Answer | None = None  # until the child has ended


class Learning:
    def __init__(self, ready: threading.Event) -> None:
        self._ready = ready
        self._fit: _Fit | None = None
        self._failed: dict[str, tuple[float, str]] = {}  # when to try again, and why
        self._warned: dict[str, tuple[float, list[str]]] = {}

    def problems(self, now: float) -> list[str]:
        failures = [f"monitor {key} could not learn: {why}" for key, (_, why) in self._failed.items()]
        recent = ((key, texts) for key, (until, texts) in self._warned.items() if now < until)
        return failures + [f"monitor {key}: {text}" for key, texts in recent for text in texts]

    def forget(self, key: str) -> None:
        """Its baseline is gone, or starts again."""
        self._failed.pop(key, None)
        self._warned.pop(key, None)
        if self._fit is not None and self._fit.key == key:
            self.stop()

    def stop(self) -> None:
        fit, self._fit = self._fit, None
        if fit is not None and fit.process is not None:
            fit.process.kill()

    def poll(self, config: Config, watches: Iterable[Watch], now: float) -> Watch | None:
        """Returns a watch that has just been given its model."""
        fit = self._fit
        if fit is not None and fit.answer is None:
            return None
        self._fit = None
        for watch in watches:
            baseline = watch.pipeline.monitor
            if not isinstance(baseline, Baseline) or baseline.progress < 1:
                continue
            if fit is None and now >= self._failed.get(watch.key, (now,))[0]:
                self._start(config, watch, baseline)
                return None
            if fit is not None and (watch.key, watch.pipeline.fingerprint) == (fit.key, fit.fingerprint):
                return self._finish(config, watch, baseline, fit, now)
        return None

    def _start(self, config: Config, watch: Watch, baseline: Baseline) -> None:
        import subprocess  # most starts of the daemon never need its memory

        settings, seen = watch.pipeline.settings, baseline.gathered()
        path = config.models.learnt(watch.name, settings, watch.asset)
        arrays = [(array.shape, array.tobytes()) for array in (seen.values, seen.activity, seen.times)]
        request = msgspec.msgpack.encode(Request(config.tables[watch.name], str(path), arrays))
        fit = self._fit = _Fit(watch.key, watch.pipeline.fingerprint, path)
        log.info("monitor %s has its baseline, and is fitting a model", watch.key)
        try:
            pipe = subprocess.PIPE
            command = [sys.executable, "-P", "-m", "edge.training.baseline"]
            fit.process = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
            )
        except OSError as error:
            fit.answer = Answer(error=f"training cannot be started: {error.strerror}")
            return
        threading.Thread(target=self._converse, args=(fit, request), name="learning", daemon=True).start()

    def _converse(self, fit: _Fit, request: bytes) -> None:
        import subprocess

        assert fit.process is not None
        try:
            out, err = fit.process.communicate(request, _LONGEST_FIT_S)
            fit.answer = msgspec.msgpack.decode(out, type=Answer)
        except subprocess.TimeoutExpired:
            fit.process.kill()
            fit.process.communicate()
            fit.answer = Answer(error="training took over an hour")
        except msgspec.DecodeError:
            last = err.decode(errors="replace").strip().rpartition("\n")[2][:200] or "is there enough memory?"
            fit.answer = Answer(error=f"training ended with code {fit.process.returncode}: {last}")
        self._ready.set()

    def _finish(
        self, config: Config, watch: Watch, baseline: Baseline, fit: _Fit, now: float
    ) -> Watch | None:
        assert fit.answer is not None
        error, settings = fit.answer.error, watch.pipeline.settings
        if not error:
            try:
                # The newer file is the one in use, and a board's clock may be behind.
                if (other := config.models.in_use(watch.name, settings, watch.asset)) != fit.path:
                    os.utime(fit.path, ns=(modified_ns(other) + 10**9,) * 2)
                watch.reporter.flush(now)
                watch.use(config.models.pipeline(watch.name, settings, watch.asset))
            except (EdgeError, OSError) as failure:
                error = str(failure)
        if error:
            log.error("monitor %s could not learn, and will try again: %s", watch.key, error)
            self._failed[watch.key] = now + _RETRY_S, error
            if fit.answer.needs_more:
                baseline.gather_more()
            return None
        self._failed.pop(watch.key, None)
        self._warned[watch.key] = now + _WARN_FOR_S, fit.answer.warnings
        for level, texts in ((logging.INFO, fit.answer.notes), (logging.WARNING, fit.answer.warnings)):
            for text in texts:
                log.log(level, "monitor %s: %s", watch.key, text)
        log.info("monitor %s has learnt, and wrote %s", watch.key, fit.path)
        return watch
