"""Each day's surface on a fixed grid, so that a panel is one cube."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sweepfarm import calibration
from sweepfarm._core import doubt_outputs
from sweepfarm.calibration import _internal as calibration_tools
from sweepfarm.farm import Output, study
from sweepfarm.studies._outputs import FIT_OUTPUTS, Outputs, labelled, quietly
from sweepfarm.studies._quotes.calibrate import (
    QUOTE_OUTPUTS,
    SEARCH_OUTPUTS,
    quote_outputs,
    spread_outputs,
)
from sweepfarm.studies._quotes.kahale import DENSITY_OUTPUTS, EXPIRY, density_outputs

if TYPE_CHECKING:
    import pandas as pd

METHOD = "surface_method"
"""The output by which a cell is known to hold a surface."""

_MATURITIES = (7, 14, 30, 60, 91, 122, 182, 273, 365, 547, 730)
_MONEYNESS = tuple(each / 1000 for each in range(700, 1301, 25))
_DELTAS = (-0.05, -0.1, -0.25, -0.4, 0.5, 0.4, 0.25, 0.1, 0.05)
_POINTS = 101
_OPTIONS = ("weights", "beta", "smooth")
_VARIANCE, _SLOPE = "per year", "per unit of log strike"


def method_options(given: Mapping[str, Any]) -> dict[str, object]:
    """Those of a job's settings, or of a stored cell, that go to `fit_surface`."""
    return {name: given[name] for name in _OPTIONS if given.get(name) is not None}


def _check(given: Mapping[str, Any]) -> None:
    calibration_tools.check_surface(given.get("model", "mixture"), method_options(given))
    grid = calibration_tools.Grid(_MATURITIES, _MONEYNESS, _DELTAS)
    grid._replace(**{name: given[name] for name in grid._fields if name in given}).check()


@study(
    name="surface",
    outputs={
        "atm_vol": Output("Implied volatility at the forward, at 30 days", "decimal"),
        "skew": Output("Its slope in log(strike/forward)", _SLOPE),
        "variance_swap": Output(
            "The fair variance to 30 days; its root is like the VIX", _VARIANCE
        ),
        "atm_extrapolated": "1 if the forward at 30 days lies outside the quotes",
        "swap_extrapolated": "The share of variance_swap that comes from strikes beyond the quotes",
        **{name: SEARCH_OUTPUTS[name] for name in ("rmse", "inside_spread")},
        **FIT_OUTPUTS,
        "vol": Output("Implied volatility, by maturity in days and strike/forward", "decimal"),
        "local_vol": Output("Dupire's local volatility there; NaN at an arbitrage", "decimal"),
        "extrapolated": "1 before the first expiry, after the last, and beyond the quoted strikes",
        "delta_vol": Output("Implied volatility, by maturity and forward delta", "decimal"),
        "delta_moneyness": "The strike/forward that has that delta",
        "delta_extrapolated": "1 where that lies outside the quotes",
        "term_forward": "The forward price, by maturity",
        "term_atm_vol": Output("atm_vol, by maturity", "decimal"),
        "term_skew": Output("skew, by maturity", _SLOPE),
        "term_variance_swap": Output("variance_swap, by maturity", _VARIANCE),
        "term_swap_extrapolated": "swap_extrapolated, by maturity; 1 outside the expiries",
        **DENSITY_OUTPUTS,
        METHOD: Output("The method, for `rebuild_surface`, as are the next five", minor=True),
        "expiry_discount": Output("Each expiry's discount factor", dims=EXPIRY, minor=True),
        "expiry_lowest": Output("Its lowest strike/forward quoted", dims=EXPIRY, minor=True),
        "expiry_highest": Output("Its highest", dims=EXPIRY, minor=True),
        "expiry_size": Output("Its number of coefficients", dims=EXPIRY, minor=True),
        "coefficients": Output("Those of each expiry in turn", dims=("coefficient",), minor=True),
        **QUOTE_OUTPUTS,
    },
    headline=("atm_vol", "skew", "variance_swap", "rmse", "inside_spread"),
    plots=(
        "plot_surface_series",
        "plot_smiles",
        "plot_surface_grid",
        "plot_local_vol",
        "plot_density",
        "plot_residuals",
        "plot_forwards",
    ),
    check=_check,
)
def surface(
    quotes: pd.DataFrame,
    model: str = "mixture",
    maturities: Sequence[float] = _MATURITIES,
    moneyness: Sequence[float] = _MONEYNESS,
    deltas: Sequence[float] = _DELTAS,
    weights: str | None = None,
    beta: float | None = None,
    smooth: bool | None = None,
) -> Outputs:
    """Fit a surface to one day's quotes, and read it on a grid that is the same every day.

    `model` is a method of `fit_surface`: "mixture", "svi", "sabr" or "kahale". SVI and SABR take
    `weights`, and store each expiry's parameters as `slice_<name>`; SABR takes `beta`, and Kahalé
    `smooth`. `maturities` are calendar days, `moneyness` is strike/forward, and a put's delta is
    negative.
    """
    # Not `method`: an axis of that name could not be selected, as xarray's `sel` has that keyword.
    options = method_options({"weights": weights, "beta": beta, "smooth": smooth})
    with quietly():
        fit = calibration.fit_surface(quotes, model, **options)
        sampled = calibration_tools.sample(
            fit, calibration_tools.Grid(maturities, moneyness, deltas)
        )
        series, series_doubts = calibration_tools.series_of(fit)
    priced = (fit.quotes[name].to_numpy() for name in ("model_price", "model_vol"))
    slices = getattr(fit, "slices", {})
    return {
        **series,
        "rmse": fit.rmse,
        **spread_outputs(fit.inside_spread),
        "converged": fit.converged,
        "message": "; ".join(filter(None, [fit.message, sampled.remark])),
        **doubt_outputs([*fit.doubts, *series_doubts]),
        **labelled(sampled.by_moneyness, maturity=maturities, moneyness=moneyness),
        **labelled(sampled.by_delta, maturity=maturities, delta=deltas),
        **labelled(sampled.by_maturity, maturity=maturities),
        **{f"slice_{name}": (EXPIRY, slices[name].to_numpy()) for name in slices},
        **density_outputs(fit, _POINTS),
        **quote_outputs(quotes, *priced),
        METHOD: model,
        **fit.to_arrays(),
    }
