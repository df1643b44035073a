"""A study whose random numbers do not come from `rng` is told so, and no other study is."""

import os
import random
import time
import warnings

import numba
import numpy as np
import pytest
from scipy.stats import norm

import sweepfarm

IGNORES_RNG = {
    "a module's generator": "outer = np.random.default_rng(0)\nstudy = lambda: outer.normal()",
    "np.random": "study = lambda rng: rng.normal() + np.random.normal()",
    "an imported np.random function": "from numpy.random import normal\nstudy = lambda: normal()",
    "random": "study = lambda: random.gauss(0, 1)",
    "a rare event": "outer = np.random.default_rng(1)\nstudy = lambda: outer.random() < 0.03",
    "rvs": "study = lambda: norm.rvs()",
    "rvs in a list": "fixed = {'laws': [norm(0, 1)]}\nstudy = lambda laws: laws[0].rvs()",
    "numba": "draw = numba.njit(lambda: np.random.random())\nstudy = lambda: draw()",
    "no seed": "study = lambda replicate: np.random.default_rng().normal(replicate)",
    "the system": "study = lambda: int.from_bytes(os.urandom(4))",
    "fixed": "fixed = {'gen': np.random.default_rng(0)}\nstudy = lambda gen: gen.random()",
    "one seed for all": "def study():\n  np.random.seed(1)\n  return np.random.normal()",
    "rng replaced": "def study(rng):\n  rng = np.random.default_rng(1)\n  return rng.normal()",
}
SOUND = {
    "no draws": "study = lambda: norm.cdf(1)",
    "rng": "study = lambda rng: sum(rng.normal() for _ in 'ab') + norm.rvs(random_state=rng)",
    "a seed for each": "def study(replicate):\n  np.random.seed(replicate)\n  return norm.rvs()",
    "a generator for each": "study = lambda replicate: np.random.RandomState(replicate).rand()",
    "seeded from rng": "study = lambda rng: random.Random(int(rng.integers(99))).random()",
    "a fixed design": "study = lambda rng: np.random.default_rng(1).random() + rng.random()",
    "a timing": "study = lambda: {'a': min(random.random(), 0), 't': time.time()}",
    "a draw that decides nothing": "study = lambda: min(random.random(), 0)",
}


def objections(text, **where):
    script = {"__name__": "__main__", "norm": norm, "np": np}
    script |= {each.__name__: each for each in (numba, os, random, time)}
    exec(text, script)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = sweepfarm.sweep(script["study"], fixed=script.get("fixed"), replicates=6, **where)
    assert (found.status == 1).all()
    return [str(each.message) for each in caught if each.category is sweepfarm.SweepfarmWarning]


@pytest.fixture(params=["here", "on workers"])
def where(request):
    return (
        {"workers": 0} if request.param == "here" else {"client": request.getfixturevalue("client")}
    )


@pytest.mark.parametrize("name", IGNORES_RNG)
def test_a_study_that_ignores_rng_is_told_once(name, where):
    (said,) = objections(IGNORES_RNG[name], **where)
    assert "`rng`" in said


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_study_is_not(name, where):
    assert objections(SOUND[name], **where) == []


def test_dask_draws_nothing_from_under_a_study_that_outlasts_a_heartbeat(client):
    def study(seed):
        random.seed(seed)
        time.sleep(1.2)
        return random.random()

    found = sweepfarm.sweep(study, {"seed": [7]}, client=client)
    assert found.value.item() == random.Random(7).random()


def test_a_generator_in_a_module_that_the_study_imports_is_found(tmp_path, monkeypatch, where):
    (tmp_path / "my_draws.py").write_text("import numpy as np\nSOURCE = np.random.default_rng(0)")
    monkeypatch.syspath_prepend(tmp_path)
    (said,) = objections(
        "def study():\n  import my_draws\n  return my_draws.SOURCE.random()", **where
    )
    assert "my_draws.SOURCE" in said


def test_workers_compile_a_kernel_again_when_what_it_froze_has_changed(client):
    script = {"__name__": "__main__", "numba": numba}
    exec("inner = numba.njit(lambda x: x * RATE)\nouter = numba.njit(lambda x: inner(x))", script)
    for script["RATE"] in (1, 2):
        found = sweepfarm.sweep(script["outer"], {"x": [1, 2, 3]}, client=client)
        assert (found.value == found.x * script["RATE"]).all()


def test_workers_give_what_this_process_does(client):
    """With a cached helper, a seeded `rvs`, and settings that libraries keep for the process."""
    script = {"__name__": "__main__", "norm": norm, "np": np}
    exec(
        """
import decimal, functools, QuantLib as ql
@functools.lru_cache
def fibonacci(n): return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)
def study(n):
    np.random.seed(n)
    today = ql.Settings.instance().evaluationDate.year()
    return np.array([fibonacci(n), today, float(decimal.Decimal(n) / 7), norm.rvs()])
""",
        script,
    )
    ql = script["ql"]
    with script["decimal"].localcontext(prec=3):
        ql.Settings.instance().evaluationDate = ql.Date(1, 6, 2011)
        try:
            found = sweepfarm.sweep(script["study"], {"n": range(11)}, client=client)
        finally:
            ql.Settings.instance().resetEvaluationDate()
    assert found.value[10].values.tolist() == [55, 2011, 1.43, np.random.RandomState(10).normal()]
