import numpy as np
import pandas as pd
import pytest

from sweepfarm import InputError
from sweepfarm.estimators import (
    fit_ewma,
    fit_garch,
    fit_har,
    prepare_returns,
    realised_variance,
    simulate_history,
)
from sweepfarm.estimators._catalogue import find_estimator
from sweepfarm.estimators._rolling import Rules, rolling_forecasts

pytestmark = pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
WINDOW = 130


def rolled(prices, model, options=None, **rules):
    dates = np.unique(prices.index.normalize())[[0, WINDOW - 1]]
    return rolling_forecasts(prices, dates, find_estimator(model), options or {}, Rules(**rules))


def intraday(days=140, **options):
    slow = {"alpha": 20.0, "nu": 0.3}
    return simulate_history(parameters=slow, bars=7 * days, bars_per_day=7, pattern=3, **options)


def with_nights(prices, size):
    day = pd.factorize(prices.index.normalize())[0]
    return prices * np.exp(np.cumsum(np.random.default_rng(1).normal(0, size, day[-1] + 1)))[day]


def round_the_clock():
    """Hourly, from Sunday at 18:00 to Friday at 17:00."""
    hours = pd.date_range("2020-01-05 18:00", periods=24 * 165, freq="h")
    hours = hours[(hours + pd.Timedelta(hours=6)).day_of_week < 5]
    slow = {"sigma_bar": 0.05, "alpha": 0.5, "nu": 0.7}
    prices = simulate_history(parameters=slow, bars=len(hours) - 1, bars_per_day=1)
    return pd.Series(prices.to_numpy(), hours)


MARKETS = {
    "closes": lambda: simulate_history(bars=140, bars_per_day=1, tick=0.1),
    "bars": lambda: with_nights(intraday(tick=0.02), 0.01),
    "round the clock": round_the_clock,
}


@pytest.mark.parametrize("market", MARKETS)
@pytest.mark.parametrize("model", ["ewma", "garch", "gjr-garch", "har", "exp-ou", "multiscale"])
def test_no_later_price_changes_a_bit_of_a_forecast(market, model):
    prices, rules = MARKETS[market](), {"bad_ticks": "drop", "levels": [0.95]}
    day = rolled(prices, "ewma", **rules).origin[5]
    close = day + np.timedelta64(17 * 60 + 30, "m")
    known = prices.index <= close
    # Only what follows shows that this close is a bad tick.
    prices.iloc[known.sum() - 1] *= 2
    noise = np.exp(np.random.default_rng(0).normal(0, 0.1, len(prices)))
    whole, changed, cut = (
        rolled(each, model, **rules)
        for each in (prices, prices.where(known, 2 * prices * noise), prices[known])
    )
    at = list(changed.origin).index(day)
    assert np.isfinite(changed.expected[: at + 1]).all()
    np.testing.assert_array_equal(changed.expected[at], cut.outlook)
    for other in (whole, cut):
        rows = np.flatnonzero(other.origin <= day)
        np.testing.assert_array_equal(other.expected[rows], changed.expected[rows])
        np.testing.assert_array_equal(other.value_at_risk[rows], changed.value_at_risk[rows])
    assert changed.outlook[0] != whole.outlook[0]


def test_garch_is_filtered_by_its_recursion_between_refits():
    model = {"omega": 1e-5, "alpha": 0.2, "beta": 0.7}
    prices = simulate_history("garch", parameters=model, bars=140, bars_per_day=1)
    made, returns = rolled(prices, "garch"), np.diff(np.log(prices))
    fit = fit_garch(returns[: WINDOW - 1])
    mu, omega, alpha, beta = (fit.parameters[name] for name in ("mu", "omega", "alpha", "beta"))
    variances = [fit.variance[-1]]
    for each in returns[WINDOW - 2 : -1]:
        variances.append(omega + alpha * (each - mu) ** 2 + beta * variances[-1])
    np.testing.assert_allclose(made.expected[:, 0], 252 * np.array(variances[1:]), rtol=1e-6)
    np.testing.assert_allclose(made.measured, 252 * returns[WINDOW - 1 :] ** 2)
    np.testing.assert_array_equal(made.day, prices.index[WINDOW:])
    np.testing.assert_array_equal(made.origin, prices.index[WINDOW - 1 : -1])


@pytest.mark.parametrize("nights", [True, False])
def test_every_model_forecasts_the_level_of_the_target(nights):
    constant = {"nu": 1e-6, "sigma_bar": 0.2}
    prices = simulate_history(parameters=constant, bars=26 * 135, bars_per_day=26, pattern=3)
    prices = with_nights(prices, 0.2 / 252**0.5)
    for model in ("garch", "har", "multiscale"):
        made = rolled(prices, model, nights=nights)
        assert made.expected[:, -1].mean() == pytest.approx(0.04 * (1 + nights), rel=0.2)
        assert made.value_at_risk[:, 0].mean() == pytest.approx(
            1.645 * (0.08 / 252) ** 0.5, rel=0.3
        )
    measured = realised_variance(prices, overnight="add" if nights else "omit")
    np.testing.assert_allclose(made.measured, 252 * measured[made.day])


def test_an_intraday_model_follows_the_nights_that_it_cannot_see():
    days, variance, nights = 700, 1.0, []
    for shock in np.random.default_rng(0).normal(size=days):
        nights.append((variance, shock * variance**0.5))
        variance = 0.03 + 0.17 * nights[-1][1] ** 2 + 0.8 * variance
    variances, moves = np.transpose(nights)
    constant = {"nu": 1e-6, "sigma_bar": 0.2}
    prices = simulate_history(parameters=constant, bars=39 * days, bars_per_day=39)
    day, dates = pd.factorize(prices.index.normalize())
    prices *= np.exp(np.cumsum(moves * 0.2 / 252**0.5))[day]

    def steady(returns):
        return fit_ewma(returns, decay=0.9999)

    made = rolling_forecasts(
        prices, dates.to_numpy()[[0, 639]], find_estimator(steady), {}, Rules()
    )
    truth = 0.04 * (1 + variances[640:])
    # A constant share would give no correlation; estimating from 640 nights costs some.
    assert np.corrcoef(made.expected[:, 0], truth)[0, 1] > 0.8
    np.testing.assert_allclose(made.expected[:, 0], truth, rtol=0.25)
    assert np.corrcoef(made.value_at_risk[:, 0], truth)[0, 1] > 0.8


def test_later_bars_are_divided_by_the_pattern_of_the_window():
    seen = []

    def spy(returns):
        fit = fit_har(returns)
        object.__setattr__(fit, "updated", lambda later: seen.append(later) or fit)
        return fit

    prices = intraday()
    rolled(prices, spy)
    pattern = prepare_returns(prices[: 8 * WINDOW]).pattern[:70]
    raw = prepare_returns(prices, pattern=False).log_returns[-70:]
    np.testing.assert_allclose(seen[-1].log_returns, raw / pattern)


def test_what_the_prices_cannot_give_is_refused():
    closes = MARKETS["closes"]()
    with pytest.raises(InputError, match="needs intraday prices"):
        rolled(closes, "garch", nights=False)
    with pytest.raises(InputError, match="a day or less"):
        rolled(closes, "exp-ou", step="2d")
    with pytest.raises(InputError, match="daily or intraday prices, and these are 7 days apart"):
        rolled(closes.set_axis(pd.date_range("2020", periods=len(closes), freq="W-FRI")), "garch")
    with pytest.raises(InputError, match="too few for a level"):
        rolled(intraday(), "multiscale", levels=[0.999])
