import json
import os
import random

import numpy as np
import pytest
import xarray as xr

import sweepfarm
from sweepfarm import InputError, open_results, sweep
from tests.farm.killing import killed_after as killed_after

calls = []


def draw(rng, a, b="x", shift=0):
    calls.append((a, b))
    return {"x": a + shift + rng.random(), "v": rng.random(int(a) % 3)}


def counted(store, over, **options):
    calls.clear()
    return sweep(draw, over, store=store, workers=0, **options), len(calls)


def stored(store):
    return open_results(store)["sweep"].to_dataset().compute()


def test_growth_in_the_middle_reads_back_in_the_declared_order(store):
    counted(store, {"a": [1, 3], "b": ["z", "y"]}, replicates=2)
    over = {"a": [1, 2.5, 3], "b": ["z", "a long name", "y"]}
    result, count = counted(store, over, replicates=3)
    assert count == 27 - 8
    xr.testing.assert_identical(result, sweep(draw, over, replicates=3, workers=0))
    xr.testing.assert_identical(stored(store), result)
    plain = xr.open_zarr(store, group="sweep", consolidated=False)
    np.testing.assert_array_equal(plain.x.sel(over), result.x)


def test_asking_for_fewer_cells_deletes_nothing_and_computes_no_more(store):
    full, _ = counted(store, {"a": [1, 2, 4], "b": ["x", "y"]})
    part, count = counted(store, {"b": ["y"], "a": [2]})
    assert (count, part.x.dims, part.x.shape) == (0, ("b", "a"), (1, 1))
    xr.testing.assert_identical(stored(store), full)
    assert counted(store, {"a": [3], "b": ["y"]})[1] == 1
    assert stored(store).status.values.tolist() == [[1, 1], [1, 1], [0, 1], [1, 1]]


def test_a_sobol_design_extends_and_a_moved_one_is_refused(store):
    def design(count, top=1):
        return {"point": {"sobol": count, "bounds": {"a": [0, top]}}}

    counted(store, design(8))
    assert counted(store, design(16))[1] == 8
    with pytest.raises(InputError, match="design differs at point 0, 1, 2 and 13 more"):
        counted(store, design(16, top=2))
    result, _ = counted(store, design(16, top=2), recompute=True)
    xr.testing.assert_identical(result, sweep(draw, design(16, top=2), workers=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 5}, "seed was 0, and is now 5"),
        ({"fixed": {"shift": 2}}, "fixed value shift was 1, and is now 2"),
        ({"fixed": {}}, "shift was 1, and is now not set"),
        ({"common": ["a"]}, "common was"),
        ({"replicates": 2}, "axis replicate was not set"),
        ({"study": lambda a, rng, shift: a}, "the study's code"),
    ],
)
def test_a_changed_study_is_named_and_refused_until_told_to_recompute(
    store, contents, change, message
):
    first = {"study": draw, "over": {"a": [1, 2]}, "fixed": {"shift": 1}, "workers": 0}
    sweep(**first, store=store)
    before = contents(store)
    with pytest.raises(InputError, match=message):
        sweep(**first | change, store=store)
    assert contents(store) == before
    sweep(**first | change, store=store, recompute=True)
    xr.testing.assert_identical(stored(store), sweep(**first | change))


def test_a_changed_array_is_noticed_and_new_code_can_be_accepted(store):
    def sweep_with(study, weights, values, **options):
        return sweep(study, {"a": values}, {"w": weights}, store=store, workers=0, **options)

    sweep_with(lambda a, w: a * w.sum(), np.ones(2000), [1])
    with pytest.raises(InputError, match="fixed value w"):
        sweep_with(lambda a, w: a * w.sum(), np.r_[np.ones(1000), 2, np.ones(999)], [1])
    result = sweep_with(lambda a, w: -a, np.ones(2000), [1, 2], accept_code=True)
    assert result.value.values.tolist() == [2000, -2]


def test_other_folders_and_newer_stores_are_left_alone(store, tmp_path, contents):
    (tmp_path / "thesis.txt").write_text("years of work")
    for foreign in (tmp_path, tmp_path / "thesis.txt"):
        with pytest.raises(InputError, match="not a sweepfarm store"):
            counted(foreign, {"a": [1]}, recompute=True)
    assert len(contents(tmp_path)) == 1
    counted(store, {"a": [1]})
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["sweepfarm_format"] += 1
    (store / "zarr.json").write_text(json.dumps(root))
    for action in (lambda: open_results(store), lambda: counted(store, {"a": [1]})):
        with pytest.raises(InputError, match="Upgrade sweepfarm"):
            action()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("seed", range(6))
def test_any_sequence_of_growth_crashes_and_resumes_ends_in_the_undisturbed_result(
    store, killed_after, seed
):
    chance = random.Random(seed)
    values, replicates, shift = [1], 1, 0
    truth = {
        shift: sweep(draw, {"a": np.arange(0, 6, 0.5)}, {"shift": shift}, 12, workers=0)
        for shift in (0, 1)
    }
    for _ in range(8):
        values = sorted({*values, chance.randrange(12) / 2})
        replicates += chance.randrange(2)
        shift = 1 - shift if chance.random() < 0.2 else shift
        options = {"fixed": {"shift": shift}, "replicates": replicates, "recompute": True}
        with killed_after(chance.randrange(50)):
            counted(store, {"a": values}, **options)
        if (store / "sweepfarm/stages/sweep.json").exists() and "x" in (found := stored(store)):
            expected = truth[json.loads(found.fixed)["shift"]].x.sel(
                a=found.a, replicate=found.replicate
            )
            np.testing.assert_array_equal(found.x, expected.where(found.status == 1))
    counted(store, {"a": values}, **options)
    xr.testing.assert_identical(stored(store), sweep(draw, {"a": values}, workers=0, **options))
    assert xr.open_zarr(store, group="sweep", consolidated=False).x.notnull().all()


def test_a_raised_version_is_refused_unless_the_stored_settings_are_unaffected(tmp_path):
    def go(store, kinds, **declared):
        study = sweepfarm.study(**declared)(lambda kind: len(kind))
        return sweepfarm.sweep(study, {"kind": kinds}, store=tmp_path / store, workers=0)

    corrected = {"version": 2, "still_valid": lambda was, stored: "bad" not in stored["kind"]}
    go("sound", ["good"])
    go("spoilt", ["good", "bad"])
    assert go("sound", ["good", "bad"], **corrected).value.values.tolist() == [4, 3]
    go("sound", ["good", "bad"], **corrected)
    with pytest.raises(sweepfarm.InputError, match="version 2 than in the stored version 1"):
        go("spoilt", ["good"], **corrected)
    with pytest.raises(sweepfarm.InputError, match="version 1 than in the stored version 2"):
        go("sound", ["good"])


def test_witnesses_show_whether_a_correction_touches_the_stored_data(tmp_path, monkeypatch):
    def go(store, sizes, **declared):
        def half(size):
            mended = os.environ.get("CORRECTED", "")
            return {
                "half": size / 2 if mended else float(size // 2),
                "note": mended,
            }

        study = sweepfarm.study(**declared)(half)
        return sweepfarm.sweep(study, {"size": sizes}, store=tmp_path / store, workers=0)

    go("even", [2, 4])
    go("odd", [2, 5])
    monkeypatch.setenv("CORRECTED", "yes")
    corrected = {"version": 2, "still_valid": lambda was, stored: True, "witnesses": ("half",)}
    assert go("even", [2, 4, 7], **corrected).half.values.tolist() == [1, 2, 3.5]
    with pytest.raises(sweepfarm.InputError, match=r"differ in half, by up to 0\.5"):
        go("odd", [2, 5, 7], **corrected)
