"""What a trainer is given and what it hands back."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge.features import Observations
from edge.modelfile import Model


@dataclass(frozen=True, eq=False)
class Example:
    """The feature vectors of one machine, in the order that they were recorded."""

    run: str
    seen: Observations
    labels: NDArray[np.object_]  # of each vector; "normal" where the user gave none


@dataclass(frozen=True, eq=False)
class Trained:
    model: Model
    notes: list[str]  # what the user should know, in plain sentences
