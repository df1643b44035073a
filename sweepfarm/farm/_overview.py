"""A few lines about each stage's results, for the end of a run."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweepfarm.farm._cells.axes import Array, Axis, Mask, Positions, show
from sweepfarm.farm._cells.outputs import DONE, RESERVED
from sweepfarm.farm._planning.plan import Plan
from sweepfarm.farm._storage.doubts import CODES, has_doubts
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.left_out import read_left_out
from sweepfarm.farm._storage.stage import Stage, load_stages
from sweepfarm.farm._storage.store import Store

_MOST_ROWS, _MOST_OUTPUTS, _MOST_VALUES = 24, 10, 2**20


@dataclass(frozen=True)
class Overview:
    header: list[str]
    rows: list[list[str]]
    label_columns: int = 1
    remark: str = ""


def _text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return (
            "–"
            if np.isnan(value)
            else f"{value:,.0f}"
            if 1e3 <= abs(float(value)) < 1e9
            else f"{value:.4g}"
        )
    return show(value)


def _outputs(stage: Stage) -> tuple[list[str], list[Axis]]:
    """The outputs to show, and the short labelled dimensions that all of them have."""
    layout = stage.layout
    numbers = [k for k, v in layout.variables.items() if v.kind == "number" and k not in RESERVED]
    names = [name for name in stage.recipe["headline"] if name in layout.variables] or numbers
    for dims in sorted({layout.variables[name].dims for name in names}, key=lambda d: (-len(d), d)):
        labels = [each for dim in dims if (each := layout.dimensions[dim].labels) is not None]
        if len(labels) == len(dims) and math.prod(map(len, labels)) <= _MOST_ROWS:
            return [name for name in names if layout.variables[name].dims == dims][
                :_MOST_OUTPUTS
            ], labels
    return [], []


def _kept(stage: Stage, index: list[Positions]) -> Mask:
    left_out = read_left_out(stage)
    return ~left_out[np.ix_(*index)] if left_out.ndim else np.ones([*map(len, index)], dtype=bool)


def _doubts(stage: Stage, index: list[Positions]) -> Array:
    """Each cell's codes."""
    if has_doubts(stage) and CODES in stage.layout.variables:
        return stage.tiles.read(CODES, index)
    return np.full([*map(len, index)], "", dtype=object)


def _every_cell(
    stage: Stage, index: list[Positions], names: list[str], inner: list[Axis]
) -> Overview:
    axes = [*(axis.take(at) for axis, at in zip(stage.axes.values(), index, strict=True)), *inner]
    columns = [stage.tiles.read(name, index).reshape(-1) for name in names]
    if (doubts := _doubts(stage, index).reshape(-1)).any() and CODES not in names:
        names = [*names, "the cell's doubts" if inner else CODES]
        columns.append(np.repeat(doubts, math.prod(map(len, inner))))
    if not axes:
        return Overview(
            ["output", "value"], [[n, _text(c[0])] for n, c in zip(names, columns, strict=True)]
        )
    labels = itertools.product(*(axis.values for axis in axes))
    kept = np.repeat(_kept(stage, index), math.prod(map(len, inner)))
    rows = [
        [*map(show, label), *map(_text, values)]
        for label, *values in itertools.compress(zip(labels, *columns, strict=True), kept)
    ]
    return Overview([*(axis.name for axis in axes), *names], rows, len(axes))


def _spread(values: Array, is_doubted: Mask | None) -> list[str]:
    finite = values[np.isfinite(values)]
    figures = [finite.mean(), *np.quantile(finite, [0, 0.5, 1])] if len(finite) else [np.nan] * 4
    row = [*map(_text, figures), f"{len(values) - len(finite):,}"]
    if is_doubted is not None:
        sound = values[np.isfinite(values) & ~is_doubted]
        row += [f"{len(finite) - len(sound):,}", _text(sound.mean() if len(sound) else np.nan)]
    return row


def _kinds(axes: list[Axis], key: str | None) -> dict[int, Axis]:
    """Axes of names, such as models, by dimension: a mean across them would mean nothing.

    The values of a `key` are a cross-section, and are pooled.
    """
    named = {
        at: axis for at, axis in enumerate(axes) if axis.kind == "strings" and axis.name != key
    }
    return named if math.prod(map(len, named.values())) <= _MOST_ROWS else {}


def _overview(stage: Stage, index: list[Positions], cells: int) -> Overview:
    names, inner = _outputs(stage)
    labels = list(itertools.product(*(axis.values for axis in inner)))
    if not names:
        return Overview([], [])
    if math.prod(map(len, index)) * len(labels) <= _MOST_ROWS:
        return _every_cell(stage, index, names, inner)
    room, shown = _MOST_VALUES // len(labels), list(index)
    for position in reversed(range(len(index))):
        shown[position] = index[position][: max(room, 1)]
        room //= len(shown[position])
    done = np.asarray((stage.tiles.read("status", shown) == DONE) & _kept(stage, shown))
    names = [name for name in names if stage.layout.variables[name].kind == "number"]
    values = {name: stage.tiles.read(name, shown).reshape(*done.shape, -1) for name in names}
    axes = [axis.take(at) for axis, at in zip(stage.axes.values(), shown, strict=True)]
    kinds = _kinds(axes, key := stage.recipe.get("by"))
    doubted = done & (_doubts(stage, shown) != "")
    rows = []
    for at in itertools.product(*(range(len(axis)) for axis in kinds.values())):
        chosen = dict(zip(kinds, at, strict=True))
        group = tuple(chosen.get(dimension, slice(None)) for dimension in range(done.ndim))
        kind = [show(axis.values[chosen[dimension]]) for dimension, axis in kinds.items()]
        is_doubted = doubted[group][done[group]] if doubted.any() else None
        for (position, label), name in itertools.product(enumerate(labels), names):
            found = np.asarray(values[name][group][..., position])[done[group]]
            if not (kinds and np.isnan(found).all()):  # One model lacks another's parameters.
                rows.append([*kind, *map(show, label), name, *_spread(found, is_doubted)])
    header = [*(axis.name for axis in (*kinds.values(), *inner)), "output"]
    remarks = [f"From the first {done.size:,} cells."] * (done.size < cells)
    if key:
        count = len(axes[list(stage.axes).index(key)])
        remarks.append(f"Over {count:,} values of {key}.")
    if (unshown := len(rows) - 2 * _MOST_ROWS) > 0:
        remarks.append(f"{unshown:,} more rows are not shown.")
    figures = ["mean", "min", "median", "max", "missing"]
    figures += ["in doubt", "mean without them"] * bool(doubted.any())
    return Overview(header + figures, rows[: 2 * _MOST_ROWS], len(header), " ".join(remarks))


def overviews(plan: Plan, where: Where) -> dict[str, Overview]:
    """Every cell of a small stage, and the spread over the done cells of a large one."""
    stages = load_stages(Store(where))
    return {
        name: _overview(
            stages[name],
            [
                axis.positions(asked.axes[key].values[:_MOST_VALUES])
                for key, axis in stages[name].axes.items()
            ],
            asked.cells,
        )
        for name, asked in plan.stages.items()
    }
