"""Each doubt is raised by its cause, in every kind of fit, and by nothing that is sound."""

import numpy as np
import pytest

from benchmarks.optimum import random_model
from sweepfarm.calibration import calibrate, fit_fast_scale, fit_risk_premium
from sweepfarm.market import prepare_quotes
from sweepfarm.models import BlackScholes, Heston, Options
from sweepfarm.models._internal import price_at_vol

TRUE = Heston(0.04, 2.0, 0.05, 0.6, -0.7)
DAYS = (9, 16, 23, 30, 44, 72, 163, 345)


def chain(vol_of=TRUE.vol_options, *, days=DAYS, noise=0.001, spread=None, level=0.2, seed=0):
    """Simulated quotes, with the volatilities that a function of the options gives."""
    tau = np.repeat(days, 15) / 365
    strike = 100 * np.exp(level * np.sqrt(tau) * np.tile(np.linspace(-2, 1.5, 15), len(days)))
    quotes = {
        "strike": strike,
        "tau": tau,
        "spot": 100,
        "kind": np.where(strike < 100, "put", "call"),
    }
    options = Options.of(**quotes)
    vol = vol_of(options) + noise * np.random.default_rng(seed).normal(size=len(tau))
    shifts = {"price": 0} | ({} if spread is None else {"bid": -spread / 2, "ask": spread / 2})
    return quotes | {name: price_at_vol(options, vol + shift) for name, shift in shifts.items()}


def codes(fit):
    return [each.code for each in fit.doubts]


def before_earnings(day, move=0.06):
    def vol_of(options):
        return np.sqrt(
            TRUE.vol_options(options) ** 2 + move**2 * (365 * options.tau > day) / options.tau
        )

    return chain(vol_of)


FITS = {
    "search": lambda quotes: calibrate("heston", quotes),
    "regression": lambda quotes: fit_fast_scale(quotes, sigma_bar=None),
    "risk premium": lambda quotes: fit_risk_premium(TRUE, quotes),
}


def test_noisy_quotes_of_random_models_raise_none_of_these_doubts():
    rng = np.random.default_rng(0)
    for seed in range(25):
        model = random_model("heston", rng)
        days = DAYS[seed % 3 :: 1 + seed % 2]
        quotes = chain(model.vol_options, days=days, spread=0.004, level=model.v0**0.5, seed=seed)
        assert set(codes(calibrate("heston", quotes))) <= {"not-identified"}, model


@pytest.mark.parametrize("kind", FITS)
def test_a_chain_like_the_vixs_fits_poorly(kind):
    """Its volatility rises steeply with the strike, and its term structure falls as a power."""

    def vol_of(options):
        wing = np.tanh(options.log_moneyness / np.sqrt(options.tau))
        return 0.6 * options.tau**-0.25 * (1 + 0.7 * wing)

    fit = FITS[kind](chain(vol_of, level=1.0, spread=0.05))
    assert "poor-fit" in codes(fit)


def test_an_error_is_judged_by_the_spreads_too():
    def flat_fit(spread):
        return calibrate(
            "black-scholes", chain(BlackScholes(0.2).vol_options, noise=0.008, spread=spread)
        )

    assert codes(flat_fit(0.004)) == []
    (doubt,) = flat_fit(0.0005).doubts
    assert (doubt.code, "times the spread" in doubt.message) == ("poor-fit", True)


def test_weights_do_not_hide_a_wild_error():
    quotes = chain(lambda options: np.where(options.tau < 0.03, 3.0, 0.2))
    fit = calibrate("black-scholes", quotes, weights=np.where(quotes["tau"] < 0.03, 1e-9, 1))
    assert "the loss makes little of it" in fit.doubts[0].message


def test_a_large_error_inside_wide_spreads_is_no_doubt():
    flat = BlackScholes(0.2).vol_options
    assert codes(calibrate("black-scholes", chain(flat, noise=0.025))) == ["poor-fit"]
    assert codes(calibrate("black-scholes", chain(flat, noise=0.025, spread=0.1))) == []


@pytest.mark.parametrize("kind", FITS)
def test_a_mistyped_price_is_named(kind):
    quotes = chain(BlackScholes(0.2).vol_options if kind == "regression" else TRUE.vol_options)
    assert "few-quotes-decide" not in codes(FITS[kind](quotes))
    quotes["price"][-5] *= 1.5
    (doubt,) = (each for each in FITS[kind](quotes).doubts if each.code == "few-quotes-decide")
    assert f"the 345-day call at {quotes['strike'][-5]:.6g}" in doubt.message


def test_one_quote_that_alone_fixes_a_parameter_is_named():
    quotes = chain(days=(30, 700))
    weights = np.append(np.ones(15), np.arange(15) == 8)
    fit = calibrate("heston", quotes, weights=weights, fixed={"kappa": 2})
    assert any("One quote alone, the 700-day" in each.message for each in fit.doubts)


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize(("day", "expiry"), [(5, 9), (20, 23)])
def test_earnings_are_found_with_their_expiry_and_size(kind, day, expiry):
    (doubt,) = (each for each in FITS[kind](before_earnings(day)).doubts if each.code == "event")
    assert f"at {expiry} days" in doubt.message
    assert float(doubt.message.split("move of ")[1].split("%")[0]) == pytest.approx(6, abs=0.3)


def test_a_crisis_is_no_event():
    for kappa in (5, 15, 30):
        quotes = chain(Heston(0.6, kappa, 0.06, 1.5, -0.7).vol_options, level=0.5)
        assert "event" not in codes(calibrate("heston", quotes))


@pytest.mark.parametrize("kind", FITS)
def test_the_share_inside_the_spread(kind):
    quotes = chain(noise=0.002, spread=0.004)
    quotes["bid"][:20] = np.nan
    fit = FITS[kind](quotes)
    inside = (quotes["bid"] <= fit.model_price) & (fit.model_price <= quotes["ask"])
    assert fit.inside_spread == pytest.approx(inside[20:].mean())
    assert np.isnan(FITS[kind](chain()).inside_spread)
    if kind == "search":  # Half a spread is one standard deviation.
        assert fit.inside_spread == pytest.approx(0.68, abs=0.1)
        assert f"{fit.inside_spread:.0%} inside the spread" in repr(fit)


@pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
def test_real_days(shared):
    folder = shared / "data/options"
    for _, day in prepare_quotes(sorted(folder.glob("spx-2019/*"))[::19]).groupby("date"):
        fit = calibrate("heston", day)
        assert (codes(fit), 0.05 < fit.inside_spread < 0.3) == ([], True)
    nvidia = prepare_quotes(folder / "american/nvda_2016-01.csv.gz")
    (doubt,) = calibrate("heston", nvidia[nvidia.date == "2016-01-29"]).doubts
    assert "The expiry at 21 days" in doubt.message  # Its results came on 17 February.
