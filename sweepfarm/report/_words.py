"""Numbers, labels and units as text."""

from __future__ import annotations

import math

import numpy as np

from sweepfarm.farm._internal import show

MISSING = "–"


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
