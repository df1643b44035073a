"""Elementary functions without branches or library calls, so that loops over them vectorise.

Each is within 2 ulp and treats NaN and infinities as libm does. Multiply-adds are fused
explicitly, so a value does not depend on whether a vector lane or a scalar tail computed it.
"""

import math

from sweepfarm._numerics.intrinsics import fma, from_bits, polynomial, select, shift_right, to_bits
from sweepfarm._numerics.jit import inline

# Chebyshev interpolants (mpmath.chebyfit), lowest power first, with z = r²:
#   _EXP   (e^r − 1 − r)/z           |r| ≤ ln(2)/2
#   _LOG   (2 atanh(r)/r − 2)/z      |r| ≤ 3 − 2√2
#   _SIN   (sin(r)/r − 1)/z          |r| ≤ π/4
#   _COS   (cos(r) − 1 + z/2)/z²     |r| ≤ π/4
#   _ATAN  (atan(r)/r − 1)/z         |r| ≤ 1/2
_EXP = (
    0.5, 0.1666666666666667, 0.04166666666666667, 0.008333333333326141, 0.0013888888888883752,
    0.00019841269874800493, 2.4801587325533363e-05, 2.7557255425746435e-06, 2.7557273661348637e-07,
    2.510520637395701e-08, 2.0914679376583935e-09,
)  # fmt: skip
_LOG = (
    0.666666666666667, 0.39999999999899505, 0.28571428625975487, 0.2222221113479508,
    0.18182889125261723, 0.15331721600556042, 0.14616449685043406,
)  # fmt: skip
_SIN = (
    -0.16666666666666666, 0.008333333333330948, -0.00019841269836758574, 2.755731610255244e-06,
    -2.5051131845003624e-08, 1.5918129294866608e-10,
)  # fmt: skip
_COS = (
    0.041666666666666664, -0.0013888888888887398, 2.480158729876569e-05, -2.7557317271729793e-07,
    2.08761462684032e-09, -1.1382632425521717e-11,
)  # fmt: skip
_ATAN = (
    -0.3333333333333333, 0.19999999999999488, -0.14285714285599188, 0.11111111100917376,
    -0.09090908620322523, 0.07692294712540285, -0.06666435677235948, 0.05879578429582425,
    -0.05240099507994713, 0.04628024868570153, -0.03806653672057366, 0.025006503566489507,
    -0.009215792047089858,
)  # fmt: skip

_LN2, _LN2_REST = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI, _HALF_PI_REST, _HALF_PI_LAST = (
    1.5707963267948966,
    6.123233995736766e-17,
    -1.4973849048591698e-33,
)
_LOG2_E = 1.0 / math.log(2.0)
# Adding this rounds to a whole number, and leaves that number in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = 0x4338000000000000
_ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_SMALLEST_NORMAL = 2.0**-1022


@inline
def clamp(x: float, low: float, high: float) -> float:
    """x limited to [low, high]. NaN stays NaN."""
    x = select(x < low, low, x)
    return select(x > high, high, x)


@inline
def _split_exp(x: float) -> tuple[int, float]:
    """n and p such that e^x = 2^n (1 + p)."""
    rounded = fma(x, _LOG2_E, _ROUNDER)
    n = rounded - _ROUNDER
    r = fma(n, -_LN2_REST, fma(n, -_LN2, x))
    return to_bits(rounded) - _ROUNDER_BITS, fma(r * r, polynomial(r, _EXP), r)


@inline
def exp(x: float) -> float:
    """e^x."""
    n, p = _split_exp(clamp(x, -746.0, 710.0))
    # 2^n in two factors, so that underflow is gradual.
    half = shift_right(n + 2046, 1)
    first = from_bits(half << 52)
    return fma(p, first, first) * from_bits((n + 2046 - half) << 52)


@inline
def expm1(x: float) -> float:
    """e^x − 1."""
    n, p = _split_exp(clamp(x, -40.0, 710.0))
    half_scale = from_bits((n + 1022) << 52)
    return select(n == 0, p, 2.0 * fma(half_scale, p, half_scale - 0.5))


@inline
def _scaled_log(x: float, power: float) -> float:
    """log(x·2^power) for a positive normal x."""
    biased = shift_right(to_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS), 52)
    f = from_bits(to_bits(x) - (biased << 52) + _ONE_BITS) - 1.0
    n = from_bits(biased + _ROUNDER_BITS) - (_ROUNDER + 1023.0) + power
    r = f / (2.0 + f)
    z = r * r
    # log(1 + f) = 2 atanh(r), and 2r = f − r·f keeps the leading term exact.
    return fma(n, _LN2, f + fma(r, fma(z, polynomial(z, _LOG), -f), n * _LN2_REST))


@inline
def log_positive(x: float) -> float:
    """`log` for an x known to be finite and at least 2.3e-308; it skips the special cases."""
    return _scaled_log(x, 0.0)


@inline
def log(x: float) -> float:
    """The natural logarithm."""
    subnormal = x < _SMALLEST_NORMAL
    value = _scaled_log(select(subnormal, x * 2.0**54, x), select(subnormal, -54.0, 0.0))
    value = select(x < math.inf, value, x)
    return select(x > 0.0, value, select(x == 0.0, -math.inf, math.nan))


@inline
def log1p(x: float) -> float:
    """log(1 + x)."""
    u = 1.0 + x
    value = select(u < math.inf, log_positive(u) + (x - (u - 1.0)) / u, u)
    return select(u > 0.0, value, select(u == 0.0, -math.inf, math.nan))


@inline
def sincos(x: float) -> tuple[float, float]:
    """(sin x, cos x). Beyond 1e15, where doubles no longer resolve a phase, it is (0, 1)."""
    x = select(abs(x) > 1e15, x * 0.0, x)
    rounded = fma(x, 1.0 / _HALF_PI, _ROUNDER)
    n = rounded - _ROUNDER
    r = fma(n, -_HALF_PI_LAST, fma(n, -_HALF_PI_REST, fma(n, -_HALF_PI, x)))
    z = r * r
    sine = fma(r * z, polynomial(z, _SIN), r)
    cosine = fma(z, fma(z, polynomial(z, _COS), -0.5), 1.0)
    quadrant = to_bits(rounded)
    odd = (quadrant & 1) != 0
    return (
        from_bits(to_bits(select(odd, cosine, sine)) ^ ((quadrant & 2) << 62)),
        from_bits(to_bits(select(odd, sine, cosine)) ^ (((quadrant + 1) & 2) << 62)),
    )


@inline
def atan2(y: float, x: float) -> float:
    """The angle of the point (x, y), in [−π, π]."""
    steep = abs(y) > abs(x)
    small, large = select(steep, abs(x), abs(y)), select(steep, abs(y), abs(x))
    # Measure from the diagonal when it is near. Scaling keeps the sum from overflowing.
    diagonal = small + small > large
    scale = select(large > 1.0, 0.5, 1.0)
    r = select(diagonal, (small - large) * scale, small) / select(
        diagonal, fma(small, scale, large * scale), large
    )
    r = select(small == large, 0.0, r)
    z = r * r
    angle = fma(r * z, polynomial(z, _ATAN), r)
    quarters = select(diagonal | ((small == large) & (large > 0.0)), 0.5, 0.0)
    quarters, angle = select(steep, 1.0 - quarters, quarters), select(steep, -angle, angle)
    left = to_bits(x) < 0
    quarters, angle = select(left, 2.0 - quarters, quarters), select(left, -angle, angle)
    return math.copysign(fma(quarters, _HALF_PI, fma(quarters, _HALF_PI_REST, angle)), y)
