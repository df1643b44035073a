"""Chains with calls and puts side by side: which columns belong to which."""

import re

import numpy as np

from sweepfarm._core import Floats
from sweepfarm.market._options import setting
from sweepfarm.market._read.fields import Cells
from sweepfarm.market._read.layouts import (
    QUOTE_FIELDS,
    SIDE_HEADERS,
    SIDES,
    name_forms,
    plain,
    split_side,
)
from sweepfarm.market._read.table import Table

_PRICES = ("bid", "ask", "price", "implied_vol", "bid_vol", "ask_vol")


def holds_options(table: Table) -> bool:
    names = {form for header in table.headers for form in name_forms(header)}
    marks = {*QUOTE_FIELDS["strike"], "calls", "optionsymbol", "contractsymbol"} - {"k"}
    sides = {sided[0] for sided in map(split_side, table.headers) if sided}
    return "strike" in table.layout.columns or bool(names & marks) or len(sides) == 2


def _is_side(table: Table, header: str) -> bool:
    lettered = header in ("C", "P") and {"C", "P"} <= set(table.headers)
    return lettered or plain(header) in SIDE_HEADERS


def header_forms(table: Table) -> list[tuple[str, ...]]:
    """Each header's spellings, without its side and the `.1` that pandas adds to a repeat."""
    forms: list[tuple[str, ...]] = []
    for header in table.headers:
        if _is_side(table, header):  # Such a column holds symbols or prices.
            forms.append(("contract", "cotizacion", plain(header)))
        elif sided := split_side(header):
            forms.append((sided[1], plain(header)))
        else:
            forms.append(name_forms(re.sub(r"(?<=\D)\.1$", "", header)))
    return forms


def stated_side(table: Table, index: int) -> str | None:
    header = table.headers[index]
    if _is_side(table, header):
        return SIDES[plain(header)]
    if sided := split_side(header):
        return sided[0]
    labels = map(plain, table.labels[index])
    return next((SIDES[label] for label in labels if label in SIDE_HEADERS), None)


def split_sides(
    cells: Cells, found: dict[str, list[int]], strike: Floats | None
) -> dict[str | None, dict[str, int]]:
    """The column of each field for calls and for puts, or under None for a long table."""
    table = cells.table
    quoted = [found[name] for name in _PRICES if name in found]
    if "kind" in found or all(len(indices) != 2 for indices in quoted):
        for name, indices in found.items():
            _refuse_rivals(cells, name, indices)
        side = None if "kind" in found else stated_side(table, quoted[0][0])
        return {side: {name: indices[0] for name, indices in found.items()}}
    sides: dict[str | None, dict[str, int]] = {"call": {}, "put": {}}
    by_position = None
    for name, indices in found.items():
        stated = [stated_side(table, index) for index in indices]
        if len(indices) != 2:
            _refuse_rivals(cells, name, indices)
            own = stated[0] if split_side(table.headers[indices[0]]) else None
            for side in [own] if own else sides:
                sides[side][name] = indices[0]
            continue
        if set(stated) != {"call", "put"}:
            by_position = by_position or _side_order(cells, found, strike)
            stated = list(by_position)
        for side, index in zip(stated, indices, strict=True):
            sides[side][name] = index
    return sides


def on_each_side(
    table: Table, sides: dict[str | None, dict[str, int]], indices: list[int]
) -> dict[str | None, int]:
    """Which of a witness's columns speaks for each side, as far as that is plain."""
    if len(indices) == 1:
        own = stated_side(table, indices[0]) if split_side(table.headers[indices[0]]) else None
        return {side: indices[0] for side in sides if own is None or side == own}
    if len(indices) != 2 or len(sides) != 2:
        return {}
    stated = [stated_side(table, index) for index in indices]
    if set(stated) != sides.keys():
        name = next(n for n in _PRICES if len({one.get(n) for one in sides.values()}) == 2)
        stated = sorted(sides, key=lambda side: sides[side].get(name, -1))
    return dict(zip(stated, indices, strict=True))


def _refuse_rivals(cells: Cells, name: str, indices: list[int]) -> None:
    first, *others = (cells.columns[index] for index in indices)
    for other in others:
        if not first.translate(str).equals(other.translate(str)):
            raise cells.account.error(
                f"columns {indices[0] + 1} and {indices[1] + 1} ({first.header!r}, "
                f"{other.header!r}) could both be the {name}. "
                f"Choose with {setting(f'columns.{name}', str(indices[0] + 1))}."
            )


def _side_order(cells: Cells, found: dict[str, list[int]], strike: Floats | None) -> list[str]:
    """Which side is on the left. Calls fall in price as the strike rises, and puts rise."""
    pair = next((found[n] for n in ("ask", "price") if len(found.get(n, ())) == 2), None)
    if pair is not None and strike is not None:
        left, right = (cells.parse_numbers(cells.columns[index]) for index in pair)
        moves = np.sign(np.diff(left - right) * np.diff(strike))
        moves = moves[np.isfinite(moves) & (moves != 0)]
        if len(moves) > 1 and abs(moves.mean()) > 0.5:
            return ["call", "put"] if moves.mean() < 0 else ["put", "call"]
    for text in (" ".join(cells.table.headers), *reversed(cells.table.titles)):
        words = list(dict.fromkeys(re.findall(r"\b(call|put)s?\b", text.lower())))
        if len(words) == 2:
            return words
    raise cells.account.error(
        "has two sets of prices, and nothing shows which are the calls. "
        "Name the columns call_bid, put_bid and so on."
    )
