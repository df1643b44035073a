"""Tables keyed `by` a column, against pandas' own groupby."""

import json

import numpy as np
import pandas as pd
import pytest

import sweepfarm
from sweepfarm import InputError
from sweepfarm.farm import read_status
from sweepfarm.farm._storage import store as storage

DAYS = pd.bdate_range("2020-01-06", periods=9)
DONE, LEFT_OUT = 1, 3


def panel(seed=0, tickers="ABC"):
    """Ragged, and with its tickers' rows interleaved."""
    rng = np.random.default_rng(seed)
    parts = [
        pd.DataFrame({"date": np.sort(rng.choice(DAYS, 6, replace=False)), "ticker": name})
        for name in tickers
    ]
    table = pd.concat(parts).sort_values("date", kind="stable", ignore_index=True)
    return table.assign(x=rng.integers(1, 1000, len(table)).astype(float))


def total(rows):
    return {"sum": rows.x.sum()}


def change(now, before):
    return {"change": now["sum"] - before["sum"]}


def count(cells):
    return {"cells": cells.status.size, "done": int((cells.status == DONE).sum())}


def both(rows, other, market):
    return {"sum": rows.x.sum() + other.x.sum() + market.x.sum()}


def draw(rows, rng):
    return {"u": rng.random()}


def job(table, window=2, **first):
    rows = {"from": "panel", "by": "ticker", "window": window}
    return {
        "data": {"panel": table},
        "stages": {
            "sums": {"study": total, "inputs": {"rows": rows}, **first},
            "moves": {
                "study": change,
                "inputs": {"now": "sums", "before": {"from": "sums", "lag": 1}},
            },
            "each": {"study": count, "inputs": {"cells": {"from": "sums", "across": ["date"]}}},
            "daily": {"study": count, "inputs": {"cells": {"from": "sums", "across": ["ticker"]}}},
        },
    }


def run(*arguments, **options):
    return sweepfarm.run(*arguments, workers=0, progress=False, **options)


def sweep(study, **options):
    return sweepfarm.sweep(study, workers=0, progress=False, **options)


def values(array):
    return array.to_series().dropna().to_dict()


def check(results, table):
    sums = table.set_index("date").groupby("ticker").x.rolling(2).sum().dropna()
    assert values(results["sums"]["sum"]) == sums.to_dict()
    assert values(results["moves"]["change"]) == sums.groupby("ticker").diff().dropna().to_dict()
    assert set(np.unique(results["moves"].status)) <= {DONE, LEFT_OUT}
    for stage, level in (("each", "ticker"), ("daily", "date")):
        sizes = sums.groupby(level).size().to_dict()
        assert values(results[stage]["cells"]) == values(results[stage]["done"]) == sizes


@pytest.mark.parametrize("seed", range(2))
def test_windows_lags_and_gathers_stay_within_a_key(seed):
    check(run(job(panel(seed))), panel(seed))


def test_a_store_grows_by_keys_and_days_and_a_change_touches_one_key(tmp_path, monkeypatch):
    table, store = panel(tickers="BCA"), tmp_path / "s.zarr"
    gap = table.index[table.ticker == "B"][2]
    run(job(table[(table.ticker != "A") & (table.date < DAYS[-2])].drop(gap)), store)
    check(run(job(table), store), table)
    status = read_status(store)
    assert (status.pending, status.failed, status.stages["sums"].cells) == (0, 0, 15)

    row = table.index[table.ticker == "C"][0]
    changed = table.assign(x=table.x + (table.index == row))
    with pytest.raises(InputError, match=f"ticker C.*different or missing on {table.date[row]:%F}"):
        run(job(changed), store)
    reset = []
    original = sweepfarm.farm._planning.reconcile.reset

    def watched(stage, mask, stages):
        reset.append(int(np.broadcast_to(mask, stage.layout.shape).sum()))
        original(stage, mask, stages)

    monkeypatch.setattr(sweepfarm.farm._planning.reconcile, "reset", watched)
    check(run(job(changed), store, recompute=True), changed)
    assert reset == [1, 0, 0, 0]

    monkeypatch.setattr(storage, "_ADDITIONS", frozenset())
    with pytest.raises(InputError, match=r"keyed tables.*Upgrade"):
        sweepfarm.open_results(store)


def test_keys_and_dates_of_different_jobs_leave_nothing_pending(tmp_path):
    store, days = tmp_path / "s.zarr", pd.DataFrame({"date": DAYS, "x": 1.0})
    for part in (days[:4].assign(ticker="A"), days[4:].assign(ticker="B")):
        whole = job(part)
        whole["stages"] = {name: whole["stages"][name] for name in ("sums", "moves")}
        run(whole, store)
    status = read_status(store)
    assert (status.pending, status.stages["sums"].done, status.stages["moves"].done) == (0, 7, 5)
    assert set(np.unique(sweepfarm.open_results(store)["moves"].status)) == {DONE, LEFT_OUT}


def test_a_condition_leaves_out_what_lags_onto_it():
    table = panel()
    dates = table[table.ticker == "A"].date.tolist()
    moves = run(job(table, where=f"ticker != 'A' or date != '{dates[2]:%F}'"))["moves"]
    assert list(values(moves["change"].sel(ticker="A"))) == dates[4:]


def test_keyed_inputs_are_matched_and_an_unkeyed_one_serves_all(capsys):
    first, second = panel(0, "ABC"), panel(1, "DCB")
    market = pd.DataFrame({"date": DAYS, "x": np.arange(9.0)})
    inputs = {
        "market": market,
        "rows": {"from": first, "by": "ticker"},
        "other": {"from": second, "by": "ticker"},
    }
    found = sweepfarm.sweep(both, inputs=inputs, workers=0)
    joined = first.merge(second, on=["ticker", "date"]).merge(market).set_index(["ticker", "date"])
    assert values(found["sum"]) == joined.sum(axis=1).to_dict()
    said = "".join(capsys.readouterr())
    assert "ticker A" in said
    assert "ticker D" in said
    assert "pairs of ticker and date" in said


def test_a_key_may_be_chosen_or_seen_whole_and_draws_by_its_label():
    table = panel().replace({"ticker": {"A": 10, "B": 7, "C": 12}}).astype({"ticker": int})
    rows = {"from": table, "by": "ticker", "whole": True}
    sums = sweep(total, inputs={"rows": rows})["sum"]
    assert values(sums) == table.groupby("ticker").x.sum().to_dict()
    every = sweep(draw, inputs={"rows": rows})["u"]
    one = sweep(draw, inputs={"rows": rows}, over={"ticker": [12]})["u"]
    assert len(set(every.values)) == 3
    assert one.item() == every.sel(ticker=12)


def test_an_unkeyed_store_needs_nothing(tmp_path):
    sweep(total, inputs={"rows": panel()}, store=tmp_path / "s.zarr")
    root = json.loads((tmp_path / "s.zarr/zarr.json").read_text())
    assert root["attributes"] == {"sweepfarm_format": 2}


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"from": panel(), "by": "tiker"}, "ticker"),
        ({"from": panel().set_index("date").x, "by": "ticker"}, "one series"),
        ({"from": panel().replace("A", None), "by": "ticker"}, "missing in 6"),
        ({"from": panel().rename(columns={"ticker": "name"}), "by": "name"}, "one name"),
        ({"from": panel(tickers="XY"), "by": "ticker"}, "no ticker is left"),
        ({"from": panel(), "by": "ticker", "window": 7}, "too few dates"),
    ],
)
def test_mistakes_are_refused(other, message):
    inputs = {"rows": {"from": panel(), "by": "ticker"}, "other": other, "market": panel()}
    with pytest.raises(InputError, match=message):
        sweep(both, inputs=inputs)


def test_a_day_that_a_key_has_lost_is_named_while_its_cell_stays(tmp_path, capsys):
    table, store = panel(), tmp_path / "s.zarr"
    run(job(table), store)
    days = table.date[table.ticker == "A"].iloc[1:]
    row = next(row for row, day in days.items() if (table.date == day).sum() > 1 and day > DAYS[3])
    results = sweepfarm.run(job(table.drop(row)), store, recompute=True, workers=0)
    check(results, table.drop(row))
    assert f"ticker A: stage sums leaves out date {table.date[row]:%F}" in "".join(
        capsys.readouterr()
    )
