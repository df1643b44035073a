"""Resuming where the fingerprint is blind: what is computed again, and what the user is told."""

import functools
import json
import re
import sys
import threading
import time

import numba
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from scipy.stats import norm

import sweepfarm
from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.farm._vouching import evidence

sweep = functools.partial(sweepfarm.sweep, workers=0)


def vouched(store):
    return json.loads((store / "sweepfarm/history.json").read_text())[-1]["vouched"]["sweep"]


def blind(calls=None):
    """A study, and the object that decides it and that no fingerprint can look into."""
    hidden, calls = threading.local(), [] if calls is None else calls
    hidden.factor = lambda x: 1

    def study(x):
        calls.append(x)
        return x * hidden.factor(x)

    return study, hidden


def test_a_plain_study_computes_no_finished_cell_and_says_so(store, capsys):
    calls, start, pattern = [], pd.Timestamp("2020", tz="UTC"), re.compile("a")

    def study(x):
        calls.append(x)
        return norm.cdf(x) + ndtr(x) + start.year + len(pattern.pattern)

    for count in (20, 22):
        sweep(study, {"x": range(count)}, store=store)
    assert sorted(calls) == list(range(22))
    assert vouched(store) == "fingerprint"
    assert "fingerprint is unchanged" in capsys.readouterr().err


def test_a_blind_study_computes_a_few_cells_and_a_refusal_writes_nothing(store, capsys, contents):
    study, hidden = blind(calls := [])
    sweep(study, {"x": range(500)}, store=store)
    calls.clear()
    sweep(study, {"x": range(500)}, store=store)
    assert (len(calls), min(calls), max(calls)) == (8, 0, 499)
    assert vouched(store).startswith("evidence: 8 of 500")
    assert "on evidence, since hidden holds an object" in capsys.readouterr().err
    before, hidden.factor = contents(store), lambda x: 2
    with pytest.raises(InputError, match=r"differ in value, by up to 499 \(as at x=499"):
        sweep(study, {"x": range(500)}, store=store)
    assert contents(store) == before


def test_recompute_looks_harder(store):
    study, hidden = blind()
    sweep(study, {"x": range(500)}, store=store)
    hidden.factor = lambda x: -1 if x == 123 else 1
    assert sweep(study, {"x": range(500)}, store=store, recompute=True).value[123] == -123


def test_accepted_code_resumes_until_it_changes_again(store):
    study, hidden = blind()
    sweep(study, {"x": [1, 2]}, store=store)
    hidden.factor = lambda x: 2
    sweep(study, {"x": [1, 2]}, store=store, accept_code=True)
    assert sweep(study, {"x": [1, 2, 3]}, store=store).value.values.tolist() == [1, 2, 6]
    hidden.factor = lambda x: 3
    with pytest.raises(InputError, match="different study"):
        sweep(study, {"x": [1, 2, 3]}, store=store)


def test_evidence_is_taken_on_an_axis_of_objects(store):
    _, hidden = blind()

    def study(f):
        return f(4.0) * hidden.factor(f)

    sweep(study, {"f": [np.sqrt, np.square]}, store=store)
    sweep(study, {"f": [np.square, np.negative]}, store=store)
    assert vouched(store).startswith("evidence: 1 of 2")
    hidden.factor = lambda x: 2
    with pytest.raises(InputError, match="different study"):
        sweep(study, {"f": [np.square]}, store=store)


def test_a_changed_file_that_evidence_cannot_clear_is_named_until_settled(store, monkeypatch):
    monkeypatch.setattr(evidence, "_THOROUGH", (8, 10.0))
    np.save(file := store.with_name("vols.npy"), np.zeros(50))

    def go(**options):
        return sweep(lambda x: np.load(file)[x], {"x": range(50)}, store=store, **options)

    go()
    np.save(file, np.eye(50)[1])
    for _ in range(2):
        with pytest.warns(SweepfarmWarning, match=r"vols.npy is not as it was.*kept unchecked"):
            go()
    assert go(recompute=True).value.sum() == 1
    go()


def test_a_study_that_never_repeats_itself_is_not_vouched_for(store):
    study, hidden = blind()
    hidden.factor = lambda x: time.perf_counter()
    sweep(study, {"x": [1]}, store=store)
    with pytest.warns(SweepfarmWarning, match="nothing vouches"):
        sweep(study, {"x": [1]}, store=store)


def test_a_library_that_is_installed_again_calls_for_evidence(store, monkeypatch):
    (folder := store.with_name("site-packages")).mkdir()
    monkeypatch.syspath_prepend(folder)

    def go(text):
        (folder / "house_models.py").write_text(text)
        try:
            price = __import__("house_models").price
            sweep(lambda x: price(x), {"x": [1]}, store=store)
        finally:
            del sys.modules["house_models"]

    go("def price(x): return x")
    go("def price(x): return x + 0")
    with pytest.raises(InputError, match="house_models has been installed again"):
        go("def price(x): return x + 100")


HELPERS = {
    "lru_cache": "helper = functools.lru_cache(lambda x: x * RATE)",
    "njit": "inner = numba.njit(lambda x: x * RATE)\nhelper = numba.njit(lambda x: inner(x))",
}
BEYOND_REPAIR = {
    "vectorize": "helper = numba.vectorize(lambda x: x * RATE)",
    "dictionary": """
known = {}
def helper(x):
    if x not in known:
        known[x] = x * RATE
    return known[x]
""",
    "lazy global": """
known = None
def helper(x):
    global known
    if known is None:
        known = [RATE]
    return x * known[0]
""",
    "cached_property": """
class Rates:
    @functools.cached_property
    def known(self): return RATE
rates = Rates()
def helper(x): return x * rates.known
""",
}


@pytest.mark.parametrize("name", HELPERS | BEYOND_REPAIR)
def test_recompute_stores_nothing_stale(name, store):
    notebook = {"__name__": "__main__", "functools": functools, "numba": numba, "RATE": 1.0}
    exec(cell := (HELPERS | BEYOND_REPAIR)[name] + "\ndef study(x): return helper(x)", notebook)
    sweep(notebook["study"], {"x": [3.0]}, store=store)
    notebook["RATE"] = 2.0
    if name in BEYOND_REPAIR:
        with pytest.raises(InputError, match="restart Python"):
            sweep(notebook["study"], {"x": [3.0]}, store=store, recompute=True)
        exec(cell, notebook)
    assert sweep(notebook["study"], {"x": [3.0]}, store=store, recompute=True).value == 6
