"""Lets a monitor go on from its running self or its saved state, if that belongs to the same model and settings."""

import logging
import time

from edge.engine.pipeline import Pipeline
from edge.engine.state import StateError, belongs_to, unpack_state
from edge.monitors.baseline import Baseline
from edge.runtime.watch import ALARM_KEY, Watch
from edge.store.store import Store

log = logging.getLogger(__name__)


def resume(watch: Watch, old: Watch | None, store: Store, share: float) -> bool:
    """`old` is the watch of that key under the last config. True if the state came from the store."""
    if old and old.topic == watch.topic:
        old.reporter.flush(time.monotonic())
        watch.succeed(old)
    elif alarm := store.state(watch.key + ALARM_KEY):
        try:
            watch.alarm.unpack(alarm, watch.asset)
        except ValueError as error:
            store.note_loss(f"the saved alarm of monitor {watch.key} was not restored: {error}")

    parts = store.state(watch.key)

    def continues(pipeline: Pipeline) -> bool:
        return (
            old.pipeline.fingerprint == pipeline.fingerprint
            if old
            else belongs_to(parts, pipeline.fingerprint)
        )

    pipeline = watch.pipeline
    if pipeline.settings.learns and not isinstance(pipeline.monitor, Baseline):
        learner = pipeline.for_learning(share)  # it may have been told to learn afresh
        watch.use(pipeline := learner if continues(learner) else pipeline)
    try:
        if old and continues(pipeline):
            pipeline.restore(old.pipeline.snapshot())
        elif parts:
            pipeline.monitor.resume(unpack_state(parts, pipeline.fingerprint))
            level = logging.INFO if watch.key == watch.name else logging.DEBUG  # a gateway has hundreds
            log.log(level, "monitor %s goes on from its saved state", watch.key)
            return True
    except (StateError, KeyError, ValueError) as error:
        pipeline.start_afresh()
        why = str(error) if isinstance(error, StateError) else "it does not have this monitor's shape"
        store.set_state_aside(watch.key, why, asked_for=old is not None)
    return False
