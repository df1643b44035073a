"""What a fit to quotes lacks if an earlier release stored it, and what can be said instead."""

from __future__ import annotations

from dataclasses import replace

from sweepfarm.report._plots.days import has_quotes
from sweepfarm.report._view import View

_TOO_NARROW = (
    "were stored by an earlier release, whose standard errors take the quotes' errors as "
    "independent: on real chains they are several times too small. Fit again into a new store."
)


def with_inside_spread(view: View) -> View:
    """Where the share is not stored, it follows from the volatilities of the bids and asks."""
    data = view.data
    if not (view.is_built_in and has_quotes(view) and view.has("bid_vol", "ask_vol")):
        return view
    stored = data.get("inside_spread")
    if stored is not None and (stored.notnull() | ~view.done).all():
        return view
    fitted, quoted = data["model_vol"], data["ask_vol"].count("quote")
    inside = ((fitted >= data["bid_vol"].fillna(0)) & (fitted <= data["ask_vol"])).sum("quote")
    share = (inside / quoted.where(quoted > 0)).compute()
    share = share if stored is None else stored.fillna(share)
    return replace(view, data=data.assign(inside_spread=share)) if share.notnull().any() else view


def with_older_errors(view: View) -> tuple[View, str]:
    """Each `<name>_se` filled in where only the independent figure is stored, and words for it."""
    names = [name for name in view.numbers if view.has(f"{name}_se")]
    if not (view.is_built_in and has_quotes(view) and names):
        return view, ""
    pairs = {f"{n}_se": f"{n}_independent_se" for n in names if view.has(f"{n}_independent_se")}
    if not pairs:
        return view, f"These fits {_TOO_NARROW}"
    data = view.data[[*pairs, *pairs.values()]].compute()
    known, independent = (
        data[list(k)].to_dataarray().count("variable") for k in (pairs, pairs.values())
    )
    if not (older := (known == 0) & (independent > 0)).any():
        return view, ""
    filled = {name: data[name].where(~older, data[other]) for name, other in pairs.items()}
    words = f"Of these fits, {int(older.sum()):,} {_TOO_NARROW}"
    return replace(view, data=view.data.assign(filled)), words
