import itertools
import platform
import re

import mpmath
import numba
import numpy as np
import pytest

from sweepfarm._numerics import vecmath
from sweepfarm._numerics.jit import _FUSED, _OPTIONS

EDGES = [0.0, -0.0, 1.0, -1.0, 5e-324, 1e-310, 1.7e308, -1.7e308, np.inf, -np.inf, np.nan]


@numba.njit(fastmath=_FUSED, **_OPTIONS)
def evaluate(x, y, out):
    for i in range(x.size):
        out[0, i] = vecmath.exp(x[i])
    for i in range(x.size):
        out[1, i] = vecmath.expm1(x[i])
    for i in range(x.size):
        out[2, i] = vecmath.log(x[i])
    for i in range(x.size):
        out[3, i] = vecmath.log1p(x[i])
    for i in range(x.size):
        out[4, i], out[5, i] = vecmath.sincos(x[i])
    for i in range(x.size):
        out[6, i] = vecmath.atan2(x[i], y[i])


def ours(x, y=None):
    x = np.array(x, dtype=float)
    out = np.empty((7, x.size))
    evaluate(x, x if y is None else np.array(y, dtype=float), out)
    return dict(zip(["exp", "expm1", "log", "log1p", "sin", "cos", "atan2"], out, strict=True))


def worst_ulp(name, *arguments):
    with mpmath.workdps(40):
        exact = [getattr(mpmath, name)(*point) for point in zip(*arguments, strict=True)]
        pairs = zip(ours(*arguments)[name], exact, strict=True)
        return max(float(abs(got - want) / np.spacing(abs(float(want)))) for got, want in pairs)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("exp", -745, 709.7),
        ("expm1", -50, 709.7),
        ("log", 0, 1e300),
        ("log1p", -1, 1e300),
        ("sin", -1e9, 1e9),
        ("cos", -1e9, 1e9),
    ],
)
def test_within_two_ulp_of_mpmath(name, low, high):
    rng = np.random.default_rng(1)
    wide = rng.choice([-1, 1], 3000) * 10 ** rng.uniform(-320, 300, 3000)
    x = np.r_[
        rng.uniform(-3, 3, 2000), rng.uniform(low, high, 500), wide, np.pi / 2 * np.arange(99)
    ]
    assert worst_ulp(name, x[(x > low) & (x < high)]) < 2


def test_atan2_within_two_ulp_of_mpmath():
    rng = np.random.default_rng(2)
    y, x = rng.normal(size=(2, 4000)) * 10 ** (rng.normal(size=(2, 4000)) ** 3).clip(-99, 99)
    assert worst_ulp("atan2", y, x) < 2


def test_special_values_are_those_of_libm():
    y, x = np.array(list(itertools.product(EDGES, EDGES))).T
    got = ours(y, x)
    with np.errstate(all="ignore"):
        for name in ["exp", "expm1", "log", "log1p"]:
            np.testing.assert_allclose(got[name], getattr(np, name)(y), rtol=5e-16)
        np.testing.assert_allclose(got["atan2"], np.arctan2(y, x), rtol=5e-16)
    assert (np.isnan(got["sin"]) == ~np.isfinite(y)).all()


def test_vector_lanes_and_scalar_tails_agree_to_the_bit():
    x, y = np.random.default_rng(3).normal(size=(2, 200))
    together = np.array(list(ours(x, y).values()))
    alone = np.hstack([list(ours([a], [b]).values()) for a, b in zip(x, y, strict=True)])
    np.testing.assert_array_equal(together, alone)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the vector width is x86's")
def test_every_loop_vectorises():
    ours([1.0])
    code = evaluate.inspect_llvm(evaluate.signatures[0])
    assert len(re.findall(r"^vector\.body\d*:", code, flags=re.MULTILINE)) >= 6
