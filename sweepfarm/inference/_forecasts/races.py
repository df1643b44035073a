"""What out-of-sample prices say of the models (Fiorentini, León and Rubio 2000, section 6)."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from sweepfarm._core import Floats, InputError, unknown_name
from sweepfarm.inference._forecasts.classes import classify
from sweepfarm.inference._forecasts.panel import Panel, group_means
from sweepfarm.inference._forecasts.tests import compare_proportions, daily_test
from sweepfarm.inference._regression import regress

# Groups of figures by name, each with the labels of the dimensions that its figures run along.
Statistics = Iterator[tuple[Mapping[str, object], Mapping[str, Iterable[object]]]]

_AT_THE_MONEY = (0.99, 1.01)  # strike/forward


def race(panel: Panel, loss: str) -> Statistics:
    """RMSEs, and Diebold-Mariano tests between each pair of models on their daily mean `loss`²."""
    models, hedges = panel.models, panel["hedge_error"] ** 2
    hedged = ~np.isnan(hedges.sum(axis=0))
    losses, pairs = panel.daily(panel.errors(loss) ** 2), dict[str, Floats]()
    for prefix, days in (("", losses), ("hedge_", panel.daily(hedges, hedged))):
        tests = np.array([[daily_test(a, b, panel.horizon) for b in days] for a in days])
        pairs |= {f"{prefix}dm_statistic": tests[..., 0], f"{prefix}dm_p_value": tests[..., 1]}
    best = int(losses.mean(axis=1).argmin())
    squares = {name: panel.errors(name) ** 2 for name in ("price", "vol")}
    totals = {f"{name}_rmse": np.sqrt(each.mean(axis=1)) for name, each in squares.items()}
    totals["hedge_rmse"] = np.sqrt(hedges[:, hedged].sum(axis=1) / (hedged.sum() or np.nan))
    daily = {f"daily_{name}_rmse": np.sqrt(panel.daily(each)) for name, each in squares.items()}
    yield totals | {"p_value": pairs["dm_p_value"][:, best]}, {"model": models}
    yield pairs, {"model": models, "rival": models}
    yield daily, {"model": models, "day": panel.dates}
    yield {"best": models[best], "quotes_hedged": hedged.sum()}, {}


def errors_by_class(panel: Panel, days: Sequence[float], ratios: Sequence[float]) -> Statistics:
    """Mean errors in classes with these edges in `days` and in strike/forward (table 3)."""
    lives, life = classify(np.rint(365 * panel["tau"]), days, "{} days")
    strikes, strike = classify(panel.strike_over_forward, ratios, "K/F {}")
    classes = {"maturity": [*lives, "all"], "moneyness": [*strikes, "all"]}
    shape = (len(lives) + 1, len(strikes) + 1)
    # A quote counts in its class, in both margins and in the total.
    rows = (life, np.full_like(life, len(lives)))
    columns = (strike, np.full_like(strike, len(strikes)))
    groups = np.concatenate([row * shape[1] + column for row in rows for column in columns])
    errors = {"absolute": abs(panel.errors("price")), "relative": panel.errors("relative")}
    size, by_model = shape[0] * shape[1], {"model": panel.models}
    tables = {
        f"{name}_error": group_means(np.tile(each, 4), groups, size).reshape(-1, *shape)
        for name, each in errors.items()
    }
    yield tables, by_model | classes
    yield {f"overall_{name}": each[:, -1, -1] for name, each in tables.items()}, by_model
    yield {"count": np.bincount(groups, minlength=size).reshape(shape)}, classes


def spread_shares(panel: Panel, benchmark: str) -> Statistics:
    """The shares of prices outside the bid and ask, tested against the benchmark's (table 4)."""
    if benchmark not in panel.models:
        raise unknown_name("benchmark", benchmark, panel.models)
    base, ratio = panel.models.index(benchmark), panel.strike_over_forward
    price, bid, ask = panel["model_price"], panel.get("bid"), panel.get("ask")
    if not (two_sided := ~np.isnan(bid + ask)).any():
        yield {"message": "These quotes have no bids and asks."}, {}
        return
    out = (ratio > 1) == (panel["is_call"] == 1)
    near = (ratio >= _AT_THE_MONEY[0]) & (ratio < _AT_THE_MONEY[1])
    groups = {"all": two_sided, "out of the money": out, "in the money": ~out, "at the money": near}
    members = [two_sided & each for each in groups.values()]
    sizes = [int(rows.sum()) for rows in members]
    below, above = price < bid, price > ask
    sides = {"outside": below | above, "below_bid": below, "above_ask": above}
    names = ("share", "z", "p_value", "clustered_z", "clustered_p_value")
    table = np.full((len(names), len(price), len(groups), len(sides)), np.nan)
    for side, hits in enumerate(sides.values()):
        for group, rows in enumerate(members):
            counts, total, daily = hits[:, rows].sum(axis=1), sizes[group], panel.daily(hits, rows)
            for model, count in enumerate(counts if total else ()):
                test = compare_proportions(counts[base], total, count, total)
                by_day = daily_test(daily[base], daily[model], panel.horizon)
                table[:, model, group, side] = count / total, test.statistic, test.p_value, *by_day
    overall = dict(zip(sides, table[0, :, 0].T, strict=True))
    overall |= {"outside_z": table[1, :, 0, 0], "outside_clustered_z": table[3, :, 0, 0]}
    labels = {"model": panel.models, "group": list(groups), "side": list(sides)}
    yield dict(zip(names, table, strict=True)), labels
    yield overall, {"model": panel.models}
    yield {"count": sizes}, {"group": list(groups)}
    yield {"message": f"The benchmark is {benchmark}."}, {}


def regress_errors(panel: Panel, variables: Mapping[str, Floats], loss: str) -> Statistics:
    """Regress each model's errors in `loss` on `variables`, given for each quote (table 5)."""
    if empty := [name for name, values in variables.items() if np.isnan(values).all()]:
        raise InputError(f"there is no value of {', '.join(empty)} on or before these dates.")
    fits = [regress(errors, variables, clusters=panel.day) for errors in panel.errors(loss)]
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
    yield columns, {"model": panel.models, "variable": list(first.coefficients)}
    yield totals, {"model": panel.models}
    yield {"message": " ".join(notes)}, {}
