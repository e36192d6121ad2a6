"""Gathers feature vectors from a dataset, and hands them to the trainer for the monitor's kind."""

from collections.abc import Callable
from typing import Any

from edge.analysis.dataset import Dataset
from edge.features import Features, Observations
from edge.monitors.states import NORMAL
from edge.runtime.pipeline import FrontEnd
from edge.training.degradation import train_degradation
from edge.training.examples import Example, Trained
from edge.training.states import train_states

TRAINERS: dict[str, Callable[[Any, Features, list[Example]], Trained]] = {
    "states": train_states,
    "degradation": train_degradation,
}


def train(dataset: Dataset, normal: tuple[str, ...] = ()) -> Trained:
    """`normal` lists the labels that mean healthy, beside "normal" and none at all."""
    settings = dataset.settings
    return TRAINERS[settings.kind](settings, FrontEnd(settings).features, _examples(dataset, normal))


def _examples(dataset: Dataset, normal: tuple[str, ...]) -> list[Example]:
    healthy = {name.casefold() for name in ("", NORMAL, *normal)}
    examples = []
    for pieces in dataset.files():
        fronts: dict[str, tuple[FrontEnd, str]] = {}
        parts: dict[tuple[str, str], list[Observations]] = {}
        for piece in pieces:
            label = NORMAL if (piece.label or "").casefold() in healthy else str(piece.label)
            front, before = fronts.get(piece.run) or (FrontEnd(dataset.settings), label)
            if label != before:  # a window must show one condition only
                front.features.cut()
            fronts[piece.run] = front, label
            parts.setdefault((piece.run, label), []).append(front.observe(piece.block))
        examples += [Example(run, label, Observations.join(seen)) for (run, label), seen in parts.items()]
    return examples
