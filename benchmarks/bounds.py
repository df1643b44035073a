"""Lower bounds on the benchmarks' times: the operations that each method needs, at full speed.

An operation's cost is measured in a loop of the widest vectors, over data in the first-level cache.
The bounds hold for our methods and this processor; one that needs fewer operations could beat them.
"""

import math
from collections import deque
from itertools import starmap
from unittest import mock

import numba
import numpy as np

from benchmarks import estimators, farm, heston, implied_vol, paths
from benchmarks._timing import best_time
from sweepfarm._numerics import use_wide_vectors, vecmath
from sweepfarm._numerics.intrinsics import polynomial
from sweepfarm.estimators._exp_ou import variogram_kernels as _variogram_kernels
from sweepfarm.estimators._garch import kernels as _garch_kernels
from sweepfarm.models._pricing import trapezoid_kernels as _trapezoid_kernels
from sweepfarm.models._pricing.black_kernels import normalised_price

# Seven multiply-adds and a square. Equal terms would let the compiler merge some.
_TERMS = tuple(1 / n for n in range(2, 10))
_LENGTH, _PASSES = 1024, 200


def seconds_each(operation):
    @numba.njit(error_model="numpy", fastmath={"contract"})
    def loop(x, out):
        use_wide_vectors()
        for _ in range(_PASSES):
            for i in range(x.size):
                out[i] = operation(x[i])

    x, out = np.linspace(0.1, 0.9, _LENGTH), np.empty(_LENGTH)
    return best_time(lambda: loop(x, out), 30)[0] / (_LENGTH * _PASSES)


def operation_costs():
    operations = {
        "fma": lambda x: polynomial(x, _TERMS),
        "divide": lambda x: 1.0 / x,
        "sqrt": lambda x: math.sqrt(x),
        "exp": lambda x: vecmath.exp(x),
        "log": lambda x: vecmath.log_positive(x),
        "sincos": lambda x: vecmath.sincos(x)[0] + vecmath.sincos(x)[1],
        "atan2": lambda x: vecmath.atan2(x, 1.0 - x),
    }
    compiled = numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True)
    cost = {name: seconds_each(compiled(each)) for name, each in operations.items()}
    cost["fma"] /= len(_TERMS)
    x, s, out = np.linspace(0, 1, 20_000), np.full(20_000, 0.4), np.empty(20_000)
    cost["black"] = best_time(lambda: normalised_price(x, s, out), 30)[0] / len(x)
    return cost


def calls_to(module, name, work):
    """The arguments of each call that `work` makes to one of a module's functions."""
    with mock.patch.object(module, name, wraps=getattr(module, name)) as spy:
        work()
    return [call.args for call in spy.call_args_list]


def fourier(work, cost, *, inverts):
    """A node takes two each of sqrt, exp and sincos, a log, an atan2, six divisions and 60 FMAs,
    and 20 FMAs for each derivative. A term takes two FMAs and two additions, which cost the same.

    The probes that place the nodes, and the padding of vectors, are not counted.
    """
    nodes = terms = quotes = derivatives = 0
    for integrand, starts, _, ranges, *_ in calls_to(_trapezoid_kernels, "sum_nodes", work):
        strikes = ranges[:, 1] - ranges[:, 0]
        nodes += starts[-1]
        derivatives += (len(integrand) - 1) * starts[-1]
        terms += len(integrand) * np.diff(starts) @ strikes
        quotes += inverts * strikes.sum()
    node = 2 * (cost["sqrt"] + cost["exp"] + cost["sincos"]) + cost["log"] + cost["atan2"]
    node += 6 * cost["divide"]
    fmas = 60 * nodes + 20 * derivatives + 4 * terms
    needs = f"{nodes:,} nodes, {terms:,} terms" + f", {quotes:,} Black prices" * inverts
    return needs, nodes * node + fmas * cost["fma"] + quotes * cost["black"]


def garch(work, cost):
    interpreted = _garch_kernels.descend.py_func
    with mock.patch.object(_garch_kernels, "descend", interpreted):
        passes = len(calls_to(_garch_kernels, "derivatives", work))
    needs = f"{passes} Newton steps × 2,450 × (a log, 20 FMAs)"
    return needs, passes * 2450 * (cost["log"] + 20 * cost["fma"])


def variogram(work, cost):
    (arguments,) = calls_to(_variogram_kernels, "fit_curve", work)
    interpreted = _variogram_kernels.fit_curve.py_func
    passes = len(calls_to(_variogram_kernels, "_profile", lambda: interpreted(*arguments)))
    needs = f"{passes} Newton steps × 200 × (an exp, 9 FMAs)"
    return needs, passes * 200 * (cost["exp"] + 9 * cost["fma"])


def on_one_core():
    """Yield each work's name, what it needs, the bound and its own time, in seconds."""
    cost = operation_costs()
    quote = cost["exp"] + cost["log"] + 2 * cost["sqrt"] + cost["black"]
    rows = {
        "Calibration": (heston.calibration(), lambda w: fourier(w, cost, inverts=True)),
        "Prices, SPX smile": (heston.pricing(), lambda w: fourier(w, cost, inverts=False)),
        "Implied volatilities": (
            implied_vol.inversion(),
            lambda _: (
                "an exp, a log, two roots and a Black price each",
                implied_vol.COUNT * quote,
            ),
        ),
        "Heston QE, Feller ratio 0.48": (
            paths.simulation(),
            lambda _: ("two roots a step", paths.PATHS * paths.STEPS * 2 * cost["sqrt"]),
        ),
        "GARCH": (estimators.garch_fit(), lambda w: garch(w, cost)),
        "Variogram": (estimators.variogram_refit(), lambda w: variogram(w, cost)),
    }
    for name, (work, bound) in rows.items():
        seconds, _ = best_time(work, 10)
        yield name, *bound(work), seconds


def bare_call():
    rows = [(3, 4)] * 100_000
    return best_time(lambda: deque(starmap(farm.trivial, rows), 0))[0] / len(rows)
