"""What out-of-sample prices say of the models (Fiorentini, León and Rubio 2000, section 6).

Each study gathers an out-of-sample stage across date as `forecasts`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from sweepfarm import estimators
from sweepfarm._core import InputError, unknown_name, whole_number
from sweepfarm.farm import Output, study
from sweepfarm.inference import _internal as inference_tools
from sweepfarm.studies._gathered import DONE
from sweepfarm.studies._outputs import Outputs, labelled
from sweepfarm.studies._quotes.calibrate import reads_no_prices
from sweepfarm.studies._quotes.out_of_sample import COLUMN

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_ACCOUNTS = {
    "dates_used": "Number of dates compared",
    "dates_failed": "Number of dates left out because a fit or the pricing failed",
    "dates_after_gaps": "Number left out as more than `max_days_ahead` weekdays after their fit",
    "quotes_used": "Number of quotes compared, the same for every model",
    "quotes_left_out": "Number that the market or some model gives no implied volatility",
}
_MATURITIES, _MONEYNESS = (30, 90), (0.97, 0.99, 1.01, 1.03)
_BENCHMARK = "black-scholes"


def _check(given: Mapping[str, object]) -> None:
    edges = given.get("maturities", _MATURITIES), given.get("moneyness", _MONEYNESS)
    inference_tools.check_classes(given.get("loss", "price"), *edges)
    whole_number("max_days_ahead", given.get("max_days_ahead", 1), least=1)
    if isinstance(given.get("variables"), str):
        raise InputError(f"variables must be a list, such as [{given['variables']!r}].")


def _panel(forecasts: xr.Dataset, max_days_ahead: int | None) -> inference_tools.Panel:
    status = getattr(forecasts, "status", None)
    if status is None or status.dims != ("date",):
        raise InputError('give `forecasts` as { from = "stage", across = ["date"] }.')
    done = (status == DONE).to_numpy()
    if "hedge_error" not in forecasts or not done.any():
        raise InputError("`forecasts` must be an out-of-sample stage with a finished date.")
    return inference_tools.Panel(forecasts.isel(date=done), max_days_ahead, (~done).sum())


def _outputs(panel: inference_tools.Panel, statistics: inference_tools.Statistics) -> Outputs:
    outputs: Outputs = {}
    for columns, labels in statistics:
        outputs |= labelled(columns, **labels) if labels else columns
    return outputs | panel.accounts


@study(
    name="model-race",
    plots=("plot_race", ("plot_race", {"output": "hedge_rmse"})),
    outputs={
        "price_rmse": "Root mean square of model − market, in price",
        "vol_rmse": Output("The same in implied volatility", "decimal"),
        "hedge_rmse": "Root mean square gain of a delta-hedged option",
        "p_value": "Diebold and Mariano's, against the best model",
        "best": "The model with the least mean daily loss",
        "dm_statistic": "Negative if the model's daily loss is less than the rival's",
        "dm_p_value": "Two-sided",
        "hedge_dm_statistic": "The same test on squared hedging errors",
        "hedge_dm_p_value": "Two-sided",
        "daily_price_rmse": "Each date's price_rmse",
        "daily_vol_rmse": Output("Each date's vol_rmse", "decimal"),
        "quotes_hedged": "Number of quotes whose expiry and strike were quoted on the earlier day",
        **_ACCOUNTS,
    },
    headline=("price_rmse", "vol_rmse", "hedge_rmse", "p_value"),
    check=_check,
)
def model_race(
    forecasts: xr.Dataset, loss: str = "price", max_days_ahead: int | None = None
) -> Outputs:
    """Rank the models of an out-of-sample stage, with Diebold-Mariano tests between each pair.

    A date's loss is its mean squared error in "price", in "vol" or "relative" to the price.
    `max_days_ahead` is by default two weekdays more than is usual in the stage.
    """
    panel = _panel(forecasts, max_days_ahead)
    return _outputs(panel, inference_tools.race(panel, loss))


@study(
    name="pricing-errors",
    outputs={
        "absolute_error": "Mean of |model − market|, in price",
        "relative_error": Output("Mean of (model − market)/market", "decimal"),
        "overall_absolute_error": "absolute_error over all quotes",
        "overall_relative_error": Output("relative_error over all quotes", "decimal"),
        "count": "Number of quotes in the class",
        **_ACCOUNTS,
    },
    headline=("overall_absolute_error", "overall_relative_error"),
    check=_check,
)
def pricing_errors(
    forecasts: xr.Dataset,
    maturities: Sequence[float] = _MATURITIES,
    moneyness: Sequence[float] = _MONEYNESS,
    max_days_ahead: int | None = None,
) -> Outputs:
    """Out-of-sample errors by maturity and moneyness (the paper's table 3).

    The classes' edges are in days, 365 to a year, and in strike/forward. Each has a class "all".
    """
    panel = _panel(forecasts, max_days_ahead)
    return _outputs(panel, inference_tools.errors_by_class(panel, maturities, moneyness))


@study(
    name="spread-test",
    outputs={
        "share": "Of the model's prices that lie on that side of the spread",
        "z": "The benchmark's share less the model's, over its error were quotes independent",
        "p_value": "Two-sided",
        "clustered_z": "The same from each date's difference in shares, allowing for dependence",
        "clustered_p_value": "Two-sided",
        "count": "Number of quotes in the group that have a bid and an ask",
        "outside": "The share outside the spread, over all quotes",
        "below_bid": "The share below the bid",
        "above_ask": "The share above the ask",
        "outside_z": "z for the share outside, over all quotes",
        "outside_clustered_z": "clustered_z for the same",
        "message": "The benchmark, or why there is no test",
        **_ACCOUNTS,
    },
    headline=("outside", "below_bid", "above_ask", "outside_z", "outside_clustered_z", "message"),
    check=_check,
)
def spread_test(
    forecasts: xr.Dataset, benchmark: str | None = None, max_days_ahead: int | None = None
) -> Outputs:
    """How often prices fall outside the bid and ask, against a `benchmark` (the paper's table 4).

    The benchmark is by default "black-scholes", or else the first model. The groups are all
    quotes, those out of and in the money, and those with strike/forward from 0.99 to 1.01.
    """
    panel = _panel(forecasts, max_days_ahead)
    if benchmark is None:
        benchmark = _BENCHMARK if _BENCHMARK in panel.models else panel.models[0]
    return _outputs(panel, inference_tools.spread_shares(panel, benchmark))


@study(
    name="error-regression",
    outputs={
        "coefficient": "Of the error on the variable",
        "white_se": "White's standard error",
        "white_t": "The coefficient over it",
        "clustered_se": "The standard error with each date as a cluster",
        "clustered_t": "The coefficient over it",
        "r_squared": "The share of the errors' variance that is explained",
        "count": "Number of quotes that have every variable",
        "message": "The variables and quotes left out",
        **_ACCOUNTS,
    },
    headline=("r_squared", "count"),
    check=_check,
    version=2,
    still_valid=reads_no_prices,
)
def error_regression(
    forecasts: xr.Dataset,
    prices: pd.Series | None = None,
    moments: xr.Dataset | None = None,
    extra: pd.DataFrame | pd.Series | None = None,
    variables: Sequence[str] | None = None,
    loss: str = "relative",
    max_days_ahead: int | None = None,
) -> Outputs:
    """Regress each model's errors on contract and market variables (the paper's table 5).

    `variables` are by default all of: moneyness (strike/forward), tau, spread (the date's mean
    relative one), term; volatility, from the input `prices`; skewness and excess_kurtosis, from a
    risk-premium stage gathered as `moments`; the out-of-sample stage's `columns`; and the dated
    table `extra`. Give `prices` and `extra` whole. A date takes their latest value up to it.
    """
    import pandas as pd

    panel = _panel(forecasts, max_days_ahead)
    known = panel.contract_variables()
    if prices is not None:
        if not isinstance(prices, pd.Series):
            raise InputError('give `prices` as { from = "history", whole = true }.')
        first, last = panel.dates[[0, -1]].astype("M8[D]")
        returns = estimators.prepare_returns(prices[str(first - 60) : str(last)], pattern=False)
        squares = pd.Series(returns.log_returns**2 / returns.dt, pd.DatetimeIndex(returns.times))
        intraday = returns.dt * returns.days_per_year < 1
        known["volatility"] = panel.realised_volatility(squares, intraday=intraday)
    known["term"] = panel["term"]
    if moments is not None:
        if "skewness" not in getattr(moments, "data_vars", ()) or moments.status.dims != ("date",):
            raise InputError("`moments` must be a risk-premium stage, gathered across date.")
        known["skewness"] = panel.as_of(moments["skewness"].to_series())
        known["excess_kurtosis"] = panel.as_of(moments["kurtosis"].to_series()) - 3
    own = [name for name in map(str, panel.days) if name.startswith(COLUMN)]
    known |= {name.removeprefix(COLUMN): panel[name] for name in own}
    if isinstance(extra, pd.Series):
        known[str(extra.name or "extra")] = panel.as_of(extra)
    elif isinstance(extra, pd.DataFrame):
        numbers = extra.set_index("date").select_dtypes(["number", "bool"])
        known |= {str(name): panel.as_of(column) for name, column in numbers.items()}
    elif extra is not None:
        raise InputError('give `extra` as { from = "data", whole = true }.')
    for name in variables or ():
        if name not in known:
            raise unknown_name("variable", name, known)
    chosen = known if variables is None else {name: known[name] for name in variables}
    return _outputs(panel, inference_tools.regress_errors(panel, chosen, loss))
