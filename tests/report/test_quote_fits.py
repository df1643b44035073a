"""What the report shows of fits to quotes, on exact Heston prices with two days spoilt."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import sweepfarm
from sweepfarm import report
from sweepfarm.inference._stability import stability
from sweepfarm.models import Heston
from tests.report.test_page import Page
from tests.report.test_plots import bars, words

MODEL, MARKET = Heston(0.04, 2, 0.09, 0.5, -0.6), {"spot": 100, "rate": 0.03, "dividend": 0.01}
DATES, DAYS = pd.bdate_range("2024-03-04", periods=8), np.array([30, 91, 182, 364])
WORST, DOUBTED = 2, [2, 5]


def chain(date, noise):
    days = np.repeat(DAYS, 17)
    strike = 100 * np.exp(np.tile(np.linspace(-0.2, 0.2, 17), 4) * np.sqrt(days / 365))
    kind = np.where(strike > 100 * np.exp(0.02 * days / 365), "call", "put")
    price = MODEL.price(strike, days / 365, kind=kind, **MARKET)
    price *= 1 + noise * np.random.default_rng(date.day).standard_normal(len(days))
    terms = {"date": date, "expiry": date + pd.to_timedelta(days, "D"), "tau": days / 365}
    quotes = {"price": price, "bid": 0.99 * price, "ask": 1.01 * price}
    return pd.DataFrame({**terms, "strike": strike, "kind": kind, **quotes, **MARKET})


@pytest.fixture(scope="module")
def store(tmp_path_factory, run):
    noise = [1e-3, 1e-3, 0.02, 1e-3, 1e-3, 1e-3, 1e-3, 1e-6]
    quotes = pd.concat(map(chain, DATES, noise), ignore_index=True)
    quotes["doubts"] = np.where(quotes["date"].isin(DATES[DOUBTED]), "stale: Old quotes.", "")
    stages = {
        "fit": {"study": "calibrate", "inputs": {"quotes": "q"}},
        "moves": {
            "study": "fit-stability",
            "inputs": {"fits": {"from": "fit", "across": ["date"]}},
        },
    }
    path = tmp_path_factory.mktemp("quotes") / "fits.zarr"
    run({"data": {"q": quotes}, "stages": stages}, path)
    return path


@pytest.fixture(scope="module")
def fit(store):
    return sweepfarm.open_results(store)["fit"].to_dataset().compute()


def marked(ax, marker):
    return [date for line in ax.lines if line.get_marker() == marker for date in line.get_xdata()]


def test_variances_are_drawn_as_volatilities_and_doubted_days_are_crossed(fit):
    v0, _, theta, *_, error, inside = report.plot_parameters(fit)
    assert (v0.get_title(), theta.get_title()) == ("Today's volatility", "Long-run volatility")
    assert [each.lines[0].get_ydata()[-1] for each in (v0, theta)] == pytest.approx([20, 30], 1e-3)
    np.testing.assert_allclose(bars(v0)[:, 1], 100 * np.sqrt(fit.v0 + 1.959964 * fit.v0_se))
    np.testing.assert_allclose(error.lines[0].get_ydata(), 100 * fit.rmse)
    np.testing.assert_allclose(inside.lines[0].get_ydata(), 100 * fit.inside_spread)
    assert marked(inside, "x") == list(DATES[DOUBTED])
    assert "In doubt: 2 of 8 days" in words(v0)
    assert marked(error, "^") == [DATES[WORST]]
    assert error.get_ylim()[1] < 100 * fit.rmse[WORST]


def test_a_name_alone_does_not_make_a_variance(fit):
    for attributes in (
        {"fixed": '{"model": "stein-stein"}'},
        {"fixed": '{"model": "never_imported:Model"}'},
        {"study": "mine:study"},
    ):
        ax = report.plot_parameters(fit.assign_attrs(attributes), "theta")
        assert "√theta" not in ax.get_ylabel()


def test_the_worst_days_smiles_stand_beside_the_latest(fit):
    axes = report.plot_smiles(fit, worst=True)
    assert [ax.get_ylabel().split("\n")[:2] for ax in axes[::4]] == [
        ["latest, 2024-03-13", "implied volatility (%)"],
        ["worst, 2024-03-06", "(in doubt)"],
    ]
    np.testing.assert_allclose(axes[4].lines[0].get_ydata(), 100 * fit.market_vol[WORST, :17])
    assert "also the worst" in words(report.plot_smiles(fit.isel(date=slice(3)), worst=True))


def test_the_level_and_skew_at_the_money_are_the_models(fit):
    forward, tau = 100 * np.exp(0.02 * DAYS / 365), DAYS / 365
    down, here, up = MODEL.implied_vol(forward * np.exp([[-1e-3], [0], [1e-3]]), tau, **MARKET)
    level, skew = report.plot_term_structure(fit)
    for line in (0, 1):
        np.testing.assert_allclose(level.lines[line].get_data(), [DAYS, 100 * here], rtol=1e-3)
        np.testing.assert_allclose(skew.lines[line].get_ydata(), (up - down) / 2e-3, rtol=0.02)
    calls = fit.assign(tau=fit.tau.where((fit.is_call == 1) | (fit.tau > 0.1)))
    assert "Left out: 1 smile" in words(report.plot_term_structure(calls))


@pytest.mark.parametrize("lacking", [[], ["interest_rate"]])
def test_forwards_and_rates_are_the_markets(fit, lacking):
    forwards, rates = report.plot_forwards(fit.drop_vars(lacking))
    np.testing.assert_allclose(forwards.lines[0].get_ydata(), 100 * np.expm1(0.02 * DAYS / 365))
    np.testing.assert_allclose([line.get_ydata() for line in rates.lines], [[3] * 4, [1] * 4])


def test_of_a_window_that_is_stored_whole_the_last_day_is_drawn(fit):
    days = [fit.isel(date=at, drop=True)[["strike", "tau", "forward"]] for at in (0, 1)]
    days[0] = days[0].assign(tau=days[0].tau + 1 / 365, forward=days[0].forward + 5)
    window = xr.concat(days, "quote").assign(market_vol=0.2 + 0 * xr.concat(days, "quote").tau)
    level = report.plot_term_structure(window.assign(model_vol=window.market_vol))[0]
    np.testing.assert_allclose(level.lines[0].get_xdata(), DAYS)


def test_an_older_store_says_what_its_errors_are_and_gets_the_rest_from_its_quotes(fit):
    independent = [name for name in fit.data_vars if name.endswith("_independent_se")]
    older = fit.drop_vars([*independent, "inside_spread", "doubts", "doubt_messages"])
    older["identified"] = older.identified.where(older.date != DATES[1], 0)
    axes = report.plot_parameters(older)
    assert "errors as independent" in words(axes).replace("\n", " ")
    np.testing.assert_allclose(axes[-1].lines[0].get_ydata(), 100 * fit.inside_spread)
    assert marked(axes[-1], "x") == [DATES[1]]

    errors = {f"{name}_se": fit[f"{name}_se"] for name in MODEL.parameters}
    new = fit.assign({k.replace("_se", "_independent_se"): v / 5 for k, v in errors.items()})
    assert "earlier release" not in words(report.plot_parameters(new, "rho"))
    grown = new.assign({name: each.where(fit.date > DATES[2]) for name, each in errors.items()})
    ax = report.plot_parameters(grown, "rho")
    assert "Of these fits, 3 were" in words(ax)
    np.testing.assert_allclose(np.ptp(bars(ax), 1) / 3.919928 / fit.rho_se, [0.2] * 3 + [1] * 5)


def test_another_axis_keeps_each_days_doubts_and_worst_fit_its_own(fit):
    other = fit.isel(date=slice(None, None, -1)).assign_coords(date=DATES)
    both = xr.concat([other, fit], pd.Index(["A", "B"], name="underlying"))
    ax = report.plot_parameters(both, "inside_spread", where={"date": list(DATES[:5])})
    assert marked(ax, "x") + marked(ax, "v") == [DATES[2]] * 2
    assert "In doubt: 2 of 10 cells" in words(ax)
    for name, worst in (("A", "2024-03-11"), ("B", "2024-03-06")):
        drawn = report.plot_forwards(both, where={"underlying": name}, worst=True, ax=Figure())
        assert drawn[0].lines[1].get_label().startswith(f"worst, {worst}")


def test_summaries_say_what_is_in_doubt(store, fit, tmp_path):
    page = Page(report.write_report(store, tmp_path / "page.html"))
    assert page.text.index("Cells in doubt: 2 of 8") < page.text.index("Every cell is done")
    assert {row[0] for row in page.rows if row[-1] == "in doubt"} == {"2024-03-06", "2024-03-11"}
    assert "This stage draws on stage 'fit'. In doubt: 2 of 8 days." in page.text
    assert "stale: Old quotes." in next(row for row in page.rows if row[0] == "2024-03-11")[1]
    moves = stability(np.array([[1.0, 100, 3]]), np.array([False, True, False]))
    assert [moves[key][0] for key in ("sound_mean", "sound_sd")] == pytest.approx([2, 2**0.5])
    assert np.isnan(stability(np.ones((1, 2)), np.ones(2, bool))["sound_mean"])


def test_a_long_table_keeps_cells_in_doubt_apart_but_only_counts_replicates(tmp_path, run):
    def study(k, replicate=0):
        return {"x": 1000.0, "doubts": "wild"} if k + replicate >= 58 else {"x": 1.0, "doubts": ""}

    stages = {
        "cells": {"study": study, "over": {"k": list(range(60))}},
        "draws": {"study": study, "fixed": {"k": 55}, "replicates": 4},
    }
    run({"stages": stages}, tmp_path / "s.zarr")
    page = Page(report.write_report(tmp_path / "s.zarr", tmp_path / "s.html"))
    assert re.search("58 sound cells.*2 cells in doubt", page.text, re.DOTALL)
    assert [row[1] for row in page.rows if row[0] == "x"] == ["1", "1,000", "250.8"]
    assert report.summarise(tmp_path / "s.zarr", "x").in_doubt == 1


def test_a_warning_about_the_data_stands_above_the_runs_state(tmp_path, run, monkeypatch):
    def prepare(*given):
        warnings.warn("the spot looks stale.", sweepfarm.SweepfarmWarning, stacklevel=2)
        return chain(DATES[0], 0)

    monkeypatch.setattr("sweepfarm.market.prepare_quotes", prepare)
    stage = {"study": lambda quotes: len(quotes), "inputs": {"quotes": "q"}}
    run({"data": {"q": {"simulated_quotes": {"days": 1}}}, "stages": {"s": stage}}, tmp_path / "s")
    text = Page(report.write_report(tmp_path / "s", tmp_path / "s.html")).text
    assert text.rindex("the spot looks stale") < text.index("Every cell is done")
