"""Random numbers from state that the caller owns (SplitMix64), and resampling."""

import math

import numpy as np
from numpy.typing import NDArray

from edge.kernels.jit import helper, inlined
from edge.samples import Floats, Ints

Rng = NDArray[np.uint64]  # shape (1,)


@inlined
def uniform(rng: Rng) -> float:
    """Strictly between 0 and 1."""
    rng[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = rng[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return (float(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def normal_pair(rng: Rng) -> tuple[float, float]:
    """Two independent standard normals, by Marsaglia's polar method."""
    while True:
        a = 2.0 * uniform(rng) - 1.0
        b = 2.0 * uniform(rng) - 1.0
        square = a * a + b * b
        if square < 1.0:
            scale = math.sqrt(-2.0 * math.log(square) / square)
            return a * scale, b * scale


@helper
def epanechnikov_pair(rng: Rng) -> tuple[float, float]:
    """A point of the unit disc with density proportional to 1 - r^2. Each axis has variance 1/6."""
    while True:
        a = 2.0 * uniform(rng) - 1.0
        b = 2.0 * uniform(rng) - 1.0
        if uniform(rng) < 1.0 - a * a - b * b:
            return a, b


@helper
def normalise(log_weights: Floats, power: float, weights: Floats) -> float:
    """Fill `weights` with exp(power * log_weights), summing to one. Returns the effective sample size."""
    top = -math.inf
    for i in range(len(weights)):
        top = max(top, log_weights[i])
    total = 0.0
    squares = 0.0
    for i in range(len(weights)):
        weights[i] = math.exp(power * (log_weights[i] - top))
        total += weights[i]
        squares += weights[i] * weights[i]
    for i in range(len(weights)):
        weights[i] /= total
    return total * total / squares


@helper
def systematic(weights: Floats, rng: Rng, parents: Ints) -> None:
    """Choose each particle's parent with one draw and evenly spaced pointers."""
    offset = uniform(rng)
    parent = 0
    reached = weights[0]
    for i in range(len(parents)):
        while reached < (i + offset) / len(parents) and parent < len(weights) - 1:
            parent += 1
            reached += weights[parent]
        parents[i] = parent


@helper
def inherit(rows: Floats, parents: Ints, scratch: Floats) -> None:
    """Give each particle (a column of `rows`) its parent's values."""
    for row in range(rows.shape[0]):
        for i in range(len(parents)):
            scratch[i] = rows[row, parents[i]]
        for i in range(len(parents)):
            rows[row, i] = scratch[i]
