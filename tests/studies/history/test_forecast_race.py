import tomllib

import numpy as np
import pytest

import sweepfarm
from sweepfarm import InputError
from sweepfarm.estimators import fit_ewma, simulate_history
from sweepfarm.report import write_report
from sweepfarm.studies._library import find_job

pytestmark = pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
FICKLE = f"{__name__}:fickle"


def fickle(returns):
    if returns.times[0] < np.datetime64("2001-01-10"):
        raise InputError("not on this window.")
    return fit_ewma(returns, decay=0.8)


def job(models, window=130, every=20, horizons=(1,), fixed=None, **data):
    found = tomllib.loads(find_job("forecast-race").read_text(encoding="utf-8"))
    stages = found["stages"]
    found["data"]["history"] |= data
    stages["windows"]["inputs"]["prices"] |= {"window": window, "every": every}
    stages["forecasts"]["over"]["model"] = models
    stages["forecasts"]["fixed"] |= fixed or {}
    stages["race"]["fixed"] = {"horizons": list(horizons), "resamples": 200}
    return found


def closes(days, seed=0):
    return simulate_history(bars=days - 1, bars_per_day=1, seed=seed).rename("close")


def test_the_true_model_wins_and_its_risk_holds():
    truth = {"omega": 1e-5, "alpha": 0.01, "gamma": 0.35, "beta": 0.75}
    prices = {"model": "gjr-garch", "parameters": truth, "bars": 2500, "bars_per_day": 1}
    given = job(["ewma", "garch", "gjr-garch"], 1500, 250, simulated_prices=prices)
    results = sweepfarm.run(given, workers=0)
    race = results["race"].to_dataset().sel(horizon=1)
    assert race.qlike.idxmin() == "gjr-garch"
    assert (race.qlike_set_p_value >= 0.1).values.tolist() == [False, False, True]
    assert race.days_used == 1001
    assert race.doubts == ""
    assert (results["risk"].coverage_p_value.sel(model="gjr-garch") > 0.05).all()


def test_a_failed_window_is_counted_and_scored_for_no_model():
    prices = {"bars": 200, "bars_per_day": 1}
    race = sweepfarm.run(job(["ewma", FICKLE], simulated_prices=prices), workers=0)["race"]
    assert race.windows_failed.sel(model=["ewma", FICKLE]).values.tolist() == [0, 1]
    assert race.days_used.values.tolist() == [51]
    assert race.daily_qlike.isel(day=slice(20)).isnull().all()
    assert race.doubts == "forecasts-missing"
    assert "for want of a forecast: 20." in race.message.values.item()
    assert "fickle failed on 1 of 4 windows" in race.message.values.item()


def test_the_scores_carry_the_doubts_of_the_prices_and_name_a_halt(tmp_path):
    prices = closes(220)
    prices.iloc[140:] /= 4
    prices.drop(prices.index[160:180]).to_csv(tmp_path / "prices.csv")
    results = sweepfarm.run(job(["ewma", "har"], prices=str(tmp_path / "prices.csv")), workers=0)
    for scores in (results["race"], results["risk"]):
        assert scores.doubts == "split"  # And not HAR's own, noisy-variance.
        assert f"{prices.index[140]:%Y-%m-%d}" in scores.doubt_messages.values.item()
        resumed = f"scored: 1. The first ends on {prices.index[182]:%Y-%m-%d}."
        assert resumed in scores.message.values.item()


def test_a_new_day_is_scored_and_no_window_is_computed_again(tmp_path, monkeypatch):
    from sweepfarm.estimators import _internal as history

    path, store, prices = tmp_path / "prices.csv", tmp_path / "race.zarr", closes(191)
    given, refits, real = job(["ewma"], prices=str(path)), [], history.rolling_forecasts
    monkeypatch.setattr(history, "rolling_forecasts", lambda *a: refits.append(a[1]) or real(*a))
    for days, calls in ((188, 3), (189, 1), (190, 2), (191, 1)):
        prices[:days].to_csv(path)
        refits.clear()
        grown = sweepfarm.run(given, store=store, workers=0)["race"].to_dataset().load()
        assert (grown.days_used.item(), len(refits)) == (days - 130, calls)
    fresh = sweepfarm.run(given, workers=0)["race"]
    np.testing.assert_array_equal(grown.daily_qlike, fresh.daily_qlike)


def test_ragged_underlyings_race_as_they_would_alone_and_use_their_ranges(tmp_path):
    bars = simulate_history(bars=26 * 180, bars_per_day=26).resample("D").ohlc().dropna()
    bars.to_csv(tmp_path / "BBB.csv")
    closes(200, seed=1)[13:].to_csv(tmp_path / "AAA.csv")
    many = job(["ewma", "har"], prices=str(tmp_path / "*.csv"), underlying="all")
    results = sweepfarm.run(many, store=tmp_path / "many.zarr", workers=0)
    race = results["race"].to_dataset()
    assert race.days_used.values.ravel().tolist() == [57, 50]
    assert "squared return" in race.message.values[0]
    assert "har is doubted on 3 of 3 windows: noisy-variance" in race.message.values[0]
    assert "daily ranges" in race.message.values[1]
    alone = sweepfarm.run(job(["ewma", "har"], prices=str(tmp_path / "BBB.csv")), workers=0)
    for name in ("qlike", "qlike_set_p_value"):
        np.testing.assert_array_equal(race[name].sel(underlying="BBB"), alone["race"][name])
    write_report(tmp_path / "many.zarr", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "could not be drawn" not in page
    assert "qlike_set_p_value" in page


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ({"levels": [99]}, "level must be"),
        ({"levels": 0.99}, "rising list"),
        ({"options": {"shocks": "t"}}, "a table for each model"),
        ({"options": {"garhc": {}}}, "garch"),
        ({"options": {"garch": {"order": 2}}}, "no option"),
        ({"nights": False, "measure": "range"}, "is for realised variance"),
    ],
)
def test_bad_settings_are_refused_before_any_work(fixed, words):
    with pytest.raises(InputError, match=words):
        sweepfarm.run(job(["garch"], fixed=fixed), workers=0)


def test_daily_bars_between_refits_are_not_called_left_out(tmp_path, capsys):
    prices = simulate_history(bars=13 * 170, bars_per_day=13)
    bars = prices.groupby(prices.index.normalize()).ohlc().rename_axis("date")
    bars.to_csv(tmp_path / "bars.csv")
    given = job(["ewma", "har"], prices=str(tmp_path / "bars.csv"))
    del given["data"]["history"]["simulated_prices"]
    assert "daily ranges" in sweepfarm.run(given, workers=0)["race"].message.values.item()
    assert "leaves out" not in capsys.readouterr().err
