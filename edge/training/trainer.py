"""Gathers feature vectors from a dataset, and hands them to the trainer for the monitor's kind."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from edge.analysis.dataset import Piece, is_healthy
from edge.errors import EdgeError
from edge.features import Features, Observations
from edge.features.pca import Pca, PcaSettings
from edge.modelfile import Model
from edge.monitors import MonitorSettings
from edge.monitors.base import NORMAL
from edge.runtime.pipeline import FrontEnd
from edge.training.classifier import train_classifier
from edge.training.degradation import train_degradation
from edge.training.examples import Example, Trained
from edge.training.pca import fit_pca
from edge.training.sensors import train_sensors
from edge.training.states import train_states
from edge.training.trajectories import train_trajectories

TRAINERS: dict[str, Callable[[Any, Features, list[Example]], Trained]] = {
    "states": train_states,
    "classifier": train_classifier,
    "sensors": train_sensors,
    "trajectories": train_trajectories,
    "degradation": train_degradation,
}


def train(
    settings: MonitorSettings, files: Iterable[Iterable[Piece]], normal: tuple[str, ...] = ()
) -> Trained:
    """`normal` lists the labels that mean healthy, beside "normal" and none at all."""
    examples = [example for pieces in files for example in _examples(settings, pieces, normal)]
    activity = np.concatenate([example.seen.activity for example in examples])
    for name, column in zip(settings.channels, activity.T, strict=True):
        if len(column) and np.isnan(column).all():
            raise EdgeError(f"channel {name} has no usable readings in these files; mend it, or leave it out")
    features = settings.make_features()
    if not isinstance(features, Pca):
        return TRAINERS[settings.kind](settings, features, examples)

    assert isinstance(settings.features, PcaSettings)
    running = [example.seen.values[~settings.stopped(example.seen)] for example in examples]
    arrays, note = fit_pca(settings.features, np.concatenate(running))
    features.load(Model({}, arrays))
    for example in examples:
        example.seen.values = features.reduce(example.seen.values)
    trained = TRAINERS[settings.kind](settings, features, examples)
    trained.model.arrays.update(arrays)
    return Trained(trained.model, [note, *trained.notes])


def _examples(settings: MonitorSettings, pieces: Iterable[Piece], normal: tuple[str, ...]) -> list[Example]:
    runs: dict[str, tuple[FrontEnd, list[Observations], list[str]]] = {}
    for piece in pieces:
        label = (
            NORMAL if settings.kind == "states" and is_healthy(piece.label, normal) else piece.label or NORMAL
        )
        if piece.run not in runs:
            features = settings.make_features()
            runs[piece.run] = (
                FrontEnd(settings, features.inner if isinstance(features, Pca) else features),
                [],
                [],
            )
        front, parts, labels = runs[piece.run]
        if settings.label_codes and not piece.label and labels:
            label = labels[-1]  # a classifier's labels may be few and far between
        if labels and label != labels[-1]:  # a window must show one condition only
            front.features.cut()
        parts.append(front.observe(piece.block))
        labels.append(label)
    return [
        Example(
            run, Observations.join(parts), np.repeat(np.array(labels, dtype=object), [len(p) for p in parts])
        )
        for run, (_, parts, labels) in runs.items()
    ]
