"""Elementary functions written out, because a loop that calls libm's cannot vectorise."""

import math

import numpy as np

from edge.kernels.jit import inlined
from edge.samples import Floats


@inlined
def exp(x: float) -> float:
    """Relative error under 1e-9. Beyond +-700 it saturates."""
    x = min(max(x, -700.0), 700.0)
    k = np.floor(x * (1.0 / math.log(2.0)) + 0.5)
    r = x - k * math.log(2.0)
    tail = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320))))
    series = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * tail)))
    # Adding 2^52 leaves the biased exponent in the low bits, from where it is shifted into place.
    bits = np.float64(k + (2.0**52 + 1023.0)).view(np.int64) << 52
    return series * float(np.int64(bits).view(np.float64))


@inlined
def largest(values: Floats) -> float:
    """Of values with no NaN. As integers in the floats' order, whose maximum vectorises where a float's cannot."""
    top = np.int64(-(2**63))
    for i in range(len(values)):
        bits = np.float64(values[i]).view(np.int64)
        top = max(top, bits ^ ((bits >> 63) & np.int64(2**63 - 1)))
    return float(np.int64(top ^ ((top >> 63) & np.int64(2**63 - 1))).view(np.float64))
