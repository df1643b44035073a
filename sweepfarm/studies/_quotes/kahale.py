"""Each day's arbitrage-free surface."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sweepfarm import calibration
from sweepfarm._core import DOUBT_OUTPUTS, InputError, doubt_outputs, doubts_in, whole_number
from sweepfarm.calibration import _internal as calibration_tools
from sweepfarm.farm import Output, study
from sweepfarm.studies._outputs import Outputs, labelled, quietly
from sweepfarm.studies._quotes.calibrate import QUOTE_OUTPUTS, quote_outputs

if TYPE_CHECKING:
    import pandas as pd

EXPIRY, _GRID = ("expiry",), ("expiry", "point")
DENSITY_OUTPUTS = {
    "expiry_tau": Output("Time to each expiry", "years", EXPIRY),
    "expiry_forward": Output("Its forward price", dims=EXPIRY),
    "grid_strike": Output("Even steps across the expiry's quoted strikes", dims=_GRID),
    "surface_vol": Output("The surface's implied volatility there", "decimal", _GRID),
    "density": Output("The mean risk-neutral density over the step", "per unit price", _GRID),
}
_GOMEZ = ("slow-scale", "fast-scale", "two-step")


def density_outputs(surface: calibration.Surface, points: int) -> Outputs:
    """The `DENSITY_OUTPUTS`."""
    names = "grid_strike", "surface_vol", "density"
    return {
        "expiry_tau": surface.expiries,
        "expiry_forward": surface.forward(surface.expiries),
        **dict(zip(names, calibration_tools.on_grid(surface, points), strict=True)),
    }


def _check(given: Mapping[str, object]) -> None:
    whole_number("points", given.get("points", 2), 2)
    if given.get("models"):
        calibration_tools.candidates_by_label(given["models"], has_history=False)


@study(
    name="kahale",
    outputs={
        "rmse": Output("Root mean square change that the repair made to volatilities", "decimal"),
        "violations": "Number of static arbitrages in the quoted prices",
        "tradable": "Of those, the number that survive the bid-ask spread",
        "violations_by_kind": "Their number, by kind",
        "moved": "Number of quotes that the repair changed",
        "moved_outside": "Of those, the number not within a bid and ask",
        "largest_move": "The largest change in price",
        "blended": "Number of gaps between expiries that are interpolated in price",
        "distance": "Each model's relative distance from this surface, in implied volatility",
        "message": "The largest violations by name, and any model that could not be fitted",
        **DOUBT_OUTPUTS,
        **DENSITY_OUTPUTS,
        **QUOTE_OUTPUTS,
    },
    headline=("violations", "tradable", "moved", "moved_outside", "largest_move", "rmse"),
    check=_check,
)
def kahale(
    quotes: pd.DataFrame,
    repair: bool = True,
    smooth: bool = False,
    models: Sequence[str] = _GOMEZ,
    points: int = 101,
) -> Outputs:
    """Check a day's quotes for arbitrage, repair them, and build Kahalé's surface through them.

    `smooth` gives a readable density. Each of `models` is fitted, for its distance from the
    surface. `model_price` holds the repaired prices.
    """
    with quietly():
        surface = calibration.kahale_surface(quotes, repair=repair, smooth=smooth)
        found, moved = surface.repair.violations, surface.repair.moved
        notes, distances = [calibration_tools.describe(found) if len(found) else "no arbitrage"], []
        for name in models:
            try:
                distances.append(surface.distance(calibration_tools.fit_candidate(name, quotes)[0]))
            except InputError as error:  # The surface itself still stands.
                distances.append(np.nan)
                notes.append(f"{name}: {error}")
    vol = surface.implied_vol(quotes["strike"], quotes["tau"])
    by_quote = quote_outputs(quotes, surface.repair.price, vol)
    changes = vol - by_quote["market_vol"]
    kinds = [(found["kind"] == kind).sum() for kind in calibration_tools.KINDS]
    return {
        "rmse": np.sqrt(np.nanmean(changes**2)),
        "violations": len(found),
        "tradable": found["tradable"].sum(),
        **labelled({"violations_by_kind": kinds}, violation=calibration_tools.KINDS),
        "moved": len(moved),
        "moved_outside": moved["outside"].sum(),
        "largest_move": np.abs(moved["change"].to_numpy()).max(initial=0.0),
        "blended": len(surface.blended),
        **(labelled({"distance": distances}, model=models) if models else {}),
        "message": "; ".join(notes),
        **doubt_outputs(doubts_in(quotes)),
        **density_outputs(surface, points),
        **by_quote,
    }
