import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sweepfarm.calibration import (
    bootstrap_calibration,
    calibrate,
    fit_fast_scale,
    fit_risk_premium,
    fit_two_scale,
)
from sweepfarm.calibration._errors.chain import Chain
from sweepfarm.calibration._errors.standard_errors import standard_errors
from sweepfarm.calibration._evaluation.coverage import noisy_quotes
from sweepfarm.calibration._targets import Targets
from sweepfarm.market import prepare_quotes
from sweepfarm.models import BlackScholes, FastScale, Heston, TwoScale

FAST = FastScale(v2=-0.002, v3=0.0002, sigma_bar=0.2)
TWO = TwoScale(v0=-0.002, v1=0.0005, v2=-0.002, v3=0.0002, sigma_bar=0.2)
HESTON = Heston(v0=0.04, kappa=2, theta=0.05, xi=0.6, rho=-0.7)


def quotes_of(model, errors="correlated", expiries=4, strikes=11, seed=0, noise=0.002):
    return noisy_quotes(np.random.default_rng(seed), model, errors, expiries, strikes, noise)


def errors_of(expiry, design, residuals, **options):
    chain, size = Chain(expiry, np.arange(len(expiry)), np.ones(len(expiry))), design.shape[1]
    return standard_errors(chain, design, residuals, np.eye(size), np.zeros(size), **options).values


@pytest.mark.parametrize("expiries", [3, 5, 12, 40])
def test_the_mean_of_like_expiries_has_students_interval(expiries):
    values = np.random.default_rng(0).standard_normal((expiries, 4))
    expiry = np.repeat(np.arange(expiries), 4)
    (error,) = errors_of(expiry, np.ones((values.size, 1)), values.ravel())
    expected = stats.t.ppf(0.975, expiries - 1) * stats.sem(values.mean(axis=1))
    assert 1.96 * error == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_the_jackknife_of_any_design_covers_95_percent(seed):
    """Against refits without each expiry, in 40,000 simulated samples."""
    rng = np.random.default_rng(seed)
    count = (3, 4, 7, 25)[seed % 4]
    expiry = rng.permutation(np.repeat(np.arange(count), rng.integers(3, 7, count)))
    design = rng.standard_normal((len(expiry), 3)) * rng.lognormal(size=(count, 3))[expiry]
    instruments = design * rng.uniform(0.2, 1, (len(expiry), 1)) if seed > 3 else design
    samples = rng.standard_normal((len(expiry), 40_000))

    def estimates(rows):
        kept = instruments.T * rows
        return np.linalg.solve(kept @ design, kept) @ samples

    whole = estimates(expiry >= 0)
    jackknife = np.sqrt(sum((estimates(expiry != each) - whole) ** 2 for each in range(count)))
    first, second = (
        1.96 * errors_of(expiry, design, samples[:, at], instruments=instruments) / jackknife[:, at]
        for at in (0, 1)
    )
    assert first == pytest.approx(second, rel=1e-6)
    covered = np.mean(np.abs(whole) < first[:, None] * jackknife, axis=1)
    assert covered == pytest.approx([0.95] * 3, abs=0.005)


def coverage(true, fit, errors, expiries, trials):
    """Of the default errors, and of the independent ones."""
    hits = []
    for seed in range(trials):
        found = fit(quotes_of(true, errors, expiries, seed=seed))
        hits += [
            abs(found.parameters[name] - value)
            < 1.96 * np.array([found.standard_errors[name], found.independent_errors[name]])
            for name, value in true.parameters.items()
            if name in found.standard_errors
        ]
    return np.mean(hits, axis=0)


@pytest.mark.parametrize("errors", ["independent", "correlated"])
@pytest.mark.parametrize(
    ("true", "fit"),
    [
        (HESTON, lambda quotes: calibrate("heston", quotes, start=HESTON, loss="price")),
        (TWO, lambda quotes: fit_two_scale(quotes, sigma_bar=0.2)),
    ],
    ids=["heston", "two-step"],
)
def test_four_expiries_cover(true, fit, errors):
    default, independent = coverage(true, fit, errors, 4, 150)
    assert 0.92 < default < 0.98
    assert errors == "independent" or independent < 0.8


def test_one_smile_covers_correlated_errors_roughly():
    default, independent = coverage(
        FAST, lambda quotes: fit_fast_scale(quotes, sigma_bar=0.2), "correlated", 1, 150
    )
    assert default > 0.85
    assert independent < 0.55


@pytest.mark.parametrize(
    ("errors", "expiries", "noise", "is_rough", "is_doubted"),
    [
        ("correlated", 1, 0.002, True, True),
        ("correlated", 2, 0.002, True, True),
        ("correlated", 3, 0.002, False, False),
        ("independent", 1, 0.002, True, False),
        ("correlated", 1, 1e-6, True, False),
    ],
)
def test_few_expiries_are_owned_up_to(errors, expiries, noise, is_rough, is_doubted):
    quotes = quotes_of(HESTON, errors, expiries, strikes=60, noise=noise)
    held = {"kappa": 2, "theta": 0.05}
    for fit in (calibrate("heston", quotes, fixed=held), fit_risk_premium(HESTON, quotes)):
        assert ("standard errors are rough" in fit.message) == is_rough
        assert ("few-expiries" in [each.code for each in fit.doubts]) == is_doubted


def test_an_expiry_that_cannot_be_spared_is_not_taken_to_have_no_error():
    """Only the first smile gives the slope, so it leaves no residual of its own slope."""
    expiry, strike = np.repeat(np.arange(5), 10), np.tile(np.linspace(-1, 1, 10), 5)
    design = np.column_stack([np.ones(50), strike * (expiry == 0)])
    error = errors_of(expiry, design, np.random.default_rng(0).standard_normal(50))[1]
    assert 0.8 < error * np.linalg.norm(design[:, 1]) < 2


@pytest.mark.parametrize(
    "fit",
    [
        lambda quotes: calibrate("heston", quotes, window=quotes.date.nunique()),
        lambda quotes: fit_fast_scale(quotes, sigma_bar=0.2),
    ],
    ids=["window", "pooled"],
)
def test_the_same_errors_on_more_days_make_a_fit_no_surer(fit):
    day = pd.DataFrame(quotes_of(HESTON)).assign(date=pd.Timestamp("2020-01-06"))
    days = pd.concat(day.assign(date=day.date + pd.Timedelta(days=n)) for n in range(4))
    one, four = fit(day), fit(days)
    assert four.standard_errors == pytest.approx(one.standard_errors, rel=0.15)
    assert max(four.independent_errors[k] / v for k, v in one.independent_errors.items()) < 0.9


@pytest.mark.parametrize("columns", [["date"], ["expiry"], ["date", "expiry"]])
def test_an_expiry_is_followed_from_day_to_day(columns):
    date = pd.to_datetime(["2020-01-06"] * 3 + ["2020-01-07"] * 3)
    lives = np.array([30, 31, 90, 29, 30, 89])
    stamps = pd.DataFrame({"date": date, "expiry": date + pd.to_timedelta(lives, "D")})
    quotes = {"strike": np.full(6, 100), "tau": lives / 365, "spot": 100, "kind": "call"}
    targets = Targets.of(quotes | {"price": np.full(6, 3.0)})
    chain = Chain.of(stamps[columns], targets, np.ones(6, bool), "vol")
    assert chain.expiry.tolist() == [0, 1, 2, 0, 1, 2]


@pytest.mark.parametrize(("pressure", "is_held"), [(0.01, False), (30, True)])
def test_a_constraint_is_held_only_if_the_quotes_press_against_it(pressure, is_held):
    rng = np.random.default_rng(0)
    expiry, design = np.repeat(np.arange(8), 6), 3 + rng.standard_normal((48, 2))
    residuals = rng.standard_normal(48)
    residuals += design @ ([0, pressure] - np.linalg.lstsq(design, residuals)[0])
    held, free = errors_of(expiry, design[:, :1], residuals), errors_of(expiry, design, residuals)
    found = errors_of(expiry, design, residuals, normals=np.array([[0.0, 1.0]]))
    assert found[0] == pytest.approx(held[0] if is_held else free[0])


def test_redundant_parameters_keep_huge_errors():
    fit = calibrate("fast-scale", quotes_of(FAST), bounds={"sigma_bar": (0.1, 0.4)})
    assert fit.standard_errors["sigma_bar"] > 1


def test_exact_quotes_have_no_error_and_no_doubt():
    for expiries in (1, 5):
        fit = calibrate("black-scholes", quotes_of(BlackScholes(0.2), expiries=expiries, noise=0))
        assert fit.standard_errors["sigma"] < 1e-8
        assert not fit.doubts


def test_a_real_days_errors_are_near_the_bootstraps(shared):
    day = prepare_quotes(shared / "data/options/spx-2019/SPX_20190612.csv.gz")
    found = bootstrap_calibration("heston", day, seed=1, replicates=99)
    for name, interval in found.intervals().items():
        assert 1 / 1.5 < found.fit.standard_errors[name] / interval.se < 1.5
        assert found.fit.independent_errors[name] < interval.se / 3
