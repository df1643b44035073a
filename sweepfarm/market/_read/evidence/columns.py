"""Which column of a chain holds each field, and which others can bear witness."""

import re
from dataclasses import dataclass, replace

import numpy as np

from sweepfarm._core import InputError
from sweepfarm.market._checks import READING_DOUBTS
from sweepfarm.market._options import QuoteOptions, setting
from sweepfarm.market._read.evidence import words
from sweepfarm.market._read.fields import Cells, match_fields
from sweepfarm.market._read.layouts import QUOTE_FIELDS, name_forms, plain
from sweepfarm.market._read.sides import header_forms, holds_options
from sweepfarm.market._read.symbols import Contracts, is_symbol
from sweepfarm.market._read.table import Column, Table, is_datum
from sweepfarm.market._report import listed

Found = dict[str, list[int]]
_VOLS = ("implied_vol", "bid_vol", "ask_vol")
_LIVES = ("expiry", "days", "tau")


@dataclass
class Columns:
    cells: Cells
    fields: Found
    """The columns that are read."""
    witnesses: Found
    """Those that are only compared with them."""
    contracts: dict[int, Contracts]
    carried: dict[str, int]
    """The project's own columns, which pass through by name."""
    guessed: Found
    """Fields and witnesses that were understood from their words."""


def looks_like_chain(table: Table, options: QuoteOptions) -> bool:
    """Whether the headers and the first row are those of option quotes."""
    mapped = {name for name, header in (options.columns or {}).items() if header}
    if holds_options(table) or mapped & {"strike", "contract", "expiry", "kind"}:
        return True
    found = _listed(table, QuoteOptions())
    guesses = words.candidates(table, ["strike"], ())
    # A lone `K`, or a word such as `strike`, needs a second mark of an option beside it.
    marks = found.keys() & {*_LIVES, "kind"}
    return bool(_symbol_columns(table)) or len(marks) + bool("strike" in found or guesses) > 1


def find_columns(table: Table, options: QuoteOptions) -> Columns:
    named = options.columns or {}
    by_hand = {name for name, header in named.items() if header}
    found = _listed(table, options)
    taken = {index for indices in found.values() for index in indices}
    guesses = words.candidates(table, _lacking(found, options), taken)
    _require(table, found | guesses)
    fields, witnesses = _roles(table, found, options)
    if "contract" in fields and "delta" in witnesses:
        # The symbol and the slope are two witnesses of the kind already, and deltas load slowly.
        del witnesses["delta"]
    carried = {
        header: index
        for index, header in enumerate(table.headers)
        if header.startswith("true_") or header == READING_DOUBTS
    }
    stamps = [
        index
        for index, header in enumerate(table.headers)
        if index not in taken and plain(header) in QUOTE_FIELDS["date"]
    ]
    vital = {name: at for name, at in guesses.items() if name in ("strike", "price", "bid")}
    cells = Cells(
        table,
        [*_indices(fields), *_indices(vital), *carried.values()],
        options,
        [*_indices(witnesses), *_indices(guesses), *stamps[:1]],
    )
    dates = {at for name in {"date", "expiry"} - by_hand for at in fields.get(name, ())}
    if empty := {at for at in dates if table.headers[at] and not cells.columns[at].present().any()}:
        # An empty column must not hide another that has the dates, nor the options for them.
        headers = ["" if at in empty else header for at, header in enumerate(table.headers)]
        return find_columns(replace(table, headers=headers), options)
    guessed = words.borne_out(cells, found, guesses) if guesses else {}
    if guessed:
        fields, witnesses = _roles(table, found | guessed, options)
    witnesses = {name: at for name, at in witnesses.items() if at[0] in cells.columns}
    if stamps:
        witnesses["stamp"] = stamps[:1]
    for name in fields.keys() & {"spot", "rate", "dividend"} - by_hand:
        column = cells.columns[fields[name][0]]
        # A lone letter, such as `s` for a status, names a field only if it holds numbers.
        lettered = len(column.header) == 1 and column.present().any()
        if lettered and np.isnan(cells.witness(fields[name][0])).all():
            del fields[name]
    _choose_quotes(cells, fields, witnesses, by_hand)
    contracts = {
        index: contracts
        for index in fields.pop("contract", ())
        if (contracts := Contracts.find(cells.columns[index]))
    }
    if contracts:
        fields = {name: at for name, at in fields.items() if at[0] not in contracts}
        fields["contract"] = list(contracts)
    _require(table, fields)
    if "underlying" in fields and "underlying" not in by_hand:
        column = cells.columns[fields["underlying"][0]]
        if _holds_spot(column):
            spot = fields.pop("underlying")
            fields = fields if options.spot is not None else {"spot": spot, **fields}
        elif "contract" in named and Contracts.find(column):
            del fields["underlying"]
    for name, indices in guessed.items():
        if name in fields:
            words.tell(cells, name, indices[0])
    return Columns(cells, fields, witnesses, contracts, carried, guessed)


def _indices(found: Found) -> list[int]:
    return [index for indices in found.values() for index in indices]


def _symbol_columns(table: Table) -> list[int]:
    first = next((row for row in table.sample if any(row)), ())
    return [index for index, cell in enumerate(first[: len(table.headers)]) if is_symbol(cell)]


def _listed(table: Table, options: QuoteOptions) -> Found:
    found = match_fields(table, QUOTE_FIELDS, options, header_forms(table))
    named = options.columns or {}
    if "contract" not in found and "contract" not in named and (at := _symbol_columns(table)):
        found["contract"] = at
    quoted = {"price", "bid", "implied_vol"} & found.keys()
    if not quoted and "volume" in found and plain(table.headers[found["volume"][0]]) == "vol":
        found["implied_vol"] = found.pop("volume")
    # Where `settlement` is the only figure that could be a price, its values decide.
    bare = "settlement" in found and "settlement" in name_forms(
        table.headers[found["settlement"][0]]
    )
    if bare and "settlement" not in named and not {"price", "bid"} & found.keys():
        at = found["settlement"]
        cells = [row[at[0]] for row in table.sample if at[0] < len(row) and row[at[0]]]
        if not any(re.fullmatch(r"(?i)\W*([ap]m|morning|evening)\W*", cell) for cell in cells):
            del found["settlement"]
    return found


def _lacking(found: Found, options: QuoteOptions) -> set[str]:
    """The fields that are worth looking for among headers that nobody listed."""
    lacking = QUOTE_FIELDS.keys() - found.keys() - (options.columns or {}).keys()
    lacking -= {n for n in ("date", "spot", "rate", "dividend") if vars(options)[n] is not None}
    if {"bid", "ask"} <= found.keys():
        lacking.discard("price")
    if "underlying_bid" in found:
        lacking.discard("spot")
    if found.keys() & {"days", "tau"}:
        lacking -= {"days", "tau"}
    return lacking


def _roles(table: Table, found: Found, options: QuoteOptions) -> tuple[Found, Found]:
    """The fields that are read, and those that give way to them but remain as witnesses."""
    by_hand = {name for name, header in (options.columns or {}).items() if header}
    unused, watching = set[str](), {"delta", "last_trade"}
    if by_hand & {*_VOLS, "price"}:
        unused |= {"bid", "ask", "price"}
    elif "price" in found and not {"bid", "ask"} <= found.keys():
        unused |= {"bid", "ask"}
    if by_hand & {"days", "tau"}:
        watching |= set(_LIVES) - by_hand
    elif "expiry" in found:
        watching |= {"days", "tau"}
    if "spot" in found:
        unused |= {"underlying_bid", "underlying_ask"}
    unused |= {name for name in ("spot", "rate", "dividend") if vars(options)[name] is not None}
    used = {name: at for name, at in found.items() if name not in unused - by_hand}
    if {"price", "bid"} & used.keys():
        watching.add("implied_vol")
        used = {name: at for name, at in used.items() if name not in _VOLS[1:]}
    return (
        {name: at for name, at in used.items() if name not in watching},
        {name: at for name, at in used.items() if name in watching},
    )


def _choose_quotes(cells: Cells, fields: Found, witnesses: Found, by_hand: set[str]) -> None:
    """Volatilities are the quotes if the columns of prices are empty."""
    table = cells.table
    priced = [index for name in ("price", "bid") for index in fields.get(name, ())]
    if "implied_vol" in witnesses and not any(cells.columns[at].present().any() for at in priced):
        fields["implied_vol"] = witnesses.pop("implied_vol")
    own = {n: [table.headers.index(n)] for n in _VOLS[1:] if n in table.headers}
    if len(own) == 2 and "implied_vol" in fields and "bid_vol" not in fields:
        cells.also_load(_indices(own))
        fields |= own
    paired = {"bid_vol", "ask_vol"} <= fields.keys()
    if paired and "bid_vol" not in by_hand:
        # `Bid Vol` may be the size of the bid.
        sizes = cells.witness(fields["bid_vol"][0])
        whole = not (sizes % 1 > 0).any() and (sizes > 0).any()
        is_size = bool(whole) and "iv" not in plain(table.headers[fields["bid_vol"][0]])
        paired = not is_size and ("implied_vol" not in fields or len(own) == 2)
    if not paired:
        fields.pop("bid_vol", None)
        fields.pop("ask_vol", None)


def _holds_spot(column: Column) -> bool:
    """Whether a column called `underlying` holds its price, and not its name."""
    if plain(column.header) not in ("underlying", "basiswert", "sousjacent", "标的"):
        return False
    names = column.as_text().values.drop_null()[:20].to_pylist()
    return all(map(is_datum, names)) and not all(name.isdigit() for name in names)


def _require(table: Table, found: Found) -> None:
    if not {"strike", "contract"} & found.keys():
        raise _no_column(table, "strike", "strike")
    quotes = ({"price"}, {"implied_vol"}, {"bid", "ask"}, {"bid_vol", "ask_vol"})
    if not any(names <= found.keys() for names in quotes):
        raise _no_column(table, "price", "price, bid and ask, or implied volatility")


def _no_column(table: Table, name: str, what: str) -> InputError:
    return table.account.error(
        f"is not a table of option quotes, or names its columns in an unknown way: it has no "
        f"{what} among {listed(map(repr, table.headers), 12)}. "
        f"Name the column with {setting(f'columns.{name}', 'HEADER')}."
    )
