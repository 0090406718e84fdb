"""Elementary functions of 64-bit floats, from arithmetic alone. Each is within 4 units in the last place.

A GPU has no mathematical library that a kernel could call, and that of a CPU takes one number at a time. Each function
here becomes one LLVM function, in which no product is fused with a sum unless `fma` says so.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from .graph import F64, I32, I64, Node, maximum, minimum, where

_BITS = 1280  # of the constants below: enough to reduce the largest float modulo pi/2


def _arctangent_of_inverse(n: int, *, hyperbolic: bool = False) -> Fraction:
    """arctan(1/n) or artanh(1/n), by its series."""
    total, power, order = 0, 2**_BITS // n, 1
    while power:
        total += power // order if hyperbolic or order % 4 == 1 else -(power // order)
        power, order = power // n**2, order + 2
    return Fraction(total, 2**_BITS)


def _in_parts(number: Fraction, count: int) -> list[float]:
    """Floats whose sum is `number`, the largest first."""
    parts = []
    for _ in range(count):
        parts.append(float(number))
        number -= Fraction(parts[-1])
    return parts


_PI = 16 * _arctangent_of_inverse(5) - 4 * _arctangent_of_inverse(239)  # Machin's formula
_HALF_PI = _in_parts(_PI / 2, 3)
_LOG_2 = _in_parts(2 * _arctangent_of_inverse(3, hyperbolic=True), 2)
_TWO_THIRDS = _in_parts(Fraction(2, 3), 2)
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_NODES = 4096  # for a Chebyshev series: so many that the rounding errors of the samples average out
_LARGE_ANGLE = 2.0**30  # below this, three parts of pi/2 reduce an angle exactly enough


def _fma(a: Node, b: Node | float, c: Node | float) -> Node:
    return a.apply("fma", b, c)


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """By Horner's rule on the even and the odd terms apart, which halves the chain of dependent operations."""
    square = x * x

    def horner(some: Sequence[float]) -> Node:
        return functools.reduce(lambda total, term: _fma(total, square, term), some[-2::-1], x.like(some[-1]))

    return _fma(horner(coefficients[1::2]), x, horner(coefficients[::2]))


def _exact_product(a: Node, b: Node | float) -> tuple[Node, Node]:
    """The rounded product, and its error."""
    product = a * b
    return product, _fma(a, b, -product)


def _exact_sum(a: Node, b: Node) -> tuple[Node, Node]:
    """The rounded sum, and its error (Knuth's TwoSum)."""
    total = a + b
    b_kept = total - a
    return total, (a - (total - b_kept)) + (b - b_kept)


def _power_of_two(exponent: Node) -> Node:
    """2 ** exponent, for a whole float in the range of normal numbers."""
    # Adding 1.5 * 2**52 leaves a whole number in the lowest bits.
    return ((exponent + (1.5 * 2**_MANTISSA_BITS + _EXPONENT_BIAS)).bitcast(I64) << _MANTISSA_BITS).bitcast(F64)


def _exponential_parts(x: Node, correction: Node | float = 0.0) -> tuple[Node, Node, Node]:
    """p, s and t such that exp(x + correction) = (1 + p) s t. With two scales, neither overflows before the result."""
    x = minimum(maximum(x, -746.0), 710.0)
    exponent = (x * (1 / math.log(2))).apply("roundeven")
    r = _fma(exponent, -_LOG_2[1], _fma(exponent, -_LOG_2[0], x)) + correction
    half = (exponent * 0.5).apply("floor")
    series = _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    return _fma(r * r, series, r), _power_of_two(half), _power_of_two(exponent - half)


def exp(x: Node, correction: Node | float = 0.0) -> Node:
    p, s, t = _exponential_parts(x, correction)
    return _fma(p, s, s) * t


def expm1(x: Node) -> Node:
    p, s, t = _exponential_parts(x)
    scale = s * t
    return where(x > 40.0, _fma(p, s, s) * t, where(x.eq(0.0), x, _fma(p, scale, scale - 1.0)))


def _mantissa_and_exponent(x: Node) -> tuple[Node, Node]:
    """m and e such that x = m 2**e, with m between the square roots of 1/2 and 2."""
    is_subnormal = x < 2.0**-1022
    bits = where(is_subnormal, x * 2.0**54, x).bitcast(I64)
    exponent = (bits - np.float64(0.5**0.5).view(I64)) >> _MANTISSA_BITS
    mantissa = (bits - (exponent << _MANTISSA_BITS)).bitcast(F64)
    return mantissa, exponent.to(I32).to(F64) - where(is_subnormal, x.like(54.0), 0.0)


def _with_special_logarithms(x: Node, usual: Node) -> Node:
    return where((x > 0.0) & (x < np.inf), usual, where(x.eq(0.0), -np.inf, where(x < 0.0, np.nan, x)))


def log(x: Node) -> Node:
    """By log(1 + f) = 2 artanh(s), with s = f / (2 + f)."""
    mantissa, exponent = _mantissa_and_exponent(x)
    f = mantissa - 1.0
    s = f / (f + 2.0)
    tail = s * s * _polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    return _with_special_logarithms(x, _fma(exponent, _LOG_2[0], f - _fma(s, f - tail, exponent * -_LOG_2[1])))


def log1p(x: Node) -> Node:
    rounded = x + 1.0
    lost = where((rounded > 0.0) & (rounded < np.inf), (x - (rounded - 1.0)) / rounded, 0.0)
    return where(x.eq(0.0), x, log(rounded) + lost)


def _precise_log(x: Node) -> tuple[Node, Node]:
    """The logarithm as a sum of two floats, to about 64 bits, since a power multiplies its error by up to 700."""
    mantissa, exponent = _mantissa_and_exponent(x)
    f = mantissa - 1.0
    denominator, denominator_low = _exact_sum(mantissa, x.like(1.0))
    inverse = 1.0 / denominator
    s = f * inverse
    s_low = _fma(-s, denominator_low, _fma(-s, denominator, f)) * inverse

    # The series is 2 s + s**3 (2/3 + 2 s**2 / 5 + ...). Its first two terms need the extra bits.
    square, square_low = _exact_product(s, s)
    cube, cube_low = _exact_product(square, s)
    cube_low = _fma(square * 3.0, s_low, _fma(square_low, s, cube_low))
    rest = square * _polynomial(square, [2 / n for n in range(5, 29, 2)])
    factor, factor_low = _exact_sum(x.like(_TWO_THIRDS[0]), rest)
    tail, tail_low = _exact_product(cube, factor)
    tail_low = _fma(cube, factor_low + _TWO_THIRDS[1], _fma(cube_low, factor, tail_low))

    series, series_low = _exact_sum(s * 2.0, tail)
    scale, scale_low = _exact_product(exponent, _LOG_2[0])
    total, low = _exact_sum(scale, series)
    low = low + (series_low + _fma(s_low, 2.0, tail_low) + _fma(exponent, _LOG_2[1], scale_low))
    return _with_special_logarithms(x, total), low


def pow(x: Node, y: Node) -> Node:
    """With the special cases of C."""
    logarithm, low = _precise_log(abs(x))
    product, product_low = _exact_product(y, logarithm)
    size = exp(product, where(abs(product) < 1000.0, _fma(y, low, product_low), 0.0))
    is_whole = y.apply("floor").eq(y)
    is_odd = is_whole & (y * 0.5).apply("floor").ne(y * 0.5)
    is_complex = (x < 0.0) & (x > -np.inf) & ~is_whole
    is_one = y.eq(0.0) | x.eq(1.0) | (x.eq(-1.0) & abs(y).eq(np.inf))
    return where(is_one, 1.0, where(is_complex, np.nan, where(is_odd, size.apply("copysign", x), size)))


def tanh(x: Node) -> Node:
    grown = expm1(2.0 * minimum(abs(x), 20.0))
    return (grown / (grown + 2.0)).apply("copysign", x)


@functools.cache
def _quarter_turns_by_exponent() -> np.ndarray:
    """Row e holds 2**(e - 52) / (pi/2) modulo 4, in three parts."""
    rows = (Fraction(2) ** (exponent - _MANTISSA_BITS) * 2 / _PI % 4 for exponent in range(_EXPONENT_BIAS + 1))
    return np.array([_in_parts(row, 3) for row in rows])


def _reduced(x: Node) -> list[Node]:
    """q and r such that x = q pi/2 + r modulo 2 pi, with r within about pi/4 of 0."""

    def cody_waite() -> list[Node]:
        turns = (x * (2 / math.pi)).apply("roundeven")
        return [turns, functools.reduce(lambda rest, part: _fma(turns, -part, rest), _HALF_PI, x)]

    def payne_hanek() -> list[Node]:
        exponent = ((x.bitcast(I64) >> _MANTISSA_BITS) & 0x7FF) - _EXPONENT_BIAS
        whole = (x.bitcast(I64) - ((exponent - _MANTISSA_BITS) << _MANTISSA_BITS)).bitcast(F64)
        table = x.graph.table(_quarter_turns_by_exponent())
        turns = fraction = low = x.like(0.0)
        for column in range(3):
            for term in _exact_product(whole, x.graph.load(table, 3 * exponent.to(I32) + column)):
                # Whole turns go first, so that the sum keeps the digits of the fraction.
                fraction, lost = _exact_sum(fraction, term - 4.0 * (term * 0.25).apply("roundeven"))
                nearest = fraction.apply("roundeven")
                turns, fraction, low = turns + nearest, fraction - nearest, low + lost
        return [turns, _fma(fraction, _HALF_PI[0], _fma(low, _HALF_PI[0], fraction * _HALF_PI[1]))]

    return x.graph.branch((abs(x) >= _LARGE_ANGLE) & (abs(x) < np.inf), payne_hanek, cody_waite)


def _shifted_sine(x: Node, quarter_turns: int) -> Node:
    turns, r = _reduced(x)
    quadrant, square = turns.to(I32) + quarter_turns, r * r
    sine = _fma(r * square, _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)]), r)
    cosine = _fma(square, _polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)]), 1.0)
    size = where((quadrant & 1).eq(0), sine, cosine)
    return where((quadrant & 2).eq(0), size, -size)


def sin(x: Node) -> Node:
    return where(x.eq(0.0), x, _shifted_sine(x, 0))


def cos(x: Node) -> Node:
    return _shifted_sine(x, 1)


def fmod(x: Node, y: Node) -> Node:
    """The exact remainder, with the sign of x. Each turn takes off a multiple of y that has up to 50 bits."""
    divisor = abs(y)

    def step(values: list[Node]) -> list[Node]:
        rest = values[1]
        exponents = _mantissa_and_exponent(rest)[1] - _mantissa_and_exponent(divisor)[1]
        excess = maximum(exponents - 50.0, 0.0)
        third = (excess / 3.0).apply("floor")
        stride = divisor * _power_of_two(third) * _power_of_two(third) * _power_of_two(excess - 2.0 * third)
        rest = _fma(-(rest / stride).apply("floor"), stride, rest)
        rest = where(rest < 0.0, rest + stride, rest)  # the quotient was rounded up to a whole number
        return [rest >= divisor, rest]

    is_defined = (abs(x) < np.inf) & (divisor > 0.0)
    rest = x.graph.while_loop(step, [is_defined & (abs(x) >= divisor), abs(x)])[1]
    return where(is_defined, rest.apply("copysign", x), np.nan)


def sinh(x: Node) -> Node:
    grown, half = expm1(abs(x)), exp(0.5 * abs(x))
    return where(abs(x) < 20.0, 0.5 * (grown + grown / (grown + 1.0)), 0.5 * half * half).apply("copysign", x)


def cosh(x: Node) -> Node:
    grown, half = exp(abs(x)), exp(0.5 * abs(x))
    return where(abs(x) < 700.0, 0.5 * (grown + 1.0 / grown), 0.5 * half * half)


def asinh(x: Node) -> Node:
    size = abs(x)
    moderate = log1p(size + x * x / (1.0 + _fma(x, x, 1.0).apply("sqrt")))
    return where(size < 2.0**28, moderate, log(size) + math.log(2)).apply("copysign", x)


def atanh(x: Node) -> Node:
    return (0.5 * log1p(2.0 * abs(x) / (1.0 - abs(x)))).apply("copysign", x)


def _interpolated(function: Callable[[np.ndarray], np.ndarray], x: Node, low: float, high: float, degree: int) -> Node:
    """A smooth function between `low` and `high`, by Clenshaw's sum of its Chebyshev series."""
    from scipy.fft import dct

    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    samples = function((high + low) / 2 + (high - low) / 2 * np.cos(angles))
    coefficients = np.asarray(dct(samples))[: degree + 1] / _NODES
    t = _fma(x, 2 / (high - low), -(high + low) / (high - low))
    current = following = x.like(0.0)
    for coefficient in coefficients[:0:-1]:
        current, following = _fma(t + t, current, coefficient - following), current
    return _fma(t, current, coefficients[0] / 2 - following)


def erf_inv(x: Node) -> Node:
    """By the variables of Giles (2011), in which erf_inv(x) / x is smooth. Normal random numbers come from this."""
    from scipy.special import erfcinv, erfinv

    def ratio(w: np.ndarray) -> np.ndarray:
        size = np.sqrt(-np.expm1(-w))
        return np.where(size < 0.5, erfinv(size), erfcinv(np.exp(-w) / (1 + size))) / size

    def tail() -> list[Node]:
        return [_interpolated(lambda root: ratio(root**2), w.apply("sqrt"), 2.5, 6.1, 34)]

    w = -log((1.0 - x) * (1.0 + x))
    (found,) = x.graph.branch(w > 6.25, tail, lambda: [_interpolated(ratio, w, 0.0, 6.25, 24)])
    return x * where(abs(x).eq(1.0), np.inf, found)


FUNCTIONS: dict[str, Callable[..., Node]] = {
    function.__name__: function
    for function in (exp, expm1, log, log1p, pow, fmod, sin, cos, sinh, cosh, tanh, asinh, atanh, erf_inv)
}


def call(name: str, *args: Node) -> Node:
    """One of `FUNCTIONS`, for floats of either width."""
    wide = tuple(arg.to(F64) for arg in args)
    return args[0].graph.shared("call", F64, wide, name).to(args[0].dtype)
