"""The tables of a keyed stage: a row for each key, and the worst fits."""

from __future__ import annotations

import warnings

import numpy as np

from sweepfarm.farm._internal import FAILED, PENDING, STATUS
from sweepfarm.report._cross_section import (
    FIT_ERROR,
    by_key_and_date,
    figures_in,
    has_cross_section,
)
from sweepfarm.report._page.tables import Table, narrowed
from sweepfarm.report._view import DATE, DOUBTS, View
from sweepfarm.report._words import MISSING, label_of, number

_MOST_FIGURES, _WORST, _MOST_UNFOLDED = 7, 10, 48


def key_tables(view: View) -> tuple[list[Table], list[Table]]:
    """Those to show, and those that are so long that they are folded away."""
    if not has_cross_section(view):
        return [], []
    each = _row_for_each(view)
    worst = [_worst_fits(view)] if FIT_ERROR in figures_in(view) else []
    return (worst, [each]) if len(each.rows) > _MOST_UNFOLDED else ([*worst, each], [])


def _row_for_each(view: View) -> Table:
    key, names = str(view.key), list(figures_in(view))
    names = list(dict.fromkeys([*names[: _MOST_FIGURES - 1], names[-1]]))
    labels = [view.label(name) for name in names]
    view, figures = by_key_and_date(view, names)
    keys, is_dated = view.data[key].values, DATE in view.axes
    status, done, doubted = (
        each.transpose(key, ...).values.reshape(len(keys), -1)
        for each in (view.data[STATUS], view.done, view.doubted)
    )
    columns = {key: list(map(label_of, keys))}
    if is_dated:
        spans = (view.data[DATE].values[row] for row in done)
        columns["dates"] = [
            f"{label_of(each.min())} to {label_of(each.max())}" if len(each) else MISSING
            for each in spans
        ]
    words = frozenset(range(len(columns)))
    counted = {"done": done, "in doubt": doubted, "failed": status == FAILED}
    for title, mask in (counted | {"pending": status == PENDING}).items():
        columns[title] = [f"{count:,}" for count in mask.sum(1)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")
        medians = [np.nanmedian(each.values.reshape(len(keys), -1), 1) for each in figures.values()]
    cells = [*columns.values(), *([number(float(value)) for value in each] for each in medians)]
    rows = [list(row) for row in zip(*cells, strict=True)]
    caption = view.noting("Medians over the dates." * is_dated).caption(doubts=False)
    return narrowed(Table([*columns, *labels], rows, words, caption, f"By {key}"))


def _worst_fits(view: View) -> Table:
    view = view.loaded(FIT_ERROR)
    errors = view.data[FIT_ERROR].where(view.done).to_series().dropna().nlargest(_WORST)
    dims, rows = list(map(str, errors.index.names)), []
    for place, error in errors.items():
        at = dict(zip(dims, place if len(dims) > 1 else [place], strict=True))
        cell = view.data.sel(at)
        doubts = str(cell[DOUBTS].values) if view.has(DOUBTS) else ""
        rows.append([*(label_of(cell[dim].values) for dim in dims), number(error), doubts])
    words = frozenset({*range(len(dims)), len(dims) + 1})
    return Table([*dims, view.label(FIT_ERROR), "doubts"], rows, words, title="The worst fits")
