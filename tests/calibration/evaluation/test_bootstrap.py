from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sweepfarm._core.errors import InputError, SweepfarmWarning
from sweepfarm.calibration import (
    bootstrap_calibration,
    calibrate,
    fit_fast_scale,
    fit_slow_scale,
    fit_two_scale,
)
from sweepfarm.calibration._evaluation.coverage import noisy_quotes
from sweepfarm.calibration._evaluation.resampling import SCHEMES, _choose
from sweepfarm.calibration._tables import undated
from sweepfarm.calibration._targets import Targets
from sweepfarm.models import BlackScholes, FastScale, Heston

FAST = FastScale(v2=-0.002, v3=0.0002, sigma_bar=0.2)
HESTON = Heston(v0=0.04, kappa=2, theta=0.05, xi=0.6, rho=-0.7)


def quotes_of(model, errors="independent", expiries=6, strikes=9, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(noisy_quotes(rng, model, errors, expiries, strikes, 0.002))


@pytest.mark.parametrize("scheme", ["pairs", "expiries"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("heston", {"loss": "relative", "fixed": {"kappa": 2}}),
        (fit_fast_scale, {"sigma_bar": 0.2, "method": "ols"}),
        (fit_slow_scale, {}),
        (fit_two_scale, {"sigma_bar": 0.2}),
    ],
)
def test_a_resample_is_the_fit_to_the_quotes_drawn(model, options, scheme):
    quotes = quotes_of(HESTON)
    found = bootstrap_calibration(model, quotes, seed=5, replicates=2, scheme=scheme, **options)
    if scheme == "pairs":
        drawn = quotes.iloc[_choose(np.random.default_rng(5), 54, 54)]
    else:  # The nudge keeps the copies of an expiry apart, as the two-step fit must see them.
        chosen = enumerate(_choose(np.random.default_rng(5), 6, 6))
        copies = [quotes[9 * g : 9 * g + 9].assign(nudge=1e-12 * copy) for copy, g in chosen]
        drawn = pd.concat(copies).eval("tau = tau + nudge")
    fit = calibrate(model, drawn, **options) if model == "heston" else model(drawn, **options)
    for name, values in found.values.items():
        assert values[0] == pytest.approx(fit.model.parameters[name], rel=2e-4)


@pytest.mark.parametrize(
    ("scheme", "covariance"), [("residual", "nonrobust"), ("wild", "HC2"), ("gaussian", "HC2")]
)
def test_spread_matches_the_textbook_covariance(scheme, covariance):
    import statsmodels.api as sm

    quotes = quotes_of(FAST)
    found = bootstrap_calibration(
        fit_fast_scale, quotes, sigma_bar=0.2, seed=1, replicates=3000, scheme=scheme
    )
    design = sm.add_constant(np.log(quotes.strike / 100) / quotes.tau)
    line = sm.OLS(found.fit.market_vol, design.to_numpy()).fit(cov_type=covariance)
    assert found.values["v3"].std() == pytest.approx(line.bse[1] * 0.2**3, rel=0.04)


def test_the_jackknife_is_that_of_refitting_without_each_expiry():
    quotes = quotes_of(FAST, "correlated")
    found = bootstrap_calibration(fit_fast_scale, quotes, sigma_bar=0.2, seed=1, replicates=2)
    without = [
        fit_fast_scale(quotes[quotes.tau != tau], sigma_bar=0.2).model.v3
        for tau in quotes.tau.unique()
    ]
    expected = np.sqrt(5 / 6 * np.sum((np.array(without) - found.fit.model.v3) ** 2))
    assert found._resampler.standard_errors[1] == pytest.approx(expected)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_search_and_regression_draw_the_same_resamples(scheme):
    quotes, common = quotes_of(FAST), {"seed": 3, "replicates": 20, "scheme": scheme}
    linear = bootstrap_calibration(fit_fast_scale, quotes, sigma_bar=0.2, **common)
    searched = bootstrap_calibration("fast-scale", quotes, fixed={"sigma_bar": 0.2}, **common)
    assert searched.values["v2"] == pytest.approx(linear.values["v2"], rel=1e-4)
    for method in ("t", "bca"):
        ours, theirs = (each.intervals(method)["v3"].upper for each in (linear, searched))
        assert ours == pytest.approx(theirs, rel=1e-4)


def test_only_the_default_covers_when_errors_are_correlated():
    hits = {"auto": 0, "wild": 0}
    for seed in range(120):
        quotes = quotes_of(FAST, "correlated", 8, 11, seed)
        for scheme in hits:
            found = bootstrap_calibration(
                fit_fast_scale, quotes, sigma_bar=0.2, seed=seed, replicates=99, scheme=scheme
            ).intervals()["v2"]
            hits[scheme] += found.lower < FAST.v2 < found.upper
    assert hits["auto"] > 0.88 * 120
    assert hits["wild"] < 0.7 * 120


def share_covered(true, name, trials, expiries, model, **options):
    hits = []
    for seed in range(trials):
        quotes = quotes_of(true, "correlated", expiries, 11, seed)
        found = bootstrap_calibration(model, quotes, seed=seed, replicates=39, **options)
        interval = found.intervals()[name]
        hits.append(interval.lower <= true.parameters[name] <= interval.upper)
    return np.mean(hits)


@pytest.mark.parametrize(("expiries", "least"), [(1, 0.85), (4, 0.92)])
def test_the_default_covers_with_few_expiries(expiries, least):
    assert least < share_covered(FAST, "v3", 200, expiries, fit_fast_scale, sigma_bar=0.2) < 0.99


def test_a_bound_nearby_does_not_cut_the_far_side_of_an_interval():
    flat = quotes_of(BlackScholes(0.2), "correlated", 8)
    common = {"seed": 0, "replicates": 39}
    free = bootstrap_calibration("black-scholes", flat, **common).intervals()["sigma"]
    bounds = {"sigma": (free.estimate - free.se / 10, 1)}
    near = bootstrap_calibration("black-scholes", flat, bounds=bounds, **common).intervals()[
        "sigma"
    ]
    assert near.upper > free.estimate + 1.5 * free.se


def test_a_resample_of_a_window_draws_each_expiry_with_all_its_days():
    days = [
        quotes_of(replace(HESTON, v0=v0), expiries=8, seed=day).assign(date=day)
        for day, v0 in enumerate((0.09, 0.03, 0.04))
    ]
    quotes, options = pd.concat(days), {"window": 2, "weights": "vega", "starts": 2}
    found = bootstrap_calibration("heston", quotes, seed=5, replicates=2, **options)
    counts = np.bincount(_choose(np.random.default_rng(5), 8, 8), minlength=8)
    weights = Targets.of(undated(quotes), "vega").weight * np.tile(np.repeat(counts, 9), 3)
    fit = calibrate("heston", quotes, window=2, weights=weights)
    first = {name: values[0] for name, values in found.values.items()}
    assert first == pytest.approx(fit.parameters, rel=1e-3)


@pytest.mark.parametrize("expiries", [5, 8])
@pytest.mark.parametrize(
    ("model", "options"),
    [("fast-scale", {"fixed": {"sigma_bar": 0.2}}), (fit_fast_scale, {"sigma_bar": 0.2})],
)
def test_a_gross_error_does_not_widen_a_robust_bootstrap(model, options, expiries):
    clean = quotes_of(FAST, expiries=expiries)
    spoilt = clean.assign(price=clean.price * np.where(clean.index == 22, 2, 1))

    def spread(quotes, robust):
        found = bootstrap_calibration(
            model, quotes, seed=1, replicates=40, robust=robust, **options
        )
        return found.values["v2"].std()

    assert spread(spoilt, True) < 2 * spread(clean, False) < spread(spoilt, False) / 2


def test_failed_resamples_are_counted():
    quotes = quotes_of(FAST, expiries=1, strikes=3)
    with pytest.warns(SweepfarmWarning, match="resamples did not fix"):
        found = bootstrap_calibration(
            fit_fast_scale, quotes, sigma_bar=0.2, seed=0, replicates=900, scheme="pairs"
        )
    assert found.failures == pytest.approx(100, abs=30)  # One draw in nine has a single strike.
    assert found.intervals("percentile")["v2"].failures == found.failures
    assert f"{found.failures} failed" in repr(found)


def test_intervals_stay_among_valid_parameters():
    quotes = quotes_of(Heston(v0=0.04, kappa=0.05, theta=0.05, xi=0.2, rho=-0.7), expiries=4)
    found = bootstrap_calibration("heston", quotes, seed=0, replicates=40, fixed={"theta": 0.05})
    assert found.intervals()["kappa"].lower == 0


def test_an_estimate_on_a_bound_keeps_an_interval_of_some_width():
    options = {"seed": 0, "replicates": 30, "bounds": {"sigma": (0.1, 0.1997)}}
    flat = quotes_of(BlackScholes(0.2), "correlated")
    found = bootstrap_calibration("black-scholes", flat, **options).intervals()["sigma"]
    assert found.method == "percentile"
    assert found.lower < found.estimate == found.upper == 0.1997


def test_resamples_that_fit_exactly_do_not_blow_up_the_t_interval():
    quotes = quotes_of(FAST, expiries=1, strikes=4)
    with pytest.warns(SweepfarmWarning):
        found = bootstrap_calibration(fit_fast_scale, quotes, sigma_bar=0.2, seed=0, scheme="pairs")
    interval = found.intervals()["v2"]
    assert interval.upper - interval.lower < 0.1
    assert interval.failures > found.failures


@pytest.mark.parametrize(
    ("model", "shape", "options", "message"),
    [
        ("heston", (1, 5), {}, "more quotes than parameters"),
        ("black-scholes", (2, 5), {"scheme": "expiries"}, "at least 4 expiries"),
        ("heston", (4, 5), {"scheme": "wold"}, "Did you mean 'wild'"),
        ("heston", (4, 5), {"replicates": 0}, "replicates"),
        (HESTON, (4, 5), {}, "name or class"),
    ],
)
def test_bad_input(model, shape, options, message):
    with pytest.raises(InputError, match=message):
        bootstrap_calibration(model, quotes_of(HESTON, "independent", *shape), seed=0, **options)
