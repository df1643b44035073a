import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sweepfarm import InputError, SweepfarmWarning, open_results, run, sweep

DAYS = pd.bdate_range("2020-01-06", periods=8)
PANEL = pd.DataFrame({"date": DAYS.repeat(2), "x": np.arange(16.0)})
HISTORY = pd.Series(np.arange(24.0), DAYS.repeat(3) + pd.to_timedelta([10, 12, 14] * 8, "h"))
calls = []


@pytest.fixture(autouse=True)
def _fresh_count():
    calls.clear()


def seen(data, date=None):
    calls.append(date)
    values = data["x"] if isinstance(data, pd.DataFrame) else data
    return {"first": values.iloc[0], "last": values.iloc[-1], "total": values.sum()}


@pytest.mark.parametrize(
    ("source", "keys", "days", "first", "last"),
    [
        (PANEL, {}, DAYS, 14, 15),
        (PANEL, {"window": 3}, DAYS[2:], 10, 15),
        (PANEL, {"window": "all"}, DAYS, 0, 15),
        (PANEL, {"lag": 2}, DAYS[2:], 10, 11),
        (HISTORY, {"window": 2}, DAYS[1:], 18, 23),
        (HISTORY, {"window": 2, "every": 3}, DAYS[1::3], 18, 23),
        (HISTORY, {"rows": 4, "lag": 1}, DAYS[2:], 17, 20),
    ],
)
def test_windows(source, keys, days, first, last):
    result = sweep(seen, inputs={"data": {"from": source, **keys}}, workers=0)
    assert list(result.date.values) == list(days.values)
    assert (result["first"][-1], result["last"][-1]) == (first, last)


def test_a_history_is_whole_without_dates_and_stops_at_the_date_with_them(capsys):
    assert sweep(seen, inputs={"data": HISTORY}, workers=0).total == HISTORY.sum()
    inputs = {"quotes": PANEL, "data": {"from": HISTORY, "lag": 1}}
    result = sweep(lambda quotes, data: seen(data), inputs=inputs, workers=0)
    np.testing.assert_array_equal(result["last"], np.arange(2, 23, 3))
    assert "leaves out date 2020-01-06" in capsys.readouterr().err
    with pytest.raises(InputError, match="may not see later"):
        sweep(lambda a, b: 0, inputs={"a": PANEL, "b": {"from": PANEL, "whole": True}}, workers=0)


def fit(data, scale, date):
    calls.append("fit")
    if data["x"].min() < 0:
        raise ValueError("negative")
    return {"level": scale * data["x"].sum(), "ramp": np.arange(date.day - 5)}


def resample(fit, rng, date):
    calls.append("resample")
    assert len(fit.ramp) == date.day - 5
    return {"draw": fit.level / fit["scale"] + rng.random()}


def summarise(draws):
    calls.append("summarise")
    return {"mean": draws.draw.mean(), "failed": (draws.status == 2).sum()}


def change(today, before):
    calls.append("change")
    return {"change": today.level - before.level}


def job(panel=PANEL, replicates=3):
    return {
        "data": {"panel": panel},
        "stages": {
            "fit": {"study": fit, "inputs": {"data": "panel"}, "over": {"scale": [2, 1]}},
            "resample": {"study": resample, "inputs": {"fit": "fit"}, "replicates": replicates},
            "summary": {
                "study": summarise,
                "inputs": {"draws": {"from": "resample", "across": ["replicate"]}},
            },
            "change": {
                "study": change,
                "inputs": {"today": "fit", "before": {"from": "fit", "lag": 1}},
            },
        },
    }


def counted(*arguments, **options):
    calls.clear()
    result = run(*arguments, workers=0, **options)
    return result, [calls.count(name) for name in ("fit", "resample", "summarise", "change")]


def test_later_stages_read_earlier_ones():
    result = run(job(), workers=0)
    assert result["resample"].draw.dims == ("date", "scale", "replicate")
    np.testing.assert_array_equal(np.floor(result["resample"].draw[:, 0, 0]), np.arange(1, 30, 4))
    np.testing.assert_allclose(result["summary"]["mean"], result["resample"].draw.mean("replicate"))
    np.testing.assert_array_equal(result["change"].change, [[8, 4]] * 7)


def test_new_days_and_replicates_compute_only_what_depends_on_them(store):
    run(job(PANEL[~PANEL.date.isin(DAYS[[3, 7]])]), store, workers=0)
    result, counts = counted(job(), store)
    assert counts == [4, 12, 4, 6]  # The day after the new middle one has a new yesterday.
    xr.testing.assert_identical(result, run(job(), workers=0))
    result, counts = counted(job(replicates=5), store)
    assert counts == [0, 32, 16, 0]
    xr.testing.assert_identical(open_results(store).compute(), run(job(replicates=5), workers=0))
    assert counted(job(replicates=5), store)[1] == [0, 0, 0, 0]
    with pytest.raises(InputError, match="gathered replicate 3, 4, which the job now leaves out"):
        run(job(replicates=3), store, workers=0)


def test_tomorrows_file_alone_extends_the_store(store):
    sweep(seen, inputs={"data": PANEL[:14]}, store=store, workers=0)
    calls.clear()
    sweep(seen, inputs={"data": PANEL[14:].assign(extra=1)}, store=store, workers=0)
    with_new_column = PANEL.assign(extra=[np.nan] * 14 + [1, 1])
    sweep(seen, inputs={"data": with_new_column}, store=store, workers=0)
    assert calls == [DAYS[-1]]
    np.testing.assert_array_equal(open_results(store)["sweep"].total, np.arange(1, 30, 4))


def test_a_changed_day_is_named_and_only_its_cells_are_recomputed(store, contents):
    run(job(), store, workers=0)
    changed = PANEL.assign(x=PANEL.x.mask(PANEL.index == 4, 100))
    before = contents(store)
    with pytest.raises(InputError, match=r"(?s)different or missing on 2020-01-08.*--recompute"):
        run(job(changed), store, workers=0)
    assert contents(store) == before
    result, counts = counted(job(changed), store, recompute=True)
    assert counts == [2, 6, 2, 4]
    xr.testing.assert_identical(result, run(job(changed), workers=0))


def test_cells_downstream_of_a_failure_say_so_and_summaries_count_them():
    with pytest.warns(SweepfarmWarning, match="2 of 16 cells of stage fit failed"):
        result = run(job(PANEL.assign(x=PANEL.x - 0.5)), workers=0)
    assert "stage 'fit' failed" in result["resample"].failure_message[0, 0, 0].item()
    assert (result["resample"].status[1:] == 1).all()
    assert result["summary"].failed[:, 0].values.tolist() == [3] + [0] * 7
    assert result["change"].status[:, 0].values.tolist() == [2] + [1] * 6


def test_no_cell_changes_when_later_data_does():
    later = PANEL.assign(x=PANEL.x.mask(PANEL.date > DAYS[4], 999))
    results = [run(job(panel), workers=0).sel(date=slice(DAYS[4])) for panel in (PANEL, later)]
    xr.testing.assert_identical(*results)
