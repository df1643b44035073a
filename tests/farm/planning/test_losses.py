"""No recompute deletes a finished cell that it does not replace."""

import contextlib
import random
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweepfarm
from sweepfarm import InputError, SweepfarmWarning, open_results
from tests.farm.killing import killed_after as killed_after

DAYS = pd.bdate_range("2020-01-06", periods=4)
PANEL = pd.DataFrame({"date": DAYS, "x": [1.0, 2, 3, 4]})
CORRECTED = PANEL.assign(x=[1.0, 20, 3, 4])


def fit(data, scale, shift):
    return {"level": scale * data.x.sum() + shift}


def job(panel=PANEL, scales=(1, 2), shift=0, replicates=2, stages=4, where=None, window=1):
    keys = {"over": {"scale": scales}, "fixed": {"shift": shift}, "where": where}
    listed = {
        "fit": {"study": fit, "inputs": {"data": {"from": "panel", "window": window}}, **keys},
        "draw": {
            "study": lambda fit, rng: fit.level + rng.random(),
            "inputs": {"fit": "fit"},
            "replicates": replicates,
        },
        "mean": {
            "study": lambda draws: draws.value.mean(),
            "inputs": {"draws": {"from": "draw", "across": ["replicate"]}},
        },
        "change": {
            "study": lambda now, then: now.level - then.level,
            "inputs": {"now": "fit", "then": {"from": "fit", "lag": 1}},
        },
    }
    return {"data": {"panel": panel}, "stages": dict(list(listed.items())[:stages])}


def run(job, store=None, **options):
    return sweepfarm.run(job, store, workers=0, progress=False, **options)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    run(job(), folder := tmp_path_factory.mktemp("original"))
    return folder


@pytest.fixture
def full(original, store):
    return shutil.copytree(original, store)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"shift": 1, "scales": [2]},
            "delete 19 finished .* 4 of stage fit: the job lacks scale 1",
        ),
        ({"shift": 1, "replicates": 1}, "delete 8 .* of stage draw: the job lacks replicate 1"),
        ({"shift": 1, "stages": 3}, "6 of stage change: the job does not have this stage"),
        ({"shift": 1, "where": "scale > 1"}, "4 of stage fit: the job leaves them out"),
        ({"window": 2}, "2 of stage fit: the job lacks date 2020-01-06"),
        ({"panel": CORRECTED, "scales": [1]}, "delete 6 .* 1 of stage fit.* 2 of stage change"),
        ({"panel": CORRECTED, "stages": 1}, "delete 10 .* 4 of stage draw"),
        ({"replicates": 3, "scales": [1]}, "delete 4 .* of stage mean: the job lacks scale 2"),
        ({"replicates": 3, "panel": PANEL[1:]}, "delete 2 .* mean: the job lacks date 2020-01-06"),
    ],
)
def test_a_run_that_would_lose_cells_is_refused_with_the_count(full, contents, keys, message):
    before = contents(full)
    with pytest.raises(InputError, match=f"(?s){message}"):
        run(job(**keys), full, recompute=True)
    assert contents(full) == before


@pytest.mark.parametrize(
    ("keys", "whole"),
    [
        ({"panel": PANEL[2:], "shift": 1}, {"shift": 1}),
        ({"panel": CORRECTED[:2]}, {"panel": CORRECTED}),  # The next day's change read that day.
    ],
)
def test_days_that_the_job_lacks_are_recomputed_from_the_stores_inputs(full, keys, whole):
    assert run(job(**keys), full, recompute=True)["fit"].sizes["date"] == 2
    xr.testing.assert_identical(open_results(full).compute(), run(job(**whole)))


@pytest.mark.parametrize("changes", [7, 40])
def test_they_are_still_owed_after_a_kill(store, killed_after, changes):
    run(job(stages=2), store)
    shorter = job(PANEL[3:], shift=1, stages=2)
    with killed_after(changes):
        run(shorter, store, recompute=True)
    run(shorter, store, recompute=True)
    found = open_results(store)["draw"]
    np.testing.assert_array_equal(np.floor(found.value[..., 1]), np.outer(PANEL.x, [1, 2]) + 1)


def test_cells_that_were_left_out_on_those_days_stay_so(store):
    where = "scale == 1 or date > '2020-01-06'"
    run(job(where=where, stages=2), store)
    run(job(PANEL[3:], scales=[2, 1], shift=1, where=where, stages=2), store, recompute=True)
    found = open_results(store)["draw"].status.sel(scale=[1, 2], replicate=0)
    assert found.values.tolist() == [[1, 3], [1, 1], [1, 1], [1, 1]]


@pytest.mark.parametrize("keys", [{"stages": 1, "scales": [2, 3]}, {"where": "scale > 1"}])
def test_asking_for_less_of_the_same_study_is_no_loss(full, keys):
    run(job(**keys), full, recompute=True)
    assert [each.done for each in sweepfarm.farm.read_status(full).stages.values()].count(16) == 1


def test_a_dropped_axis_replaces_only_one_cell_in_each_row(store):
    sweepfarm.sweep(lambda a, b: a * b, {"a": [1, 2], "b": [1, 2, 3]}, store=store, workers=0)
    with pytest.raises(InputError, match="4 of stage sweep: the job lacks the axis b"):
        sweepfarm.sweep(lambda a: a, {"a": [1, 2]}, store=store, workers=0, recompute=True)


def test_refining_one_point_tells_of_the_summaries_that_it_outdates(full):
    with pytest.warns(SweepfarmWarning, match="4 finished cells of stage mean .* lacks scale 2"):
        run(job(replicates=3, scales=[1]), full)
    assert open_results(full)["mean"].status.sum("date").values.tolist() == [4, 0]
    xr.testing.assert_equal(run(job(replicates=3), full), run(job(replicates=3)))


def test_a_retry_tells_of_a_summary_that_the_job_lacks(store):
    first = {"study": lambda x: 1 / x, "over": {"x": [0, 1]}}
    total = {"study": lambda xs: xs.value.sum(), "inputs": {"xs": {"from": "a", "across": ["x"]}}}
    with pytest.warns(SweepfarmWarning):
        run({"stages": {"a": first, "total": total}}, store)
    with pytest.warns(SweepfarmWarning) as said:
        run({"stages": {"a": first}}, store, retry_failed=True)
    assert "1 finished cell of stage total" in str(said[0].message)


def test_replicates_that_a_precision_did_not_need_are_no_loss(store):
    goal = {"output": "value", "standard_error": 1, "min": 2, "max": 9}
    stages = {
        "a": {"study": lambda rng: rng.random(), "precision": goal},
        "b": {"study": lambda a: a.value, "inputs": {"a": "a"}},
        "c": {
            "study": lambda b: b.value.sum(),
            "inputs": {"b": {"from": "b", "across": ["replicate"]}},
        },
    }
    run({"stages": stages}, store)
    del stages["c"]
    run({"stages": stages}, store)
    assert open_results(store)["c"].status == 1


def test_a_stage_can_be_given_up(full, cli):
    assert cli("discard", full, "--stage", "drew").status == 2
    assert cli("discard", full, "--stage", "draw").out == "Discarded draw, mean.\n"
    assert set(open_results(full)) == {"fit", "change"}
    assert run(job(replicates=1), full)["mean"].value.notnull().all()


def done_cells(store):
    found = set()
    for name, stage in open_results(store).items():
        status = stage.status.transpose(*sorted(stage.status.dims)).to_series()
        found |= {(name, cell) for cell in status.index[status == 1]}
    return found


def test_no_sequence_of_jobs_loses_a_cell_or_leaves_one_out_of_date(full):
    chance, shift = random.Random(0), 0
    for _ in range(8):
        first = chance.randrange(3)
        keys = {
            "panel": chance.choice([PANEL, CORRECTED])[first : first + chance.choice([2, 4])],
            "scales": chance.choice([[1, 2], [2, 1], [2], [3, 1, 2]]),
            "shift": chance.choice([shift, shift + 1]),
            "replicates": chance.choice([2, 2, 2, 3]),
            "stages": chance.choice([4, 4, 4, 2]),
            "where": chance.choice([None, None, None, "scale > 1"]),
        }
        before = done_cells(full)
        with contextlib.suppress(InputError):
            run(job(**keys), full, recompute=True)
            shift = keys["shift"]
        assert done_cells(full) >= before
        found = open_results(full).compute()
        level, draws = found["fit"]["level"], found["draw"].value
        x = (level - shift) / level.scale
        assert not (abs(x - x.max("scale")) > 0).any()
        assert not (abs(np.floor(draws) - level) > 0).any()
        assert not (abs(found["change"].value - level.diff("date")) > 0).any()
