"""A volatility table as one row for each of its cells, still as text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from sweepfarm.market._options import QuoteOptions
from sweepfarm.market._read.blocks.facts import TIME_FIELDS, facts_in, field_of
from sweepfarm.market._read.blocks.labels import QUOTE_SIDES, Label, is_day, parse_label
from sweepfarm.market._read.layouts import plain
from sweepfarm.market._read.table import Column, Table, is_datum
from sweepfarm.market._read.vol_tables.shape import Shape
from sweepfarm.market._report import listed

MARKET = ("spot", "forward", "points", "rate", "dividend")
_BESIDE = (*MARKET, "date", "underlying", "kind", "quote", "convention")
_TIME_UNIT = re.compile(r"(?i)(?:(?:trading|business)[ _])?(?:days|weeks|months|years)|\bdte\b")


@dataclass
class Melted:
    text: pd.DataFrame
    """The columns vol, time, point and side, and those of `_BESIDE` and term that are known."""
    table: Table
    """The same, for `Cells` to read, under the file's own headers."""
    words: str
    """What the file says of its smile's axis, and below of its times."""
    time_words: str

    def at(self, name: str) -> int:
        return int(self.text.columns.get_loc(name))


def melt(table: Table, shape: Shape, options: QuoteOptions) -> Melted:
    columns = {name: shape.fields[name] for name in _BESIDE if name in shape.fields}
    columns |= {n: at for n, at in (("time", shape.time), ("point", shape.point)) if at is not None}
    terms = [at for at, name in enumerate(table.headers) if field_of(name) in ("tenor", "expiry")]
    if term := [at for at in terms if at not in columns.values() and shape.time is not None]:
        columns["term"] = term[0]
    spare = [at for at in range(len(table.headers)) if at not in {*columns.values(), *shape.across}]
    loaded = table.load(range(len(table.headers)))
    cells = pd.DataFrame({at: _strings(column) for at, column in enumerate(loaded)}, dtype=object)
    for at in spare:
        values = set(map(plain, cells[at].dropna()))
        if values and values <= QUOTE_SIDES.keys():
            columns.setdefault("quote", at)
        elif field_of(table.headers[at]) == "convention":
            cells[columns["convention"]] = cells[columns["convention"]] + " " + cells[at]
    cells = _rows_of_figures(table, cells, list(shape.across))
    rows = pd.DataFrame({name: cells[at] for name, at in columns.items()}, index=cells.index)
    _note_unused(table, cells, [at for at in spare if at not in columns.values()])
    headers = {name: table.headers[at] for name, at in columns.items()}
    facts = facts_in(table.titles)
    untimed = "time" not in rows and not shape.times_across
    untimed &= not any(label.time for label in shape.across.values())
    if untimed and "date" in rows and not options.expiry and "expiry" not in facts:
        if options.date or facts.keys() & {"date", "day"}:  # So its dates are the expiries.
            rows, headers["time"] = rows.rename(columns={"date": "time"}), headers.pop("date")
    elif untimed and (expiry := options.expiry or facts.get("expiry")):
        rows["time"] = str(expiry)
    _add_facts(table, rows, facts, options)
    _fill_down(rows)
    beside = _take_side_rows(rows, cells, shape) if shape.times_across else {}
    ordinary = ~rows.index.isin([row for found in beside.values() for row in found.index])
    parts = []
    for at, label in shape.across.items():
        part = rows[ordinary].assign(vol=cells[at][ordinary], side=label.side)
        if shape.times_across or label.time:
            part["time"] = label.time or label.figure + "D" * (label.form == "d")
        if not (shape.times_across or shape.is_long):
            part["point"] = table.headers[at]
        for name, found in beside.items():
            values = found[at].groupby(_blocks(rows)[found.index]).last()
            if name == "time":
                part["term"] = part["time"]
            part[name] = _blocks(rows)[ordinary].map(values)
        parts.append(part)
    text = pd.concat(parts).sort_index(kind="stable")
    places = [table.place(row) for row in rows.index]
    places = list(pd.Series(places, index=rows.index)[text.index])
    text = text.reset_index(drop=True).astype(object)
    if "quote" in text:
        stated = text.pop("quote").map(lambda cell: QUOTE_SIDES.get(plain(str(cell)), ""))
        text["side"] = text["side"].where(text["side"] != "", stated)
    names = [headers.get(name) or name for name in text]

    def load(wanted: Sequence[int]) -> list[Column]:
        arrays = (pa.array(text.iloc[:, at], pa.string(), from_pandas=True) for at in wanted)
        return [Column.of(names[at], cells) for at, cells in zip(wanted, arrays, strict=True)]

    melted = Table(
        table.account, names, load, [], table.sample, table.titles, 1, table.separator, places
    )
    corner = [headers.get("point", ""), headers.get("time", "")]
    over = [one for at in shape.across for one in (table.headers[at], *table.labels[at])]
    stated = list(text["convention"].dropna().unique()) if "convention" in text else []
    words = " | ".join([*corner, *over, *stated, *map(_without_facts, table.titles)])
    # Over times in the headers, their unit may be named in the corner, above them or in a title.
    around = [*corner, *(one for at in shape.across for one in table.labels[at]), *table.titles]
    units = (found for text in around for found in _TIME_UNIT.findall(text))
    time_words = headers.get("time") or " ".join(dict.fromkeys(units))
    return Melted(text, melted, words, time_words)


def _strings(column: Column) -> list[str | None]:
    """Typed numbers as text that reads back exactly, whatever the file's decimal mark."""
    if pa.types.is_floating(column.values.type):
        numbers = column.values.cast(pa.string()).cast(pa.float64()).to_pylist()
        return [None if one is None or one != one else f"{one:.16e}" for one in numbers]
    return list(column.translate(str).to_pylist())


def _without_facts(title: str) -> str:
    """A line such as `forward: 4012` says nothing of the axis."""
    return re.sub(r"(?i)\b(spot|forward|fwd)\w*( price| rate)?\W*\d[\d.,]*", "", title)


def _rows_of_figures(table: Table, cells: pd.DataFrame, across: list[int]) -> pd.DataFrame:
    filled = cells.notna().sum(axis=1)
    lonely = cells[(filled == 1) & cells[across].isna().all(axis=1)]
    words = [row for row, cell in lonely.stack().dropna().items() if not is_datum(cell)]
    table.titles += [cells.at[row] for row in words]
    repeats = (cells[across] == [table.headers[at] for at in across]).all(axis=1)
    kept = cells[(filled > 0) & ~repeats].drop(index=[row for row, _ in words])
    if kept.empty:
        raise table.account.error("has a header but no rows.")
    return kept


def _note_unused(table: Table, cells: pd.DataFrame, spare: list[int]) -> None:
    used = [at for at in spare if cells[at].notna().any()]
    # A header with a figure in it was probably meant as a label.
    odd = [at for at in used if re.search(r"\d|^$", table.headers[at]) and at > 0]
    odd = [at for at in odd if field_of(table.headers[at]) not in TIME_FIELDS]
    if odd:
        count = int(cells[odd].notna().sum().sum())
        table.account.dropped["under an unknown label"] = count
        table.account.warnings.append(
            f"{count:,} cells were dropped: {listed(repr(table.headers[at]) for at in odd)} is no "
            "label such as 3M, 90%, 25D put or 25D RR."
        )
    if others := [repr(table.headers[at]) for at in used if at not in odd]:
        table.account.note(f"not used: {listed(others)}")


def _add_facts(
    table: Table, rows: pd.DataFrame, facts: dict[str, str], options: QuoteOptions
) -> None:
    if "date" not in facts and (day := facts.get("day") or facts.get("saved")):
        facts["date"] = day
    if options.date:
        facts.pop("date", None)
    for name in (*MARKET, "date", "underlying", "quote"):
        if name in facts and name not in rows and name not in (options.columns or {}):
            rows[name] = facts[name]
            table.account.note(f"the {name} is taken from the text around the table")


def _blocks(rows: pd.DataFrame) -> pd.Series:
    """Numbers each run of rows of one date and underlying."""
    keys = rows[[name for name in ("date", "underlying") if name in rows]].fillna("")
    return (keys != keys.shift()).any(axis=1).cumsum()


def _fill_down(rows: pd.DataFrame) -> None:
    """What is stated on a day's first row holds for the rest of it, but for a forward."""
    for name in ("date", "underlying", *(["time", "point"] if "quote" in rows else [])):
        if name in rows:
            rows[name] = rows[name].ffill()
    for name in ("spot", "rate", "dividend"):
        if name in rows:
            days = rows[name].groupby(_blocks(rows))
            rows[name] = days.ffill().where(days.ffill().notna(), days.bfill())


def _take_side_rows(
    rows: pd.DataFrame, cells: pd.DataFrame, shape: Shape
) -> dict[str, pd.DataFrame]:
    """Under times across, rows may give each one's forward, rate or date of expiry."""
    names = rows["point"].map(lambda cell: field_of(cell) if isinstance(cell, str) else None)
    found = {name: cells[names == name] for name in MARKET if (names == name).any()}
    first = cells[next(iter(shape.across))]
    unlabelled = rows["point"].map(lambda cell: not (parse_label(str(cell)) or Label()).form)
    dated = first.map(lambda cell: isinstance(cell, str) and is_day(cell)) & unlabelled
    if np.any(dated):
        found["time"] = cells[dated]
    return found
