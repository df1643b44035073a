"""A store that has outgrown its tile is rewritten, and a kill meanwhile loses no cell."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweepfarm
from sweepfarm import open_results
from sweepfarm.farm._planning.plan import Library, check_job
from sweepfarm.farm._planning.reconcile import Consent, apply, compare
from sweepfarm.farm._storage.files import Folder
from sweepfarm.farm._storage.stage import load_stages
from sweepfarm.farm._storage.store import Store
from tests.farm.killing import killed_after as killed_after

PILOT, FULL = {"a": [2, 1], "b": [1]}, {"a": range(1, 10), "b": range(1, 10)}
calls = []


def sweep(study, over, store=None):
    calls.clear()
    return sweepfarm.sweep(study, over, store=store, workers=0, progress=False)


def chunks(store):
    return sum(path.is_file() for path in (store / "sweep").rglob("*"))


def varied(a, b):
    calls.append(a)
    if (a, b) == (2, 1):
        raise ValueError("as planned")
    labelled = pd.Series(b, ["up", "down", "flat"][: 1 + a % 3])
    return {"n": max(a - 2.5, 0), "text": "ab"[a % 2], "day": pd.Timestamp(a), "sides": labelled}


@pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
def test_a_grown_pilot_is_a_fresh_store_and_old_handles_follow(store, tmp_path):
    pilot = sweep(varied, PILOT, store)
    old = open_results(store)["sweep"].to_dataset()
    grown = sweep(varied, FULL, store)
    assert len(calls) == 81 - 2
    xr.testing.assert_identical(grown, sweep(varied, FULL, tmp_path / "fresh"))
    assert chunks(store) == chunks(tmp_path / "fresh")
    assert not list(store.glob("sweepfarm/aside/*"))
    xr.testing.assert_identical(old.compute(), pilot)
    plain = xr.open_zarr(store, group="sweep", consolidated=False)
    np.testing.assert_array_equal(plain.n.sortby("a"), grown.n)


def test_a_pilot_whose_outputs_were_short_gets_the_chunks_of_long_ones(store, tmp_path):
    def path(steps):
        return np.arange(steps, dtype=float)

    sweep(path, {"steps": [2]}, store)
    grown = sweep(path, full := {"steps": [3000, 2, 3001]}, store)
    xr.testing.assert_identical(grown, sweep(path, full, tmp_path / "fresh"))
    assert chunks(store) == chunks(tmp_path / "fresh")


def test_modest_growth_rewrites_nothing(store):
    def product(a, b):
        return a * b

    sweep(product, FULL, store)
    sweep(product, FULL | {"a": range(1, 12)}, store)
    assert load_stages(Store(store))["sweep"].layout.moves == 0


@pytest.mark.parametrize("scheme", ["", "memory://"])
def test_a_kill_at_any_point_loses_no_cell(tmp_path, killed_after, scheme):
    def product(a, b):
        calls.append(a)
        return a * b

    def grow(store):
        stages = load_stages(store)
        apply(compare(plan, store, stages, Consent()), store, stages)

    job = {"stages": {"sweep": {"study": product, "over": FULL}}}
    plan = check_job(job, None, Library({}, {})).plan
    root = Folder(f"{scheme}{tmp_path}")
    sweep(product, PILOT, root.path("pilot"))
    was_aside = False
    for changes in itertools.count(step=3 if scheme else 1):
        root.copy("pilot", f"copy{changes}", last="zarr.json")
        store = Store(root.path(f"copy{changes}"))
        with killed_after(changes) as kills:
            grow(store)
        found = open_results(store.address)["sweep"].value
        assert found.sel(PILOT).values.tolist() == [[2], [1]]
        if load_stages(store)["sweep"].layout.is_aside or not kills:
            was_aside |= bool(kills)
            grow(store)
            plain = xr.open_zarr(store.address, group="sweep", consolidated=False)
            assert (plain.value.shape, plain.value.sum()) == ((9, 9), 3)
        if not kills:
            break
    assert was_aside
    assert sweep(product, FULL, store.address).value.sum() == 45**2
    assert len(calls) == 81 - 2
