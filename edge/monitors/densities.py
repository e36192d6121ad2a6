"""What each of a `states` monitor's known states looks like: the model's mixtures, and modes that people add."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from edge.errors import EdgeError
from edge.modelfile import Model
from edge.monitors.lessons import fault_variety
from edge.samples import Floats, Ints


@dataclass(frozen=True, eq=False)
class Densities:
    """The arrays are those that `hmm_filter` takes. State 0 is normal."""

    labels: tuple[str, ...]
    levels: tuple[float, ...]  # for each state, the log density below which "unknown" is likelier
    means: Floats
    factors: Floats
    peaks: Floats
    owners: Ints
    anchors: Floats
    usual: Floats  # the covariance within a normal mode, as trained

    @classmethod
    def read(cls, model: Model, size: int, levels: list[float]) -> Self:
        means = model.array("means", None, size)
        modes = len(means)
        factors, weights = model.array("factors", modes, size, size), model.array("weights", modes)
        owners = model.array("owners", modes).astype(np.int64)
        if (
            set(owners) != set(range(len(model.labels)))
            or min(np.diagonal(factors, axis1=1, axis2=2).min(), weights.min()) <= 0
            or (np.diff(owners) < 0).any()
        ):
            raise EdgeError("the model's densities do not match its states; train it again")
        normal, anchors = owners == 0, np.ones((2, modes, size))
        anchors[:, normal] = model.array("anchors", 2, int(normal.sum()), size)
        usual = np.einsum("m,mik,mjk->ij", weights * normal, factors, factors)
        peaks = np.log(weights) + _peak(factors)
        return cls(tuple(model.labels), tuple(levels), means, factors, peaks, owners, anchors, usual)

    @functools.cached_property
    def top(self) -> float:
        """The highest log density of normal."""
        return float(self.peaks[self.owners == 0].max())

    def with_mode(self, label: str, vectors: Floats) -> Self:
        """It reaches as many standard deviations as normal does, and the other modes stay just as they were."""
        mean = vectors.mean(axis=0)
        scatter = (vectors - mean).T @ (vectors - mean) / len(vectors)
        # A few vectors cannot show how the features go together, nor all of their scatter.
        trust = len(vectors) / (len(vectors) + len(mean))
        covariance = self.usual + trust * scatter + (1 - trust) * np.diag(np.diag(scatter))
        labels = self.labels if label in self.labels else (*self.labels, label)
        state, levels = labels.index(label), self.levels
        if state:
            shifts = mean - self.means[self.owners == 0]
            nearest = (shifts**2 / np.diag(self.usual)).sum(axis=1).argmin()
            covariance = fault_variety(shifts[nearest], covariance)
        factor = np.linalg.cholesky(covariance)
        reach = self.top - levels[0]
        if state == len(levels):
            levels = (*levels, float(_peak(factor)) - reach)
        place = int((self.owners <= state).sum())
        return replace(
            self,
            labels=labels,
            levels=levels,
            means=np.insert(self.means, place, mean, axis=0),
            factors=np.insert(self.factors, place, factor, axis=0),
            peaks=np.insert(self.peaks, place, levels[state] + reach),
            owners=np.insert(self.owners, place, state),
            anchors=np.insert(self.anchors, place, [mean, np.ones(len(mean))], axis=1).copy(),
        )


def _peak(factors: Floats) -> Floats:
    """The log density of each Gaussian at its mean."""
    diagonals = np.diagonal(factors, axis1=-2, axis2=-1)
    return np.asarray(-np.log(diagonals).sum(axis=-1) - factors.shape[-1] / 2 * math.log(2 * math.pi))
