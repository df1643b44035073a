"""Surfaces as a study: the cube, the command, the bootstrap, the comparison and the race."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import sweepfarm
from sweepfarm import report
from sweepfarm._core import InputError
from sweepfarm.calibration import (
    bootstrap_calibration,
    compare_models,
    fit_surface,
    price_out_of_sample,
    rebuild_surface,
)
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.models import BlackScholes, Heston, Options
from sweepfarm.models._internal import price_at_vol
from sweepfarm.studies._quotes.surface import surface as surface_study
from sweepfarm.studies._recipes.calibrate import calibration_job

METHODS = ["mixture", "svi", "sabr"]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("market") / "q.csv"
    simulate_quotes(3, expiries=(14, 35, 91), strikes=13).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def days(file):
    return [day for _, day in prepare_quotes(file).groupby("date")]


@pytest.fixture(scope="module")
def results(file):
    earlier = {"from": "quotes", "lag": 1}
    surfaces = {"from": "fit", "lag": 1, "across": ["model"]}
    stages = {
        "fit": {"study": "surface", "inputs": {"quotes": "quotes"}, "over": {"model": METHODS}},
        "tomorrow": {
            "study": "out-of-sample",
            "inputs": {"quotes": "quotes", "earlier": earlier, "surfaces": surfaces},
        },
        "race": {
            "study": "model-race",
            "inputs": {"forecasts": {"from": "tomorrow", "across": ["date"]}},
        },
    }
    job = {"data": {"quotes": {"quotes": str(file)}}, "stages": stages}
    return sweepfarm.run(job, store=file.with_name("s.zarr"), workers=0, progress=False).load()


def test_the_cube_is_hestons_surface_wherever_it_is_quoted(results, days):
    fit = results["fit"].to_dataset().isel(date=0)
    assert set(results["fit"].vol.dims) == {"date", "model", "maturity", "moneyness"}
    assert (results["fit"].doubts == "").all()
    truth = Heston(
        **{name: days[0][f"true_{name}"].iloc[0] for name in Heston.declared_parameters()}
    )
    known = truth.implied_vol(fit.moneyness.values, fit.maturity.values[:, None] / 365, spot=1)
    errors = abs(fit.vol - fit.vol.isel(model=0, drop=True).copy(data=known))
    assert errors.where(fit.extrapolated == 0).max() < 0.005
    swap = truth.theta + (truth.v0 - truth.theta) * -np.expm1(-60 / 365) / (60 / 365)
    assert fit.variance_swap.values == pytest.approx(swap, rel=0.03)
    assert fit.atm_vol.values == pytest.approx(fit.vol.sel(maturity=30, moneyness=1).values)
    assert ((fit.swap_extrapolated > 0) & (fit.swap_extrapolated < 0.1)).all()
    shares = fit.term_swap_extrapolated
    assert shares.sel(maturity=30).values == pytest.approx(fit.swap_extrapolated.values)
    assert (shares.sel(maturity=[7, 122]) == 1).all()
    assert fit.vol.notnull().all()
    assert fit.inside_spread.sel(model="mixture") == 1

    at_the_money = fit.extrapolated.sel(model="svi", moneyness=1).to_series()
    assert at_the_money[at_the_money == 0].index.tolist() == [14, 30, 60, 91]
    first = days[0][days[0].tau == days[0].tau.min()].eval("strike / forward")
    is_quoted = (fit.moneyness >= first.min()) & (fit.moneyness <= first.max())
    assert (fit.extrapolated.sel(maturity=14) != is_quoted).all()

    total = fit.delta_vol * np.sqrt(fit.maturity / 365)
    call_delta = total.copy(data=stats.norm.cdf(total / 2 - np.log(fit.delta_moneyness) / total))
    assert abs(call_delta - fit.delta % 1).max(skipna=False) < 1e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:.*extrapolated")
def test_the_store_rebuilds_any_days_surface(results, days, method):
    cell = results["fit"].to_dataset().isel(date=1).sel(model=method)
    direct, strike, tau = fit_surface(days[1], method), [80, 100, 111], np.c_[[0.02, 0.2, 1.0]]
    assert (rebuild_surface(cell).price(strike, tau) == direct.price(strike, tau)).all()
    if method != "mixture":
        assert cell.slice_rho.values.tolist() == direct.slices.rho.tolist()


def test_surfaces_race_at_their_moneyness_and_maturity(results, days):
    assert sorted(results["race"].model.values) == sorted(METHODS)
    surface, later = fit_surface(days[0], "svi"), days[1]
    vol = surface.implied_vol(later.strike / later.forward * surface.forward(later.tau), later.tau)
    stored = results["tomorrow"].model_vol.sel(model="svi", date=later.date.iloc[0])
    assert stored.values[: len(later)] == pytest.approx(vol, abs=1e-9)

    flat, terms = BlackScholes(0.2), days[0][["spot", "rate", "dividend", "kind"]]
    quotes = days[0].assign(price=flat.price(days[0].strike, days[0].tau, **terms))
    later = quotes.assign(date=later.date.iloc[0], tau=quotes.tau - 1 / 365)
    fits = fit_surface(quotes, "sabr"), flat
    ours, known = (price_out_of_sample(each, quotes, later) for each in fits)
    assert ours.delta == pytest.approx(known.delta, abs=1e-3)


def test_series_far_from_any_expiry_are_in_doubt(days):
    cell = surface_study(days[0][days[0].tau > 0.2], "svi", maturities=[91], deltas=[0.5])
    assert (cell["doubts"], cell["atm_extrapolated"]) == ("extrapolated", True)
    near = days[0][abs(np.log(days[0].strike / days[0].forward)) < 0.1 * np.sqrt(days[0].tau)]
    cell = surface_study(near, "svi", maturities=[30], deltas=[0.5])
    assert cell["swap_extrapolated"] > 0.5
    assert "variance swap comes from strikes beyond" in cell["doubt_messages"]


def test_the_command_resamples_and_compares_each_underlying(file, cli, tmp_path):
    quotes = pd.read_csv(file).query("date == date.min()")
    pd.concat(quotes.assign(underlying=name) for name in "AB").to_csv(tmp_path / "two.csv")
    store, flags = tmp_path / "s.zarr", "--model sabr --beta 0.5 --underlying all --bootstrap 9"
    ended = cli("calibrate", tmp_path / "two.csv", "--store", store, "--workers", 0, *flags.split())
    assert ended.status == 0, ended.err
    assert "inside the spread" in ended.out
    results = sweepfarm.open_results(store).load()
    fit, intervals = results["fit"], results["intervals"]
    assert fit.underlying.values.tolist() == ["A", "B"]
    assert (fit.slice_beta == 0.5).all()
    assert intervals.parameter.values.tolist() == ["atm_vol", "skew", "variance_swap"]
    assert (intervals.estimate.sel(parameter="skew") == fit["skew"]).all()
    assert ((intervals.lower < intervals.estimate) & (intervals.estimate < intervals.upper)).all()
    assert (intervals.failures == 0).all()

    store, flags = tmp_path / "c.zarr", "--model black-scholes,svi --underlying all --workers 0"
    ended = cli("calibrate", tmp_path / "two.csv", "--store", store, *flags.split())
    assert ended.status == 0, ended.err
    errors = sweepfarm.open_results(store)["comparison"].overall_error
    assert errors.idxmin("model").values.tolist() == ["svi", "svi"]


def test_error_bars_are_as_wide_as_the_errors(days):
    exact = prepare_quotes(simulate_quotes(1, expiries=(14, 35), strikes=21, noise=0))
    rng, terms = np.random.default_rng(0), exact[["spot", "rate", "dividend", "kind"]]
    options = Options.of(exact.strike, exact.tau, **terms)

    def noisy():
        price = price_at_vol(options, rng.normal(exact.implied_vol, 0.002))
        return exact.drop(columns=["bid", "ask"]).assign(price=price)

    true = pd.DataFrame([fit_surface(noisy(), "svi").parameters for _ in range(40)]).std()
    found = bootstrap_calibration("svi", noisy(), seed=0, replicates=40)
    ratios = pd.Series({name: each.se for name, each in found.intervals().items()}) / true
    assert ratios.between(0.6, 1.7).all(), ratios
    with pytest.raises(InputError, match="no BCa"):
        found.intervals("bca")
    with pytest.raises(InputError, match="more than 5 strikes"):
        bootstrap_calibration("sabr", days[0].iloc[::3], seed=0)


def test_an_interval_allows_for_the_formulas_own_error_and_ignores_unweighted_quotes():
    heston = Heston(v0=0.04, kappa=2, theta=0.05, xi=0.6, rho=-0.7)
    day = prepare_quotes(simulate_quotes(1, model=heston, expiries=(28, 35), noise=2e-4))
    trusted = np.arange(len(day)) != 5
    day = day.assign(price=day.price * np.where(trusted, 1, 2), trusted=1.0 * trusted)
    found = bootstrap_calibration("sabr", day, seed=0, replicates=5, weights="trusted")
    true = np.diff(heston.implied_vol(np.exp([-1e-4, 1e-4]), 30 / 365, spot=1)).item() / 2e-4
    skew = found.intervals()["skew"]
    assert abs(skew.estimate - true) > 3 * skew.se
    assert skew.lower < true < skew.upper < skew.lower + 0.3


def test_surfaces_are_compared_with_models(days):
    errors = compare_models(days[0], ["black-scholes", "surface", "svi"]).errors
    direct = fit_surface(days[0], "svi").quotes.eval("model_price / market_price - 1")
    assert errors["svi"].to_numpy() == pytest.approx(direct.to_numpy(), abs=1e-9)
    assert errors["surface"].abs().mean() < errors["black-scholes"].abs().mean() / 10


@pytest.mark.parametrize(
    ("model", "given", "words"),
    [
        ("surface", {"window": 2}, "surface does not take --window"),
        ("surface", {"weights": "vega"}, "surface does not take --weights"),
        ("svi", {"beta": 0.5, "hold": {"a": 0}}, "svi does not take --beta, --hold"),
        ("heston", {"beta": 0.5}, "heston does not take --beta"),
        ("svi", {"bootstrap": 9, "scheme": "pairs"}, "cannot be resampled by the scheme 'pairs'"),
        ("sabr", {"beta": 2.0}, "beta must be at least 0 and at most 1"),
        ("heston,svi", {"robust": True}, "svi does not take robust"),
        ("heston,sabr", {"window": 2}, "sabr does not take window"),
    ],
)
def test_options_that_make_no_sense_are_refused(file, tmp_path, model, given, words):
    with pytest.raises(InputError, match=words):
        sweepfarm.run(calibration_job({"quotes": str(file)}, model, given), store=tmp_path / "s")
    assert not (tmp_path / "s" / "fit").exists()


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ({"model": "svl"}, "svi"),
        ({"model": "svi", "beta": 1}, "which is for sabr"),
        ({"deltas": [25]}, "each of deltas must be"),
        ({"moneyness": [90, 100]}, "each of moneyness must be"),
        ({"maturities": 30}, "maturities must be a list"),
    ],
)
def test_a_bad_grid_or_method_is_refused(file, tmp_path, fixed, words):
    stage = {"study": "surface", "inputs": {"quotes": "q"}, "fixed": fixed}
    job = {"data": {"q": {"quotes": str(file)}}, "stages": {"fit": stage}}
    with pytest.raises(InputError, match=words):
        sweepfarm.run(job, store=tmp_path / "s")


def test_the_plots_draw_what_is_stored(results):
    fit, where = results["fit"].to_dataset().sel(model="svi"), {"model": "svi"}
    level = report.plot_surface_series(results, where=where, ax=Figure())[0]
    assert level.lines[0].get_ydata() == pytest.approx(100 * fit.atm_vol.values)
    grid = report.plot_surface_grid(results, where=where, ax=Figure())[0]
    latest = fit.isel(date=-1)
    assert grid.collections[0].get_array().data == pytest.approx(100 * latest.vol.values)
    assert len(grid.patches) == latest.extrapolated.sum()
    local = report.plot_local_vol(results, where=where, ax=Figure()).collections[0].get_array()
    stored = 100 * latest.local_vol.where(latest.extrapolated == 0).median()
    assert np.ma.median(local) == pytest.approx(float(stored), rel=0.2)
