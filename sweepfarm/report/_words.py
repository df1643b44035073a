"""Numbers, labels and units as text."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

import numpy as np

from sweepfarm.farm._internal import show

MISSING = "–"
_SETTING = re.compile(r"\w+=[^,()]+(?=[,)]|$)")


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


def short_labels(values: Iterable[object], most: int) -> list[str]:
    """Labels that still differ when cut. Long ones first lose the `name=value` that all share."""
    texts = [label_of(value).replace("\n", " ") for value in values]
    if len(texts) > 1 and max(map(len, texts)) > most:
        shared = set.intersection(*({*_SETTING.findall(text)} for text in texts))
        texts = [_SETTING.sub(lambda m: "…" if m[0] in shared else m[0], text) for text in texts]
        texts = [re.sub(r"…(, …)+", "…", text) for text in texts]
    short = [shortened(text, most) for text in texts]
    if len(set(short)) < len(set(texts)):
        return [f"{place}: {text}" for place, text in enumerate(short, start=1)]
    return short
