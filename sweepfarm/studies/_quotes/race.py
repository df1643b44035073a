"""What out-of-sample prices say of the models (Fiorentini, León and Rubio 2000, section 6).

Each study gathers an out-of-sample stage across date as `forecasts`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError, unknown_name
from sweepfarm.farm import Output, study
from sweepfarm.studies._quotes.out_of_sample import COLUMN

if TYPE_CHECKING:
    from sweepfarm.studies._quotes.forecast_panel import Panel

_ACCOUNTS = {
    "dates_used": "Number of dates compared",
    "dates_failed": "Number of dates left out because a fit or the pricing failed",
    "dates_after_gaps": "Number left out as more than `max_days_ahead` weekdays after their fit",
    "quotes_used": "Number of quotes compared, the same for every model",
    "quotes_left_out": "Number that the market or some model gives no implied volatility",
}
_MATURITIES, _MONEYNESS = (30, 90), (0.97, 0.99, 1.01, 1.03)
_SIDES = ("outside", "below_bid", "above_ask")
_AT_THE_MONEY = (0.99, 1.01)
_VOLATILITY_DAYS = 21


def _check(given: Mapping[str, Any]) -> None:
    from sweepfarm._core import whole_number
    from sweepfarm.calibration._internal import check_classes

    edges = given.get("maturities", _MATURITIES), given.get("moneyness", _MONEYNESS)
    check_classes(given.get("loss", "price"), *edges)
    whole_number("max_days_ahead", given.get("max_days_ahead", 1), least=1)
    if isinstance(given.get("variables"), str):
        raise InputError(f"variables must be a list, such as [{given['variables']!r}].")


def _panel(forecasts: Any, max_days_ahead: int | None) -> Panel:
    from sweepfarm.studies._quotes.forecast_panel import Panel

    return Panel.of(forecasts, max_days_ahead)


def _along(columns: Mapping[str, Any], **labels: Any) -> dict[str, Any]:
    return {name: (tuple(labels), values, labels) for name, values in columns.items()}


@study(
    name="model-race",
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
    forecasts: Any, loss: str = "price", max_days_ahead: int | None = None
) -> dict[str, Any]:
    """Rank the models of an out-of-sample stage, with Diebold-Mariano tests between each pair.

    A date's loss is its mean squared error in "price", in "vol" or "relative" to the price.
    `max_days_ahead` is by default two weekdays more than is usual in the stage.
    """
    import numpy as np

    from sweepfarm.studies._quotes.forecast_panel import daily_test

    panel = _panel(forecasts, max_days_ahead)
    models, hedges = panel.models, panel["hedge_error"] ** 2
    hedged = ~np.isnan(hedges).any(axis=0)
    losses, outputs = panel.daily(panel.errors(loss) ** 2), dict[str, Any]()
    for prefix, days in (("", losses), ("hedge_", panel.daily(hedges, hedged))):
        tests = np.array(
            [[daily_test(one, other, panel.horizon) for other in days] for one in days]
        )
        columns = {f"{prefix}dm_statistic": tests[..., 0], f"{prefix}dm_p_value": tests[..., 1]}
        outputs |= _along(columns, model=models, rival=models)
    best = int(losses.mean(axis=1).argmin())
    squares = {name: panel.errors(name) ** 2 for name in ("price", "vol")}
    totals = {f"{name}_rmse": np.sqrt(each.mean(axis=1)) for name, each in squares.items()}
    totals["hedge_rmse"] = np.sqrt(hedges[:, hedged].sum(axis=1) / (hedged.sum() or np.nan))
    totals["p_value"] = outputs["dm_p_value"][1][:, best]
    daily = {f"daily_{name}_rmse": np.sqrt(panel.daily(each)) for name, each in squares.items()}
    return {
        **_along(totals, model=models),
        **outputs,
        **_along(daily, model=models, day=panel.dates),
        "best": models[best],
        "quotes_hedged": hedged.sum(),
        **panel.accounts,
    }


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
    forecasts: Any,
    maturities: Sequence[float] = _MATURITIES,
    moneyness: Sequence[float] = _MONEYNESS,
    max_days_ahead: int | None = None,
) -> dict[str, Any]:
    """Out-of-sample errors by maturity and moneyness (the paper's table 3).

    The classes' edges are in days, 365 to a year, and in strike/forward. Each has a class "all".
    """
    import numpy as np

    from sweepfarm.calibration._internal import _classes
    from sweepfarm.studies._quotes.forecast_panel import group_means

    panel = _panel(forecasts, max_days_ahead)
    lives, life = _classes(np.rint(365 * panel["tau"]), maturities, "{} days")
    ratios, ratio = _classes(panel["strike"] / panel["forward"], moneyness, "K/F {}")
    classes = {"maturity": [*lives, "all"], "moneyness": [*ratios, "all"]}
    shape = (len(lives) + 1, len(ratios) + 1)
    # A quote counts in its class, in both margins and in the total.
    rows = (life, np.full_like(life, len(lives)))
    columns = (ratio, np.full_like(ratio, len(ratios)))
    groups = np.concatenate([row * shape[1] + column for row in rows for column in columns])
    errors = {
        "absolute_error": abs(panel.errors("price")),
        "relative_error": panel.errors("relative"),
    }
    size = shape[0] * shape[1]
    tables = {
        name: group_means(np.tile(each, 4), groups, size).reshape(-1, *shape)
        for name, each in errors.items()
    }
    overall = {f"overall_{name}": each[:, -1, -1] for name, each in tables.items()}
    return {
        **_along(tables, model=panel.models, **classes),
        **_along(overall, model=panel.models),
        **_along({"count": np.bincount(groups, minlength=size).reshape(shape)}, **classes),
        **panel.accounts,
    }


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
    headline=(*_SIDES, "outside_z", "outside_clustered_z", "message"),
    check=_check,
)
def spread_test(
    forecasts: Any, benchmark: str | None = None, max_days_ahead: int | None = None
) -> dict[str, Any]:
    """How often prices fall outside the bid and ask, against a `benchmark` (the paper's table 4).

    The benchmark is by default "black-scholes", or else the first model. The groups are all
    quotes, those out of and in the money, and those with strike/forward from 0.99 to 1.01.
    """
    import numpy as np

    from sweepfarm.inference import compare_proportions
    from sweepfarm.studies._quotes.forecast_panel import daily_test

    panel = _panel(forecasts, max_days_ahead)
    base, price = panel.position(benchmark), panel["model_price"]
    bid, ask = panel.get("bid"), panel.get("ask")
    if not (two_sided := ~np.isnan(bid + ask)).any():
        return {"message": "These quotes have no bids and asks.", **panel.accounts}
    ratio = panel["strike"] / panel["forward"]
    out = (ratio > 1) == (panel["is_call"] == 1)
    near = (ratio >= _AT_THE_MONEY[0]) & (ratio < _AT_THE_MONEY[1])
    groups = {"all": True, "out of the money": out, "in the money": ~out, "at the money": near}
    names = ("share", "z", "p_value", "clustered_z", "clustered_p_value")
    table = np.full((len(names), len(price), len(groups), len(_SIDES)), np.nan)
    members = [two_sided & each for each in groups.values()]
    for side, hits in enumerate([(price < bid) | (price > ask), price < bid, price > ask]):
        for group, rows in enumerate(members):
            counts, total, daily = hits[:, rows].sum(axis=1), rows.sum(), panel.daily(hits, rows)
            for model, count in enumerate(counts if total else ()):
                found = compare_proportions(counts[base], total, count, total)
                clustered = daily_test(daily[base], daily[model], panel.horizon)
                figures = (count / total, found.statistic, found.p_value, *clustered)
                table[:, model, group, side] = figures
    overall = dict(zip(_SIDES, table[0, :, 0].T, strict=True))
    overall |= {"outside_z": table[1, :, 0, 0], "outside_clustered_z": table[3, :, 0, 0]}
    labels = {"model": panel.models, "group": list(groups), "side": list(_SIDES)}
    return {
        **_along(dict(zip(names, table, strict=True)), **labels),
        **_along(overall, model=panel.models),
        **_along({"count": [rows.sum() for rows in members]}, group=list(groups)),
        "message": f"The benchmark is {panel.models[base]}.",
        **panel.accounts,
    }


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
)
def error_regression(
    forecasts: Any,
    prices: Any = None,
    moments: Any = None,
    extra: Any = None,
    variables: Sequence[str] | None = None,
    loss: str = "relative",
    max_days_ahead: int | None = None,
) -> dict[str, Any]:
    """Regress each model's errors on contract and market variables (the paper's table 5).

    `variables` are by default all of: moneyness (strike/forward), tau, spread (the date's mean
    relative one), term; volatility, from the input `prices`; skewness and excess_kurtosis, from a
    risk-premium stage gathered as `moments`; the out-of-sample stage's `columns`; and the dated
    table `extra`. Give `prices` and `extra` whole. A date takes their latest value up to it.
    """
    import numpy as np

    from sweepfarm.inference import regress

    panel = _panel(forecasts, max_days_ahead)
    known = _variables(panel, prices, moments, extra)
    for name in variables or ():
        if name not in known:
            raise unknown_name("variable", name, known)
    chosen = {name: known[name] for name in (known if variables is None else variables)}
    if empty := [name for name, values in chosen.items() if np.isnan(values).all()]:
        raise InputError(f"there is no value of {', '.join(empty)} on or before these dates.")
    fits = [regress(errors, chosen, clusters=panel.day) for errors in panel.errors(loss)]
    values, white, clustered = (
        np.array([list(getattr(fit, name).values()) for fit in fits])
        for name in ("coefficients", "white_errors", "clustered_errors")
    )
    columns = {"coefficient": values, "white_se": white, "clustered_se": clustered}
    with np.errstate(invalid="ignore", divide="ignore"):
        columns |= {"white_t": values / white, "clustered_t": values / clustered}
    first, notes = fits[0], []
    if first.redundant:
        notes.append(f"Constant, or implied by the others: {', '.join(first.redundant)}.")
    if first.missing:
        notes.append(f"{first.missing:,} quotes lack a variable, and are left out.")
    totals = {name: [getattr(fit, name) for fit in fits] for name in ("r_squared", "count")}
    return {
        **_along(columns, model=panel.models, variable=list(first.coefficients)),
        **_along(totals, model=panel.models),
        "message": " ".join(notes),
        **panel.accounts,
    }


def _variables(panel: Panel, prices: Any, moments: Any, extra: Any) -> dict[str, Any]:
    import numpy as np
    import pandas as pd

    def as_of(series: Any) -> Any:
        days = series.dropna().groupby(lambda time: time.tz_localize(None).normalize()).last()
        return days.reindex(panel.dates, method="ffill").to_numpy(float)[panel.day]

    found = {"moneyness": panel["strike"] / panel["forward"], "tau": panel["tau"]}
    bid, ask = panel.get("bid"), panel.get("ask")
    spread = (ask - bid) / panel["market_price"]
    if (two_sided := ~np.isnan(spread)).any():
        found["spread"] = panel.daily(spread[None], two_sided)[0, panel.day]
    if prices is not None:
        found["volatility"] = as_of(_realised_volatility(prices, panel.dates))
    found["term"] = panel["term"]
    if moments is not None:
        if "skewness" not in getattr(moments, "data_vars", ()) or moments.status.dims != ("date",):
            raise InputError("`moments` must be a risk-premium stage, gathered across date.")
        found["skewness"] = as_of(moments["skewness"].to_series())
        found["excess_kurtosis"] = as_of(moments["kurtosis"].to_series()) - 3
    found |= {n.removeprefix(COLUMN): panel[n] for n in panel.days if n.startswith(COLUMN)}
    if isinstance(extra, pd.Series):
        found[str(extra.name or "extra")] = as_of(extra)
    elif isinstance(extra, pd.DataFrame):
        numbers = extra.set_index("date").select_dtypes(["number", "bool"])
        found |= {str(name): as_of(column) for name, column in numbers.items()}
    elif extra is not None:
        raise InputError('give `extra` as { from = "data", whole = true }.')
    return found


def _realised_volatility(prices: Any, dates: Any) -> Any:
    """Each day's own from intraday prices; from daily ones, that of the last month."""
    import pandas as pd

    from sweepfarm.estimators import prepare_returns

    if not isinstance(prices, pd.Series):
        raise InputError('give `prices` as { from = "history", whole = true }.')
    first, last = pd.Timestamp(dates[0]) - pd.Timedelta(days=60), pd.Timestamp(dates[-1])
    returns = prepare_returns(prices[f"{first:%F}" : f"{last:%F}"], pattern=False)
    squares = pd.Series(returns.log_returns**2 / returns.dt, pd.DatetimeIndex(returns.times))
    if returns.dt * returns.days_per_year < 1:
        return squares.groupby(squares.index.normalize()).mean() ** 0.5
    return squares.rolling(_VOLATILITY_DAYS).mean() ** 0.5
