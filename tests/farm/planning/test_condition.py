"""Cells that a condition leaves out are neither failed nor pending."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweepfarm
from sweepfarm import InputError, report
from sweepfarm.farm import read_status

GRID = {"low": [1, 2, 3], "high": [1, 2, 3]}


def width(low, high):
    return {"width": high - low, "name": f"{low}-{high}"}


def total(row):
    return {"total": float(row.width.sum()), "used": row.sizes["high"]}


def run(where, store=None):
    stages = {
        "width": {"study": width, "over": GRID, "where": where},
        "double": {"study": lambda cell: 2 * cell.width, "inputs": {"cell": "width"}},
        "total": {"study": total, "inputs": {"row": {"from": "width", "across": ["high"]}}},
    }
    return sweepfarm.run({"stages": stages}, store, workers=0, progress=False)


def test_left_out_cells_take_their_dependants_with_them(store):
    result = run(lambda low, high: low < high, store)
    expected = [[3, 1, 1], [3, 3, 1], [3, 3, 3]]
    for name in ("width", "double"):
        assert result[name].status.values.tolist() == expected
        on_disk = xr.open_zarr(store, group=name, consolidated=False)
        assert on_disk.status.values.tolist() == expected
    np.testing.assert_array_equal(result["total"].total, [3, 1, np.nan])
    np.testing.assert_array_equal(result["total"].used, [2, 1, np.nan])
    status = read_status(store)
    assert (status.state, status.failed, status.pending) == ("done", 0, 0)
    assert [each.left_out for each in status.stages.values()] == [6, 6, 1]
    assert sweepfarm.rerun(store, stage="width", study=width, workers=0).matches
    assert set(report.tidy(result, stage="width").status) == {"done", "left out"}


def test_a_changed_condition_gives_what_a_fresh_store_would_and_deletes_nothing(store):
    for where in ("low < high", None, "high == 3 and low > 1", "low != 2"):
        grown, fresh = run(where, store), run(where)
        for name in fresh.children:
            xr.testing.assert_equal(grown[name].to_dataset(), fresh[name].to_dataset())
        assert read_status(store).state == "done"
        assert sweepfarm.rerun(store, stage="total", study=total, workers=0).matches
    assert (sweepfarm.open_results(store)["double"].status == 1).all()


def test_failures_that_a_condition_then_leaves_out_are_no_longer_failures(store):
    def go(where):
        return sweepfarm.sweep(lambda x: 1 / x, {"x": [0, 2]}, where=where, store=store, workers=0)

    with pytest.warns(sweepfarm.SweepfarmWarning, match="1 of 2 cells"):
        go(None)
    go("x != 0")
    assert report.tidy(store).status.tolist() == ["left out", "done"]
    assert read_status(store).state == "done"


def test_a_precision_target_passes_over_left_out_points(store, capsys):
    goal = {"output": "value", "standard_error": 0.1, "max": 4000}
    result = sweepfarm.sweep(
        lambda rng, sd: sd * rng.standard_normal(),
        {"sd": [1, 1000]},
        where="sd < 10",
        precision=goal,
        store=store,
        workers=0,
    )
    assert "did not reach" not in capsys.readouterr().err
    assert result.sizes["replicate"] < 400
    assert (result.status == xr.DataArray([1, 3], dims="sd")).all()
    assert read_status(store).state == "done"


def test_a_study_does_not_check_the_values_that_are_left_out():
    def check(given):
        if given["low"] >= given["high"] or given["scale"] < 0:
            raise InputError("out of range.")

    study = sweepfarm.study(check=check)(lambda low, high, scale: 0)
    options = {"where": "low < high", "workers": 0}
    assert (sweepfarm.sweep(study, GRID | {"scale": [1]}, **options).status == 1).sum() == 3
    with pytest.raises(InputError, match="out of range"):
        sweepfarm.sweep(study, GRID | {"scale": [1, -1]}, **options)


def test_summaries_count_no_left_out_replicate_as_failed():
    result = sweepfarm.sweep(
        lambda rng, n: rng.random(),
        {"n": [0, 2, 4]},
        replicates=4,
        where="replicate < n",
        workers=0,
    )
    summary = report.summarise(result, "value")
    assert summary.used.values.tolist() == [0, 2, 4]
    assert not summary.failures.any()
    assert not summary.pending.any()


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("cap is None or 1 < cap ** 2 <= 4 * k", [[1, 1], [1, 1], [3, 3]]),
        ("date >= '2020-02-01' and cap not in [2]", [[3, 1], [3, 3], [3, 1]]),
        ("date.month == 1", [[1, 3]] * 3),
    ],
)
def test_expressions(where, kept):
    over = {"cap": [None, 2, 3], "date": pd.to_datetime(["2020-01-01", "2020-02-01"])}
    result = sweepfarm.sweep(lambda cap, date, k: 0, over, {"k": 1}, where=where, workers=0)
    assert result.status.values.tolist() == kept


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("open('file')", "not allowed"),
        ("low.__class__", "not allowed"),
        ("low <", "cannot read"),
        ("lo < high", "Did you mean 'low'"),
        ("low > 5", "every cell"),
        ("1 / (low - 2) > 0", "at low=2: ZeroDivisionError"),
        (lambda low: None, "true or false"),
    ],
)
def test_a_mistaken_condition_is_refused(where, message):
    with pytest.raises(InputError, match=message):
        run(where)
