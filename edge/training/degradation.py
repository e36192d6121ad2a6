"""Priors for `degradation`: the growth laws that fitted earlier runs."""

import math

import msgspec
import numpy as np

from edge.errors import EdgeError
from edge.features import Features, Observations
from edge.kernels import wear_history as past
from edge.kernels import wear_prior as law
from edge.modelfile import Model
from edge.monitors.degradation import Degradation, DegradationSettings, rescale_fleet
from edge.monitors.wear_filters import MarginalFilter
from edge.samples import Floats
from edge.training.examples import Example, Trained, usage

FEWEST_READINGS = 5
_FLEET_ROWS = 1024
_MENDED = 0.5  # a level back below this, within one life, shows that the failure was a glitch
# Lives are taken to differ by this much in the logarithm, with the weight of two runs, until more are seen.
_USUAL_STRETCH, _USUAL_WEIGHT = 0.3, 2


def train_degradation(settings: DegradationSettings, features: Features, examples: list[Example]) -> Trained:
    fitting = msgspec.structs.replace(settings, likelihood="marginal")
    lives = [life for example in examples for life in _lives(fitting, features, example.seen)]
    long_enough = [life for life in lives if life.filter.readings >= FEWEST_READINGS]
    if not long_enough:
        most = max((life.filter.readings for life in lives), default=0)
        raise EdgeError(
            f"too little data: the longest run has {most} usable readings, and at least {FEWEST_READINGS} "
            "at rising times are needed"
        )
    laws = [(life, found) for life in long_enough if len(found := _growth_laws(life))]
    if not laws:
        raise EdgeError(f"no run moves toward the limit of {settings.limit:g}; check `limit` and `direction`")
    if len({life.span > 0 for life, _ in laws}) > 1:
        raise EdgeError(
            f"some runs start above the limit of {settings.limit:g} and some below; set `direction`"
        )

    log_lives = np.log([_life(life) for life, _ in laws])
    scatter = _USUAL_WEIGHT * _USUAL_STRETCH**2 + len(laws) * log_lives.var()
    stretch = math.sqrt(scatter / (_USUAL_WEIGHT + len(laws) - 1))
    each = max(_FLEET_ROWS // len(laws), 1)
    fleet = np.concatenate([found[np.linspace(0, len(found) - 1, each).astype(int)] for _, found in laws])
    typical = math.exp(log_lives.mean())
    arrays = {"fleet": fleet, "summary": np.array([typical, stretch, math.copysign(1, laws[0][0].span)])}
    unit = settings.life_unit
    used = sum(int(life.filter.readings) for life, _ in laws)
    notes = [
        usage(used, examples, settings, features, "incomplete, past the limit or in a run left out"),
        f"runs used: {len(laws)}; a typical life is {typical:.4g} {unit}",
    ]
    if len(laws) < len(lives):
        notes.append(f"runs left out as too short or not moving toward the limit: {len(lives) - len(laws)}")
    return Trained(Model(settings.fitted_with(), arrays), notes)


def _lives(settings: DegradationSettings, features: Features, seen: Observations) -> list[Degradation]:
    """A monitor as it stood at the end of each life in one run, which may hold renewals."""
    monitor = Degradation(settings, features, None)
    lives = []
    ended = None  # the present life as it was at its failure, or else at its latest refit
    failed = False
    done = 0
    while done < len(seen):
        before = monitor.snapshot()
        begun = monitor.lives
        done += monitor.step(seen[done:])[0]
        if monitor.lives > begun > 0:
            lives.append(ended if failed else before)
        elif monitor.lives < begun:  # a renewal has been taken back
            lives.pop()
        if monitor.lives != begun or monitor.filter.level < _MENDED:
            failed = False
        if not failed:
            ended, failed = monitor.snapshot(), monitor.filter.level >= 1
    monitors = []
    for snapshot in [*lives, ended]:
        if snapshot is not None:
            monitors.append(Degradation(settings, features, None))
            monitors[-1].restore(snapshot)
    return monitors


def _life(monitor: Degradation) -> float:
    """The run's length, extended at its own pace if it was stopped short of the limit."""
    ages, wears = monitor.filter.history[[past.AGE, past.WEAR], : monitor.filter.bins]
    return float(ages[-1] / np.clip((monitor.filter.level - wears[0]) / max(1 - wears[0], 1e-9), 0.05, 1))


def _growth_laws(monitor: Degradation) -> Floats:
    """The hypotheses that fit a whole run, each with the rates that fit it best, in the indicator's unit."""
    wear = monitor.filter
    assert isinstance(wear, MarginalFilter)
    wear.refit()
    ages, wears = wear.history[[past.AGE, past.WEAR], : wear.bins]
    laws = wear.hypotheses[: law.FLEET_COLUMNS].T
    laws = laws[laws[:, law.ONSET] < ages[-1]]
    if len(laws) < wear.hypotheses.shape[1] / 2:  # more likely flat than not
        return laws[:0]
    for row in laws:
        early = np.minimum(ages, row[law.ONSET]) - ages[0]
        late = np.maximum(ages - row[law.ONSET], 0)
        if row[law.GROWTH]:
            late = np.expm1(row[law.GROWTH] * late) / row[law.GROWTH]
        design = np.column_stack([np.ones_like(ages), early / ages[-1], late / late[-1]])
        rates = np.linalg.lstsq(design, wears, rcond=1e-6)[0][1:] / (ages[-1], late[-1])
        row[[law.EARLY_RATE, law.LATE_RATE]] = rates
        if row[law.ONSET] <= ages[0]:
            row[law.ONSET] = 0
    laws = laws[laws[:, law.LATE_RATE] > 0]
    return rescale_fleet(laws[np.argsort(laws[:, law.ONSET], kind="stable")], abs(monitor.span))
