import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweepfarm
from sweepfarm._core.errors import InputError
from sweepfarm.inference import compare_proportions, regress
from sweepfarm.market import simulate_market

JOBS = Path(__file__).parents[3] / "jobs"
GATHERED = {"forecasts": {"from": "tomorrow", "across": ["date"]}}


def shipped(name, market, *stages):
    """A shipped job on this market, with shorter simulations, and only these stages if given."""
    job = tomllib.loads((JOBS / f"{name}.toml").read_text(encoding="utf-8"))
    job["data"] = {"history": market[0], "market": market[1]}
    job["stages"]["dynamics"]["fixed"] = {"length": 4900, "substeps": 4}
    job["stages"] = {k: v for k, v in job["stages"].items() if k in stages or not stages}
    return job


def black_scholes_job(quotes, lag=1, **stages):
    lagged = {"earlier": {"from": "market", "lag": lag}, "flat": {"from": "fit", "lag": lag}}
    fit = {
        "study": "calibrate",
        "inputs": {"quotes": "market"},
        "fixed": {"model": "black-scholes"},
    }
    tomorrow = {"study": "out-of-sample", "inputs": {"quotes": "market", **lagged}}
    return {"data": {"market": quotes}, "stages": {"fit": fit, "tomorrow": tomorrow, **stages}}


@pytest.fixture(scope="module")
def market():
    simulated = simulate_market(16)
    return simulated.prices, simulated.quotes


@pytest.fixture(scope="module")
def paper(market):
    job = shipped("fiorentini-rolling", market)
    del job["stages"]["table_2"]
    return sweepfarm.run(job, workers=0)


@pytest.fixture(scope="module")
def quotes(paper):
    """The out-of-sample stage with a row for each date and quote, and a column for each model."""
    days = paper["tomorrow"].to_dataset()
    table = days[["strike", "forward", "tau", "market_price", "bid", "ask"]].to_dataframe()
    return table.join(days.model_price.to_series().unstack("model"))


def test_windows_end_before_the_quotes(paper):
    dynamics = paper["dynamics"]
    assert (dynamics.returns_used == 2450).all()
    assert (dynamics.window_end < dynamics.date).all()
    assert (dynamics.converged == 1).all()


def test_the_truth_is_recovered_and_the_premium_tested(paper):
    assert abs(paper["recovery"].error_in_se.mean("date")).max() < 3
    tests = paper["premium_tests"].to_dataset()
    assert tests.lower.sel(test="two-step") < -15 < tests.upper.sel(test="two-step")
    assert (paper["premium"].skewness < 0).all()
    assert (paper["premium"].kurtosis > 3).all()


def test_the_true_model_wins_out_of_sample(paper):
    race = paper["race"].to_dataset()
    assert race.best.item() in ("two-step", "heston risk_premium=-15")
    for rival in ("black-scholes", "heston risk_premium=15"):
        assert race.dm_statistic.sel(model="two-step", rival=rival) < -2
    assert (race.dates_used, race.quotes_used, race.dates_after_gaps) == (15, 150, 0)


def test_table_3_by_hand(paper, quotes):
    near = quotes[(quotes.strike / quotes.forward).between(0.99, 1.01)]
    place = {"model": "two-step", "maturity": "all", "moneyness": "K/F 0.99 to 1.01"}
    found, gap = paper["table_3"].to_dataset().sel(place), near["two-step"] - near.market_price
    assert found["count"] == len(near)
    assert found.absolute_error.item() == pytest.approx(gap.abs().mean())
    assert found.relative_error.item() == pytest.approx((gap / near.market_price).mean())


def test_table_4_by_hand(paper, quotes):
    out = quotes[quotes.strike > quotes.forward]
    flat, heston = ((out[name] > out.ask).sum() for name in ("black-scholes", "two-step"))
    place = {"model": "two-step", "group": "out of the money", "side": "above_ask"}
    found = paper["table_4"].to_dataset().sel(place)
    assert found.share.item() == pytest.approx(heston / len(out))
    z = compare_proportions(flat, len(out), heston, len(out)).statistic
    assert found.z.item() == pytest.approx(z)


def test_table_5_by_hand(paper, quotes, market):
    date, prices = quotes.index.get_level_values("date"), np.log(market[0])
    squares = prices.groupby(prices.index.normalize()).agg(lambda day: (day.diff() ** 2).sum())
    premium = paper["premium"].to_dataset().sel(date=date.to_numpy())
    spread = (quotes.ask - quotes.bid) / quotes.market_price
    variables = {
        "moneyness": quotes.strike / quotes.forward,
        "tau": quotes.tau,
        "spread": spread.groupby("date").transform("mean"),
        "volatility": np.sqrt(252 * squares[date]),
        "skewness": premium.skewness,
        "excess_kurtosis": premium.kurtosis - 3,
    }
    fit = regress(quotes["two-step"] / quotes.market_price - 1, variables, clusters=date)
    table = paper["table_5"].to_dataset()
    found = table.sel(model="two-step", variable=list(fit.coefficients))
    assert found.coefficient.to_numpy() == pytest.approx(list(fit.coefficients.values()))
    assert found.clustered_se.to_numpy() == pytest.approx(list(fit.clustered_errors.values()))
    assert "term" in table.message.item()


def test_no_fit_sees_later_data(market):
    dates = market[1].date.unique()[:4]
    prices, quotes = market[0], market[1][market[1].date.isin(dates)]
    cut = dates[1] + pd.Timedelta(days=1)
    noise = np.exp(0.01 * np.random.default_rng(0).standard_normal(len(prices)))
    altered = (
        prices.where(prices.index < cut, prices * noise),
        quotes.assign(price=quotes.price.where(quotes.date < cut, 1.02 * quotes.price)),
    )
    fits, runs = ("dynamics", "premium", "calibrated", "garch", "tomorrow", "expanding"), []
    for data in ((prices, quotes), altered):
        job = shipped("model-race", data, *fits)
        inputs = {"quotes": "market", "prices": {"from": "history", "window": "all", "lag": 1}}
        job["stages"]["expanding"] = job["stages"]["dynamics"] | {"inputs": inputs}
        job["stages"]["calibrated"]["over"] = {"model": ["black-scholes", "heston"]}
        del job["stages"]["tomorrow"]["over"]
        runs.append(sweepfarm.run(job, workers=0))
    for name in fits:
        one, other = (run[name].to_dataset().load() for run in runs)
        assert (one.status == 1).all()
        xr.testing.assert_equal(*(each.sel(date=slice(dates[1])) for each in (one, other)))
        assert not one.sel(date=dates[3]).equals(other.sel(date=dates[3]))
    assert runs[0]["expanding"].returns_used.to_numpy().tolist() == [2450, 2455, 2460, 2465]
    # The first step ends a day before its quotes, so the first altered day cannot reach it.
    xr.testing.assert_equal(*(run["dynamics"].to_dataset().sel(date=dates[2]) for run in runs))


def test_the_race_template_runs_from_the_command_line(cli, tmp_path):
    settings = [
        "data.market.simulated_market_quotes.days=9",
        "stages.dynamics.fixed.length=2450",
        "stages.tomorrow.over.variance=['expected']",
        "stages.regression.fixed.variables=['moneyness', 'tau']",
    ]
    flags = [part for each in settings for part in ("--set", each)]
    store = tmp_path / "race.zarr"
    ended = cli("run", JOBS / "model-race.toml", "--workers", 0, "--store", store, *flags)
    assert ended.status == 0, ended.err
    race = sweepfarm.open_results(store)["race"].to_dataset().load()
    assert race.sizes["model"] == 7
    assert race.best.sel(variance="expected").item() in ("heston", "two-step")


def test_dates_after_a_gap_are_counted_out(market):
    quotes = market[1][~market[1].date.between("1996-01-11", "1996-01-17")]
    race = {"study": "model-race", "inputs": GATHERED}
    job = black_scholes_job(quotes, race=race, all=race | {"fixed": {"max_days_ahead": 6}})
    results = sweepfarm.run(job, workers=0)
    assert results["tomorrow"].days_ahead.sel(date="1996-01-18") == 6
    assert (results["race"].dates_used, results["race"].dates_after_gaps) == (9, 1)
    assert (results["all"].dates_used, results["all"].dates_after_gaps) == (10, 0)


def test_a_longer_horizon_own_variables_and_no_bids(market, tmp_path):
    quotes = market[1].drop(columns=["bid", "ask"]).assign(volume=np.arange(160) % 7)
    (tmp_path / "slope.csv").write_text("day,slope\n1996-01-01,-0.5\n1996-01-15,0.25\n")
    inputs = GATHERED | {"extra": {"from": "slope", "whole": True}}
    job = black_scholes_job(
        quotes,
        lag=3,
        spread={"study": "spread-test", "inputs": GATHERED},
        regression={"study": "error-regression", "inputs": inputs},
    )
    job["data"]["slope"] = {"variables": str(tmp_path / "slope.csv")}
    job["stages"]["tomorrow"]["fixed"] = {"columns": ["volume"]}
    results = sweepfarm.run(job, workers=0)
    tomorrow = results["tomorrow"].to_dataset()
    assert (tomorrow.days_ahead == 3).all()
    assert tomorrow.model_vol[-1, 0, 0].item() == pytest.approx(results["fit"].sigma[-4].item())
    assert "no bids" in results["spread"].message.item()
    assert results["regression"].white_se.sel(variable=["volume", "slope"]).notnull().all()


@pytest.mark.parametrize(
    ("stage", "change", "message"),
    [
        ("tomorrow", {"inputs": {"quotes": "market", "earlier": "market", "flat": "fit"}}, "lag"),
        ("fit", {"fixed": {}, "over": {"model": ["black-scholes"]}}, "add across"),
    ],
)
def test_fits_of_the_same_day_or_not_gathered_are_refused(market, stage, change, message):
    job = black_scholes_job(market[1][:20])
    job["stages"][stage] |= change
    with pytest.warns(sweepfarm.SweepfarmWarning, match=message):
        assert (sweepfarm.run(job, workers=0)["tomorrow"].status == 2).all()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"stages.tomorrow.fixed.varaince": "held"}, "variance"),
        ({"stages.dynamics.fixed.substeps": 0}, "substeps"),
        ({"stages.premium.fixed.loss": "prices"}, "price"),
        ({"stages.errors.fixed.moneyness": [1.1, 0.9]}, "rising"),
        ({"data.market.simulated_market_quotes.sead": 1}, "seed"),
    ],
)
def test_bad_settings_are_refused_before_any_work(setting, message):
    with pytest.raises(InputError, match=message):
        sweepfarm.run(JOBS / "model-race.toml", workers=0, settings=setting)
