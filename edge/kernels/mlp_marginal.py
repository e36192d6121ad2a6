"""A Rao-Blackwellised particle filter over a perceptron's weights.

A particle is a hidden layer and a rate of drift. Given those, each class's output weights (for a bias, the
inputs and the hidden units) are kept as a Gaussian, by matching moments under a probit likelihood.

layers: (particles, units, 1 + inputs). means: (particles, classes, f). covariances: (particles, classes, f, f).
"""

import math

from edge.kernels.fastmath import exp
from edge.kernels.jit import helper, kernel
from edge.samples import Floats

# Rows of `traits`, which has a column for each particle.
DRIFT = 0  # the share of the way back to the prior covariance, at each label
LINEAR_VARIANCE = 1  # prior variance of the bias and of each input's weight
HIDDEN_VARIANCE = 2  # of each hidden unit's
LOG_WEIGHT = 3
TRAIT_ROWS = 4

_WRONG_LABELS = 0.002  # share of labels taken to be mistakes
_MEMORY = 0.98  # of a particle's past record, at each label


@helper
def _basis(layer: Floats, inputs: Floats, basis: Floats) -> None:
    basis[0] = 1.0
    for k in range(len(inputs)):
        basis[1 + k] = inputs[k]
    for unit in range(layer.shape[0]):
        total = 0.0
        for k in range(layer.shape[1]):
            total += layer[unit, k] * basis[k]
        basis[1 + len(inputs) + unit] = 2.0 / (1.0 + exp(-total)) - 1.0


@helper
def _score(mean: Floats, covariance: Floats, basis: Floats, spread: Floats) -> tuple[float, float]:
    """Mean and variance of one class's score. `spread` receives covariance @ basis."""
    score = variance = 0.0
    for i in range(len(basis)):
        total = 0.0
        for j in range(len(basis)):
            total += covariance[i, j] * basis[j]
        spread[i] = total
        score += mean[i] * basis[i]
        variance += total * basis[i]
    return score, max(variance, 0.0)


@helper
def _beats(margin: float, variance: float) -> float:
    return _WRONG_LABELS + (0.5 - _WRONG_LABELS) * math.erfc(-margin / math.sqrt(2.0 * (1.0 + variance)))


@kernel("void(A3, A3, A4, M, V, M, M, M, V)")
def marginal_classify(
    layers: Floats,
    means: Floats,
    covariances: Floats,
    traits: Floats,
    inputs: Floats,
    work: Floats,
    scores: Floats,
    chances: Floats,
    p: Floats,
) -> None:
    """Fill `chances`, (particles, classes), and their weighted mean `p`. work: (3, f). scores: (2, classes)."""
    classes = len(p)
    total = 0.0
    for c in range(classes):
        p[c] = 0.0
    for i in range(layers.shape[0]):
        _basis(layers[i], inputs, work[0])
        for c in range(classes):
            scores[0, c], scores[1, c] = _score(means[i, c], covariances[i, c], work[0], work[1])
        sum_ = 0.0
        for c in range(classes):
            chances[i, c] = 1.0
            for rival in range(classes):
                if rival != c:
                    chances[i, c] *= _beats(scores[0, c] - scores[0, rival], scores[1, c] + scores[1, rival])
            sum_ += chances[i, c]
        weight = math.exp(traits[LOG_WEIGHT, i])
        total += weight
        for c in range(classes):
            chances[i, c] /= sum_
            p[c] += weight * chances[i, c]
    for c in range(classes):
        p[c] /= total


@helper
def _shift(mean: Floats, covariance: Floats, spread: Floats, pull: float, shrink: float) -> None:
    for i in range(len(mean)):
        mean[i] += pull * spread[i]
        for j in range(len(mean)):
            covariance[i, j] -= shrink * spread[i] * spread[j]


@kernel("void(A3, A3, A4, M, V, i8, M, M)")
def marginal_learn(
    layers: Floats,
    means: Floats,
    covariances: Floats,
    traits: Floats,
    inputs: Floats,
    label: int,
    work: Floats,
    chances: Floats,
) -> None:
    """Reweigh by the `chances` that `marginal_classify` gave these inputs, and learn that `label` won."""
    basis, own, other = work[0], work[1], work[2]
    top = -math.inf
    for i in range(layers.shape[0]):
        traits[LOG_WEIGHT, i] = _MEMORY * traits[LOG_WEIGHT, i] + math.log(chances[i, label])
        top = max(top, traits[LOG_WEIGHT, i])
        _basis(layers[i], inputs, basis)
        for rival in range(means.shape[1]):
            if rival == label:
                continue
            score, variance = _score(means[i, label], covariances[i, label], basis, own)
            rival_score, rival_variance = _score(means[i, rival], covariances[i, rival], basis, other)
            sd = math.sqrt(1.0 + variance + rival_variance)
            z = (score - rival_score) / sd
            # Moments of the plain probit: a surprise is far more often drift than a wrong label.
            pull = (
                -z
                if z < -20.0
                else math.sqrt(2.0 / math.pi) * math.exp(-0.5 * z * z) / math.erfc(-z / math.sqrt(2.0))
            )
            shrink = min(pull * (pull + z), 1.0) / (sd * sd)
            _shift(means[i, label], covariances[i, label], own, pull / sd, shrink)
            _shift(means[i, rival], covariances[i, rival], other, -pull / sd, shrink)
        drift = traits[DRIFT, i]
        for c in range(means.shape[1]):
            for row in range(len(basis)):
                for column in range(len(basis)):
                    covariances[i, c, row, column] *= 1.0 - drift
                prior = traits[LINEAR_VARIANCE if row <= len(inputs) else HIDDEN_VARIANCE, i]
                covariances[i, c, row, row] += drift * prior
    for i in range(layers.shape[0]):
        traits[LOG_WEIGHT, i] -= top
