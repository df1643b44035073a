"""Numbers, labels and units as text."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from sweepfarm.farm._internal import show

MISSING = "–"
_UNITS = {
    "tau": "years",
    "time_scale_days": "trading days",
    "slow_time_scale_days": "trading days",
    "kappa": "per year",
    "risk_premium": "per year",
    "sigma_bar": "per √year",
    "vol0": "per √year",
}


def units_of(name: str, companions: Collection[Any]) -> str:
    """The units of a built-in study's parameter or axis, which carry none of their own.

    Some depend on the model, which the other names identify: GARCH's alpha is no rate.
    """
    if name in ("v0", "theta") and "kappa" in companions:
        return "" if "vol0" in companions or "v1" in companions else "variance a year"
    if name in ("alpha", "delta") and "nu" in companions and "omega" not in companions:
        return "per year"
    return _UNITS.get(name, "")


def with_units(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name


def number(value: float) -> str:
    """Four significant figures, and whole numbers in full."""
    if math.isnan(value):
        return MISSING
    text = f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"
    return text.replace("-", "−")


def text_of(value: object) -> str:
    """A stored value."""
    if isinstance(value, np.ndarray):
        value = value[()]
    if isinstance(value, float | np.floating):
        return number(float(value))
    if isinstance(value, np.datetime64) and np.isnat(value):
        return MISSING
    return label_of(value)


def label_of(value: object) -> str:
    """A value of an axis, with enough figures to tell it from its neighbours."""
    if isinstance(value, np.ndarray):
        value = value[()]
    return f"{value:.8g}" if isinstance(value, float | np.floating) else show(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"
