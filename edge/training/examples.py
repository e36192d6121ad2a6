"""What a trainer is given and what it hands back."""

from dataclasses import dataclass

from edge.features import Observations
from edge.modelfile import Model


@dataclass(frozen=True, eq=False)
class Example:
    """The feature vectors of one machine under one label, in the order that they were recorded."""

    run: str
    label: str  # "normal" where the user gave none
    seen: Observations


@dataclass(frozen=True, eq=False)
class Trained:
    model: Model
    notes: list[str]  # what the user should know, in plain sentences
