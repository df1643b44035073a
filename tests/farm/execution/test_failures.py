import os
import time

import numpy as np
import pytest
import xarray as xr

import sweepfarm
from sweepfarm import InputError, SweepfarmWarning, open_results, rerun, sweep
from sweepfarm.farm import read_status

calls = []


@pytest.fixture(autouse=True)
def _fresh_count():
    calls.clear()


def fragile(rng, i):
    calls.append(i)
    if os.environ.get("MENDED") is None:
        if i % 10 == 3:
            raise ValueError(f"cell {i} is odd")
        if i == 8:
            raise SystemExit(3)
    return {"x": rng.random()}


def test_failures_stay_in_their_cells_are_grouped_and_can_be_retried(store, monkeypatch):
    with pytest.warns(SweepfarmWarning, match="5 of 40 cells"):
        result = sweep(fragile, {"i": range(40)}, store=store, workers=0)
    assert result.i[result.x.isnull()].values.tolist() == [3, 8, 13, 23, 33]
    assert "in fragile" in result.failure_traceback[13].item()
    odd, exit = read_status(store).stages["sweep"].failures
    assert (odd.count, odd.message, odd.examples) == (
        4,
        "ValueError: cell 3 is odd",
        ["i=3", "i=13", "i=23"],
    )
    assert (exit.count, exit.message) == (1, "SystemExit: 3")
    calls.clear()
    monkeypatch.setenv("MENDED", "yes")
    with pytest.warns(SweepfarmWarning):
        sweep(fragile, {"i": range(40)}, store=store, workers=0)
    assert calls == []
    retried = sweep(fragile, {"i": range(40)}, store=store, workers=0, retry_failed=True)
    assert calls == [3, 8, 13, 23, 33]
    assert (retried.failure_message == "").all()
    xr.testing.assert_identical(retried.x, sweep(fragile, {"i": range(40)}, workers=0).x)


def test_fail_fast_stops_at_the_first_failure():
    with pytest.warns(SweepfarmWarning, match="stopped: stage sweep failed at i=3"):
        result = sweep(fragile, {"i": range(40)}, workers=0, fail_fast=True)
    assert result.status.values.tolist() == [1, 1, 1, 2] + [0] * 36


def test_a_run_stops_early_if_everything_fails_alike_but_not_if_one_region_does():
    with pytest.warns(SweepfarmWarning, match="failed in the same way"):
        result = sweep(lambda i: i / 0, {"i": range(10_000)}, workers=0)
    assert (result.status == 2).sum() == 32
    with pytest.warns(SweepfarmWarning, match="5,000 of 10,000"):
        result = sweep(lambda i: 1 / i, {"i": [0, 1]}, replicates=5000, workers=0)
    assert (result.value[1] == 1).all()


def test_a_time_limit_in_this_process():
    with pytest.warns(SweepfarmWarning, match="time limit of 0.5 s"):
        result = sweep(lambda s: time.sleep(s) or s, {"s": [0, 600, 0.01]}, timeout=0.5, workers=0)
    assert result.status.values.tolist() == [1, 2, 1]


def test_an_interrupt_keeps_every_finished_cell(store, monkeypatch):
    def study(i):
        if len(calls) == int(os.environ["STOP_AT"]):
            raise KeyboardInterrupt
        calls.append(i)
        return {"x": i}

    monkeypatch.setenv("STOP_AT", "77")
    with pytest.raises(KeyboardInterrupt):
        sweep(study, {"i": range(100)}, store=store, workers=0)
    assert open_results(store)["sweep"].x.count() == 77
    assert read_status(store).state == "stopped"
    monkeypatch.setenv("STOP_AT", "-1")
    np.testing.assert_array_equal(
        sweep(study, {"i": range(100)}, store=store, workers=0).x, range(100)
    )
    assert sorted(calls) == list(range(100))


def noisy(rng, sd):
    calls.append(sd)
    return {"x": sd * rng.standard_normal()}


def test_replicates_go_where_the_precision_needs_them(store):
    def to(error, cap=5000, **options):
        goal = {"output": "x", "standard_error": error, "max": cap}
        return sweep(noisy, {"sd": [0.1, 1, 3]}, precision=goal, workers=0, **options)

    to(0.2, store=store)
    result = to(0.1, store=store)
    counts = result.x.count("replicate")
    assert len(calls) == counts.sum()
    assert counts[0] == 32
    np.testing.assert_allclose(counts[1:], [100, 900], rtol=0.4)
    assert (result.x.std("replicate", ddof=1) / np.sqrt(counts) <= 0.1).all()
    assert read_status(store).state == "done"
    fresh = to(0.1)
    xr.testing.assert_identical(result.x.where(fresh.status == 1), fresh.x)
    assert to(0.1, cap=200).sizes["replicate"] == 200


def test_later_stages_see_only_the_replicates_that_were_needed():
    goal = {"output": "x", "standard_error": 0.1, "max": 5000}
    gathered = {"draws": {"from": "draws", "across": ["replicate"]}}
    stages = {
        "draws": {"study": noisy, "over": {"sd": [0.1, 2]}, "precision": goal},
        "twice": {"study": lambda cell: 2 * cell.x, "inputs": {"cell": "draws"}},
        "size": {"study": lambda draws: draws.sizes["replicate"], "inputs": gathered},
    }
    result = sweepfarm.run({"stages": stages}, workers=0)
    np.testing.assert_array_equal(result["twice"].value, 2 * result["draws"].x)
    np.testing.assert_array_equal(result["size"].value, result["draws"].x.count("replicate"))


def test_rerun_reports_matches_and_differences_and_leaves_the_store_alone(
    store, contents, monkeypatch
):
    def study(rng, a, weights):
        return {"x": rng.random(a) * weights[0] + (a == 2) * float(os.environ["DRIFT"])}

    monkeypatch.setenv("DRIFT", "0")
    first = sweep(study, {"a": [3, 2]}, {"weights": np.ones(2)}, 5, store=store, workers=0)
    before = contents(store)
    again = rerun(store, study=study, where={"replicate": [1, 4]}, workers=0)
    assert (again.matches, again.stages["sweep"].cells) == (True, 4)
    xr.testing.assert_identical(again.stages["sweep"].results, first.sel(replicate=[1, 4]))
    monkeypatch.setenv("DRIFT", "1e-9")
    differing = rerun(store, study=study, workers=0).stages["sweep"]
    assert (differing.different, differing.examples[0]) == (5, "a=2 replicate=0")
    assert differing.differences == pytest.approx({"x": 1e-9})
    assert contents(store) == before
    with pytest.raises(InputError, match=r"rerun\(store, study=function\)"):
        rerun(store, workers=0)


def test_a_damaged_chunk_is_an_error_and_can_be_repaired(store, cli):
    first = sweep(noisy, {"sd": [1]}, replicates=3000, store=store, workers=0)
    chunk = store / "sweep/x/c/0/1"
    data = bytearray(chunk.read_bytes())
    data[len(data) // 2] ^= 1
    chunk.write_bytes(data)
    (store / "sweep/status/c/0/2").write_bytes(b"")
    with pytest.raises(InputError, match="sweepfarm verify"):
        open_results(store).compute()
    assert cli("verify", store).status == 1
    assert cli("verify", store, "--repair").status == 0
    calls.clear()
    xr.testing.assert_identical(
        sweep(noisy, {"sd": [1]}, replicates=3000, store=store, workers=0), first
    )
    assert len(calls) == 3000 - 1024
