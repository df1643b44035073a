"""A default, a fixed value and a label of an axis are one value."""

import numpy as np
import pytest
import xarray as xr

import sweepfarm
from sweepfarm import InputError, open_results
from sweepfarm.models import BlackScholes
from tests.farm.killing import killed_after as killed_after

calls = []


def plain(a, shift=0, scale=1):
    calls.append("plain")
    return {"x": a * scale + shift, "path": np.arange(a)}


def noisy(rng, a, shift=0):
    calls.append("noisy")
    return a + shift + rng.random()


def counted(store, study, over, fixed=None, **options):
    """The number of cells computed. The result must be that of a fresh store."""
    calls.clear()
    found = sweepfarm.sweep(study, over, fixed, store=store, workers=0, progress=False, **options)
    count, fresh = len(calls), sweepfarm.sweep(study, over, fixed, workers=0, **options)
    xr.testing.assert_equal(found, fresh)
    return count


def test_a_default_may_be_spelt_out_or_left_unsaid(store):
    fixed = [{}, {"shift": 0.0}, {"scale": 1}, {}]
    assert [counted(store, noisy, {"a": [1]}, each) for each in fixed[:2]] == [1, 0]
    assert [counted(store / "b", plain, {"a": [1]}, each) for each in fixed] == [1, 0, 0, 0]
    with pytest.raises(InputError, match="shift was not set, and is now 1"):
        counted(store / "b", plain, {"a": [1]}, {"shift": 1})


def test_a_fixed_value_and_a_default_become_axes_and_back(store):
    assert counted(store, plain, {"a": [1, 2]}, {"shift": 5}) == 2
    old = open_results(store)["sweep"]
    grid = {"shift": [4, 5], "a": [1, 2, 3], "scale": [2, 1]}
    assert counted(store, plain, grid) == 10
    xr.testing.assert_identical(
        open_results(store)["sweep"].to_dataset().compute(), sweepfarm.sweep(plain, grid, workers=0)
    )
    with pytest.raises(InputError, match="Open them again"):
        old.x.compute()
    assert counted(store, plain, {"a": [1, 2, 4]}, {"shift": 4}) == 1
    assert open_results(store)["sweep"].x.count() == 13
    assert sweepfarm.rerun(store, study=plain, workers=0).matches
    with pytest.raises(InputError, match='axis shift was "numbers"'):
        counted(store, plain, {"a": [1]}, {"shift": 6})


def test_an_axis_that_lacks_the_value_is_another_study(store):
    counted(store, plain, {"a": [1]}, {"shift": 5})
    with pytest.raises(InputError, match="axis shift was not set"):
        counted(store, plain, {"a": [1], "shift": [0, 1]})


def test_cases_and_objects_hold_values_too(store):
    def vol(model, scale):
        calls.append(model)
        return model.sigma * scale

    low, high = BlackScholes(sigma=0.1), BlackScholes(sigma=0.2)
    assert counted(store, vol, {}, {"model": high, "scale": 2}) == 1
    assert counted(store, vol, {"model": [low, high]}, {"scale": 2}) == 1
    assert counted(store, vol, {}, {"model": low, "scale": 2}) == 0
    assert counted(store / "b", plain, {}, {"a": 1, "shift": 2}) == 1
    assert counted(store / "b", plain, [{"a": 1, "shift": 1}, {"a": 1, "shift": 2}]) == 1
    assert counted(store / "b", plain, {}, {"a": 1, "shift": 1}) == 0


def test_a_random_study_keeps_its_cells_only_if_the_axis_is_common(store):
    counted(store, noisy, {"a": [1]}, replicates=3)
    grid = {"a": [1], "shift": [1, 0]}
    with pytest.raises(InputError, match=r"those of shift = 0.* put 'shift' in `common`"):
        counted(store, noisy, grid, replicates=3)
    assert counted(store, noisy, grid, replicates=3, common=["shift"]) == 3
    assert open_results(store)["sweep"].value.dims == ("a", "shift", "replicate")
    assert counted(store, noisy, {"a": [1]}, {"shift": 1}, replicates=4) == 1
    with pytest.raises(InputError, match='axis a was "numbers"'):
        counted(store, noisy, {"shift": [0]}, {"a": 1}, replicates=3, common=["shift"])


def draw(rng, up, shift=5):
    calls.append("draw")
    return up.x + up.shift + shift + rng.random()


def total(draws):
    calls.append("total")
    return draws.value.sum()


def job(shift, stages=3, second=draw):
    first = {"study": plain, "over": {"a": [1, 2]}, "fixed": {"shift": shift}, "where": "a < 2"}
    later = {"study": second, "inputs": {"up": "first"}, "replicates": 2}
    if isinstance(shift, list):
        first |= {"over": {"shift": shift, "a": [1, 2]}, "fixed": {}}
        later |= {"common": ["shift"]}
    last = {"study": total, "inputs": {"draws": {"from": "later", "across": ["replicate"]}}}
    return {"stages": dict(list({"first": first, "later": later, "last": last}.items())[:stages])}


def run(job, store=None):
    calls.clear()
    return sweepfarm.run(job, store, workers=0, progress=False)


@pytest.mark.parametrize("listed", [3, 1])
def test_later_stages_gain_the_axis_whether_or_not_the_job_has_them(store, listed):
    run(job(5), store)
    run(job([4, 5], listed), store)
    count = len(calls)
    grown = run(job([4, 5]), store)
    assert count + len(calls) == 4
    xr.testing.assert_identical(grown, run(job([4, 5])))
    again = run(job(5), store)
    assert not calls
    np.testing.assert_array_equal(again["last"].value, run(job(5))["last"].value)


@pytest.mark.parametrize("listed", [3, 1])
def test_a_later_study_whose_default_the_axis_would_replace_has_changed(store, listed):
    run(job(3), store)
    if listed == 1:
        run(job([3, 4], listed), store)
    with pytest.raises(InputError, match=r"stage later: .*axis shift"):
        run(job([3, 4]), store)


@pytest.mark.parametrize("changes", [30, 60])
@pytest.mark.parametrize("then", [5, [4, 5]])
def test_a_kill_while_axes_are_added_loses_no_cell(store, killed_after, changes, then):
    before = run(job(5, 2), store)["later"].value
    with killed_after(changes):
        run(job([4, 5], 2), store)
    found = open_results(store)["later"].value
    np.testing.assert_array_equal(found.sel(shift=5) if "shift" in found.dims else found, before)
    run(job(then, 2), store)
    assert len(calls) <= (0 if then == 5 else 3)
