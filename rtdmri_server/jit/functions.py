"""Elementary functions of `Lanes`, accurate to a few float32 roundings."""

import math

from rtdmri_server.jit.compile import helper
from rtdmri_server.jit.lanes import Lanes, exponent, floor, from_bits, maximum, minimum

_LN2 = math.log(2)
_BIAS, _MANTISSA = 127, 2**23


@helper
def clamp(x: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """NaN becomes `low`."""
    return minimum(maximum(x, low), high)


@helper
def exp(x: Lanes) -> Lanes:
    """The argument is held within ±40, so products of two results are never subnormal."""
    x = clamp(x, -40.0, 40.0)
    power = floor(x * (1 / _LN2) + 0.5)
    r = x - power * _LN2
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return series * from_bits((power + _BIAS) * _MANTISSA)


@helper
def log(x: Lanes) -> Lanes:
    """Of a positive, normal number."""
    biased = exponent(x * math.sqrt(2))
    mantissa = x * from_bits((2 * _BIAS - biased) * _MANTISSA)
    t = (mantissa - 1) / (mantissa + 1)
    u = t * t
    return (biased - _BIAS) * _LN2 + t * (2 + u * (2 / 3 + u * (2 / 5 + u * (2 / 7 + u * (2 / 9)))))
