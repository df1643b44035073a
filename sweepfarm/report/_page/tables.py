"""A stage's results as a few short tables, however large it is."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from sweepfarm._core import DOUBT_OUTPUTS, Flags, Floats
from sweepfarm.farm._internal import DONE, FAILED, LEFT_OUT, PENDING, REPLICATE, STATUS
from sweepfarm.report._summary import summary_of
from sweepfarm.report._view import DATE, DOUBT_MESSAGES, DOUBTS, PARAMETER, View, dims_of
from sweepfarm.report._words import MISSING, counted, label_of, number, shortened, text_of

_MOST_ROWS, _MOST_LISTED, _MOST_OUTPUTS, _MOST_MESSAGES = 48, 200, 24, 5
_HEADLINE_VALUES, _OTHER_VALUES, _TEXTS = 2**24, 2**20, 2**16
_STATES = {PENDING: "pending", DONE: "", FAILED: "failed", LEFT_OUT: "left out"}
_IN_DOUBT = "in doubt"


@dataclass(frozen=True)
class Table:
    """`words` are the indices of the columns that hold text, and not numbers."""

    header: list[str]
    rows: list[list[str]]
    words: frozenset[int] = frozenset({0})
    caption: str = ""
    title: str = ""


def headline_tables(view: View) -> list[Table]:
    return _tables(view, _leading(view), _HEADLINE_VALUES)


def other_tables(view: View) -> list[Table]:
    leading = _leading(view)
    rest = [name for name in view.numbers if name not in leading and _is_tabular(view, name)]
    return _tables(view, rest, _OTHER_VALUES)


def _leading(view: View) -> list[str]:
    names = view.headline
    if view.has("ours", "paper"):
        beside = [name for name in ("ours", "ours_se", "paper", "remark") if view.has(name)]
        names = [*(name for name in names if name not in beside), *beside]
        return [name for name in names if view.inner(name) == view.inner("ours")]
    return [name for name in names if _is_tabular(view, name) and name not in view.minor]


def _is_tabular(view: View, name: str) -> bool:
    """The mean of a built-in study's strikes, or of its lags, says nothing."""
    return not view.is_built_in or all(dim in view.data.coords for dim in view.inner(name))


def _tables(view: View, names: list[str], budget: int) -> list[Table]:
    tables = []
    for group in view.by_shape(names[:_MOST_OUTPUTS]):
        sizes = view.data[group[0]].sizes
        points = math.prod(size for dim, size in sizes.items() if dim != REPLICATE)
        numbers = [name for name in group if name in view.numbers]
        most = _MOST_ROWS // 2 if sizes.get(DATE, 0) > 1 else _MOST_ROWS
        if "paper" in group or ("estimate" in group and not {DATE, REPLICATE} & set(sizes)):
            most = _MOST_LISTED
        if REPLICATE not in sizes and points <= most:
            tables.append(_every_value(view, group))
        elif numbers and REPLICATE in sizes and points * len(numbers) <= most:
            tables.append(narrowed(_over_replicates(view.within(numbers[0], budget), numbers)))
        elif numbers:
            tables += map(narrowed, _spreads(view, numbers, budget))
    if rest := names[_MOST_OUTPUTS:]:
        listed = shortened(", ".join(rest), 300)
        tables.append(Table([], [], caption=f"{counted(len(rest), 'more output')}: {listed}."))
    return tables


def narrowed(table: Table) -> Table:
    """Without the last columns' counts, where they are nothing but zeros. Failures always show."""
    kept = [
        at
        for at, title in enumerate(table.header)
        if at in table.words
        or title not in ("not finite", "pending", _IN_DOUBT)
        or any(row[at] != "0" for row in table.rows)
    ]
    rows = [[row[at] for at in kept] for row in table.rows]
    return replace(table, header=[table.header[at] for at in kept], rows=rows)


def _labels(view: View, dims: list[str]) -> list[list[str]]:
    """A row of labels for each element, in C order."""
    texts = [list(map(label_of, view.data[dim].values)) for dim in dims]
    if PARAMETER in dims:
        texts[dims.index(PARAMETER)] = list(map(view.label, texts[dims.index(PARAMETER)]))
    return [
        [each[at] for each, at in zip(texts, index, strict=True)]
        for index in np.ndindex(*map(len, texts))
    ]


def _flat(array: xr.DataArray, like: xr.DataArray, dims: list[str]) -> np.ndarray:
    return array.broadcast_like(like).transpose(*dims).values.ravel()


def _every_value(view: View, names: list[str]) -> Table:
    view = view.loaded(*names)
    like = view.data[names[0]]
    dims, caption = dims_of(like), f"{view.doubts_in_words()} {view.progress()}".strip()
    if not dims:
        rows = [[view.label(name), text_of(view.data[name].values)] for name in names]
        return Table(["output", "value"], rows, caption=caption)
    columns = [[*map(text_of, _flat(view.data[name], like, dims))] for name in names]
    header = [*dims, *map(view.label, names)]
    words = {*range(len(dims))}
    words |= {len(dims) + at for at, name in enumerate(names) if name not in view.numbers}
    if view.progress() or view.count(LEFT_OUT) or view.doubted.any():
        states = zip(
            *(_flat(e, like, dims) for e in (view.data[STATUS], view.doubted)), strict=True
        )
        columns.append([_IN_DOUBT if doubted else _STATES[state] for state, doubted in states])
        words.add(len(header))
        header.append("cell")
    rows = [[*label, *values] for label, *values in zip(_labels(view, dims), *columns, strict=True)]
    if PARAMETER in dims:  # The labels are those of every cell, and a method may lack some.
        rows = [row for row in rows if set(row[len(dims) :]) - {MISSING, "", _IN_DOUBT}]
    return Table(header, rows, frozenset(words), caption)


def _over_replicates(view: View, names: list[str]) -> Table:
    dims = [dim for dim in dims_of(view.data[names[0]]) if dim != REPLICATE]
    titles = {"mean": "mean", "mean_se": "its error", "sd": "sd", "lower": "2.5%"}
    titles |= {"median": "median", "upper": "97.5%"}
    titles |= {"used": "used", "failures": "failed", "pending": "pending"}
    found = {name: summary_of(view.loaded(name), name) for name in names}
    if view.doubted.any():
        titles["doubted"] = _IN_DOUBT
        for each in found.values():
            each["doubted"] = view.doubted.sum(REPLICATE).broadcast_like(each["mean"])
    rows = [
        [*label, view.label(name), *(number(float(found[name][k].values.flat[at])) for k in titles)]
        for at, label in enumerate(_labels(view, dims))
        for name in names
    ]
    caption = view.noting("Over replicates; one that is not finite counts as failed.").caption()
    return Table(
        [*dims, "output", *titles.values()], rows, frozenset(range(len(dims) + 1)), caption
    )


def _spreads(view: View, names: list[str], budget: int) -> list[Table]:
    """Short labelled dimensions keep their rows, and all the others are pooled.

    Cells in doubt have a table of their own, unless they are replicates, which must all count.
    """
    every, room = dims_of(view.data[names[0]]), _MOST_ROWS // len(names)
    kept: list[str] = []
    for dim in reversed(every):
        size = view.data.sizes[dim]
        if dim not in (DATE, REPLICATE) and dim in view.data.coords and size <= min(room, 12):
            kept.insert(0, dim)
            room //= size
    pooled = [dim for dim in every if dim not in kept]
    progress, view = view.progress(), view.within(names[0], budget, kept)
    labels, like = _labels(view, kept), view.data[names[0]]
    status, doubted = (
        _flat(each, like, kept + pooled).reshape(len(labels), -1)
        for each in (view.data[STATUS], view.doubted)
    )
    parts = {"": np.ones_like(doubted)}
    if REPLICATE not in pooled and 0 < (count := int(view.doubted.sum())) < view.count(DONE):
        parts = {
            f"{counted(view.count(DONE) - count, f'sound {view.noun}')}": ~doubted,
            f"{counted(count, view.noun)} in doubt": doubted,
        }
    view = view.noting(f"Over {', '.join(pooled)}." * bool(pooled), progress)
    figures = {}
    for name in names:
        values = view.data[name].transpose(*kept, *pooled).values.reshape(len(labels), -1)
        for words, part in parts.items():
            cells = zip(values, status, doubted, part, strict=True)
            figures[words, name] = [_figures(*each) for each in cells]
    header = [*kept, "output", "mean", "sd", "min", "median", "max"]
    header += ["used", _IN_DOUBT, "not finite", "failed", "pending"]
    return [
        Table(
            header,
            [
                [*label, view.label(name), *figures[words, name][at]]
                for at, label in enumerate(labels)
                for name in names
            ],
            frozenset(range(len(kept) + 1)),
            view.caption(doubts=not words),
            words,
        )
        for words in parts
    ]


def _figures(values: Floats, status: np.ndarray, doubted: Flags, part: Flags) -> list[str]:
    done = (status == DONE) & part
    is_used = done & np.isfinite(values)
    used = values[is_used]
    spread = [np.nan] * 5
    if len(used):
        with np.errstate(over="ignore", invalid="ignore"):
            sd = (used - used[0]).std(ddof=1) if len(used) > 1 else np.nan
            spread = [used.mean(), sd, used.min(), np.median(used), used.max()]
    counts = [len(used), (is_used & doubted).sum(), done.sum() - len(used)]
    counts += [((status == each) & part).sum() for each in (FAILED, PENDING)]
    return [*(number(float(each)) for each in spread), *(f"{each:,}" for each in counts)]


def doubted_cells(view: View) -> Table:
    """Each cell that has doubts of its own, with their sentences."""
    said = DOUBT_MESSAGES if view.has(DOUBT_MESSAGES) else DOUBTS
    if not (view.has(said) and view.axes and view.doubted.any()) or view.inner(said):
        return Table([], [])
    places = np.argwhere(view.doubted.transpose(*view.axes).values)
    at = {
        dim: xr.Variable("a cell", p)
        for dim, p in zip(view.axes, places[:_MOST_LISTED].T, strict=True)
    }
    found = view.data[said].isel(at).compute()
    labels = [map(label_of, found[dim].values) for dim in view.axes]
    rows = [[*label, str(text)] for text, *label in zip(found.values, *labels, strict=True) if text]
    caption = f"The first {_MOST_LISTED} of {len(places):,}." * (len(places) > _MOST_LISTED)
    return Table([*view.axes, "doubts"], rows, frozenset(range(len(view.axes) + 1)), caption)


def _place(array: xr.DataArray, flat: int) -> str:
    at = zip(array.dims, np.unravel_index(flat, array.shape), strict=True)
    return ", first at " + ", ".join(f"{dim} {label_of(array[dim].values[i])}" for dim, i in at)


def messages(view: View) -> Table:
    """What the text outputs say, the most frequent first."""
    rows: list[list[str]] = []
    notes: list[str] = []
    shown = _leading(view) if view.data[STATUS].size <= _MOST_ROWS else []
    skipped = {*shown, *view.minor, *DOUBT_OUTPUTS}  # Doubts stand at the top of the page.
    texts = [n for n in view.outputs if view.data[n].dtype.kind in "OUT" and n not in skipped]
    for name in texts[:_MOST_OUTPUTS]:
        part = view.within(name, _TEXTS)
        notes += part.notes
        said = part.data[name].values.ravel().tolist()
        counts = Counter(filter(None, said))
        for text, count in counts.most_common(_MOST_MESSAGES):
            place = "" if count == len(said) else _place(part.data[name], said.index(text))
            rows.append([name, str(text), f"{count:,}{place}"])
        if rest := counts.most_common()[_MOST_MESSAGES:]:
            rows.append([name, f"({counted(len(rest), 'other')})", f"{sum(n for _, n in rest):,}"])
    return Table(
        ["output", "says", "times"],
        rows,
        frozenset({0, 1, 2}),
        view.noting(*notes).caption(doubts=False),
    )
