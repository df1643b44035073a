"""One table of option quotes, in whatever layout, as the standard long table."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from sweepfarm._core import Flags, Floats
from sweepfarm.market._options import QuoteOptions, setting
from sweepfarm.market._read import units
from sweepfarm.market._read.chain_dates import ChainDates
from sweepfarm.market._read.fields import Cells, match_fields, underlying_name
from sweepfarm.market._read.layouts import QUOTE_FIELDS, SIDES, US_INDEX_ROOTS, plain
from sweepfarm.market._read.sides import header_forms, split_sides
from sweepfarm.market._read.symbols import SCHEMES, Contracts
from sweepfarm.market._read.table import Column, Table, is_datum
from sweepfarm.market._report import counted, listed

COLUMN_ORDER = (
    *("date", "expiry", "strike", "kind", "price", "bid", "ask", "volume", "open_interest", "tau"),
    *("spot", "rate", "dividend", "forward", "implied_vol", "time", "underlying", "series"),
    *("settlement", "style", "calendar"),
)
_OF_EACH_SIDE = ("bid", "ask", "price", "volume", "open_interest")
_NOT_OPTIONS = re.compile(r"xx|f|fut.*|perp.*|share|stock|stk|index|equity|underlying|other|spot")
_SETTLEMENTS = {
    **dict.fromkeys(("am", "morning"), "morning"),
    **dict.fromkeys(("pm", "evening"), "evening"),
}
_TITLE_SPOT = re.compile(
    r"(?i)(?:\b(?:last|spot|underlying)(?: price| value)?\s*[:=|]|^\W?[A-Z]+ \(.*\) \|)"
    r"[\s|]*(\d[\d.,]*)\s*(?:$|\|)"
)


def _find_fields(table: Table, options: QuoteOptions) -> dict[str, list[int]]:
    found = match_fields(table, QUOTE_FIELDS, options, header_forms(table))
    by_hand = {name for name, header in (options.columns or {}).items() if header}
    if "contract" not in found and "contract" not in (options.columns or {}):
        for index, cell in enumerate(next((row for row in table.sample if any(row)), ())):
            if index < len(table.headers) and any(re.search(s.pattern, cell) for s in SCHEMES):
                found.setdefault("contract", []).append(index)
    quoted = {"price", "bid", "implied_vol"} & found.keys()
    if not quoted and "volume" in found and plain(table.headers[found["volume"][0]]) == "vol":
        found["implied_vol"] = found.pop("volume")
    superseded = set()
    if "implied_vol" in by_hand or "price" in by_hand:
        superseded |= {"bid", "ask", "price"}
    elif "price" in found and not {"bid", "ask"} <= found.keys():
        superseded |= {"bid", "ask"}
    if by_hand & {"days", "tau"}:
        superseded |= {"expiry", "days", "tau"}
    elif "expiry" in found:
        exact = "tau" in found and table.headers[found["tau"][0]] == "tau"
        superseded |= {"days"} if exact else {"days", "tau"}
    if "spot" in found:
        superseded |= {"underlying_bid", "underlying_ask"}
    if "date" in found:
        superseded.add("last_trade")
    superseded |= {name for name in ("spot", "rate", "dividend") if vars(options)[name] is not None}
    return {name: at for name, at in found.items() if name not in superseded - by_hand}


def read_chain(table: Table, options: QuoteOptions) -> pa.Table:
    return _Chain(table, options).read()


class _Chain:
    def __init__(self, table: Table, options: QuoteOptions) -> None:
        self.table, self.options, self.account = table, options, table.account
        found = _find_fields(table, options)
        if not {"strike", "contract"} & found.keys():
            raise self._no_column("strike")
        if not ({"price", "implied_vol"} & found.keys() or {"bid", "ask"} <= found.keys()):
            raise self._no_column("price", "price, bid and ask, or implied volatility")
        # Vendors' volatilities are slow to load, and unwanted beside prices.
        spare = found.pop("implied_vol", None) if {"price", "bid"} & found.keys() else None
        self.truths = {h: i for i, h in enumerate(table.headers) if h.startswith("true_")}
        wanted = [index for indices in found.values() for index in indices]
        self.cells = cells = Cells(table, [*wanted, *self.truths.values()], options)
        priced = [index for name in ("price", "bid") for index in found.get(name, ())]
        if spare and not any(cells.columns[index].present().any() for index in priced):
            cells.also_load(spare)
            found["implied_vol"] = spare
        self.contracts = {
            index: contracts
            for index in found.pop("contract", ())
            if (contracts := Contracts.find(cells.columns[index]))
        }
        if self.contracts:
            found = {n: at for n, at in found.items() if at[0] not in self.contracts}
            found["contract"] = list(self.contracts)
        elif "strike" not in found:
            raise self._no_column("strike")
        if "kind" in found and not self._names_kinds(found["kind"][0]):
            del found["kind"]
        if "underlying" in found and self._holds_spot(cells.columns[found["underlying"][0]]):
            spot = found.pop("underlying")
            found = found if options.spot is not None else {"spot": spot, **found}
        strike = None
        if "strike" in found:
            strike = cells.parse_numbers(cells.columns[found["strike"][0]])
        self.sides = split_sides(cells, found, strike)
        self.shared = next(iter(self.sides.values()))
        self.contract = self.contracts.get(self.shared.get("contract", -1))
        if self.contract is not None:
            cells.use("contract", self.shared["contract"])

    def _holds_spot(self, column: Column) -> bool:
        """Whether a column called `underlying` holds its price, and not its name."""
        if plain(column.header) != "underlying" or "underlying" in (self.options.columns or {}):
            return False
        names = column.as_text().values.drop_null()[:20].to_pylist()
        return all(map(is_datum, names)) and not all(name.isdigit() for name in names)

    def _no_column(self, name: str, what: str | None = None) -> Exception:
        return self.account.error(
            f"is not a table of option quotes, or names its columns in an unknown way: it has no "
            f"{what or name} among {listed(map(repr, self.table.headers), 12)}. "
            f"Name the column with {setting(f'columns.{name}', 'HEADER')}."
        )

    def read(self) -> pa.Table:
        kinds = {side: self._kinds(side, fields) for side, fields in self.sides.items()}
        labels = self._labels()
        strike = self._strikes()
        times, tau = ChainDates(self.cells, self.shared, self.contract, self.options).read()
        common = {**times, **tau, "strike": strike, **self._market(), **labels}
        for name, index in self.truths.items():
            common[name] = self.cells.parse_numbers(self.cells.columns[index])
        parts = [
            {**common, "kind": kinds[side], **self._prices(fields)}
            for side, fields in self.sides.items()
        ]
        if len(parts) == 2:
            self._note_both_sides()
        if "bid" in self.shared and "price" not in (self.options.columns or {}):
            last = self.account.columns.get("price")
            self.account.columns["price"] = "middle of bid and ask" + (
                f", else {last}" if last else ""
            )
        sieve = self.cells.sieve
        self.cells.require("date", np.isnat(times["date"]))
        self.cells.require("expiry", np.isnat(times["expiry"]))
        self.cells.require("strike", ~(strike > 0))
        if not sieve.kept.any():
            raise self.account.error(f"has no option quotes: {counted(sieve.dropped)}.")
        tables = [pa.table(part) for part in parts]
        if not sieve.kept.all():
            tables = [table.filter(sieve.kept) for table in tables]
        quotes = pa.concat_tables(tables, promote_options="default")
        symbols = self.contract if len(self.sides) == 1 else None
        quotes = units.in_plain_units(quotes, self.cells, symbols, self.options.spot)
        # A row of a side-by-side chain is two quotes.
        for counts in (sieve.dropped, self.account.dropped):
            counts.update({reason: count * len(parts) for reason, count in counts.items()})
        self.account.close(sieve, quotes["date"].to_numpy())
        self._check_live(quotes)
        return quotes

    def _note_both_sides(self) -> None:
        calls, puts, headers = self.sides["call"], self.sides["put"], self.table.headers
        for name in self.account.columns.keys() & calls.keys() & puts.keys():
            call, put = calls[name], puts[name]
            if call != put:
                self.account.columns[name] = (
                    f"calls: {headers[call]} ({call + 1}), puts: {headers[put]} ({put + 1})"
                )

    def _text(self, name: str, meaning: Callable[[str], str | None]) -> "pa.Array | None":
        """A column of labels, if the file has it and it means anything."""
        if name not in self.shared:
            return None
        cells = self.cells.columns[self.shared[name]].translate(meaning)
        if cells.null_count == len(cells):
            return None
        self.cells.use(name, self.shared[name])
        return cells

    def _labels(self) -> dict[str, pa.Array]:
        """The underlying, and what tells one series of options from another."""
        columns, shared = self.cells.columns, self.shared
        roots = self.contract.roots() if self.contract else None
        if "series" in shared:
            roots = self.cells.use("series", shared["series"])
        elif roots is None and "underlying" in shared:
            named = columns[shared["underlying"]].as_text()
            if any(US_INDEX_ROOTS.get(n, (n,))[0] != n for n in named.values.to_pylist()):
                roots = named
        # A vendor's number for the underlying says less than the root does.
        at = shared.get("underlying")
        numbered = self.contract and at is not None and columns[at].cell(0).isdigit()
        underlying = None if numbered else self._text("underlying", underlying_name)
        if underlying is None and roots is not None:
            underlying = roots.translate(underlying_name)
        if underlying is not None:
            self.cells.choose_underlying(underlying)
        name = self.account.underlying
        if name is None and self.options.underlying is not None:
            name = underlying_name(self.options.underlying)
        flagged = "settlement" in shared and plain(columns[shared["settlement"]].header)[:2] == "am"
        meanings = {"1": "morning", "0": "evening"} if flagged else _SETTLEMENTS
        settlement = self._text("settlement", lambda cell: meanings.get(plain(cell)))
        if settlement is None and roots is not None and name in US_INDEX_ROOTS:
            settlement = roots.translate(lambda root: US_INDEX_ROOTS.get(root, (0, None))[1])
        style = self._text("style", lambda c: {"a": "american", "e": "european"}.get(c[0].lower()))
        in_us = name in US_INDEX_ROOTS or bool(self.contract and self.contract.scheme.listed_in_us)
        if style is None and in_us and name not in US_INDEX_ROOTS:
            style = self._constant("american")
        calendar = self._text("calendar", str)
        if calendar is None:
            calendar = self._constant("XNYS" if in_us else self.table.layout.calendar)
        labels = {
            "underlying": self._constant(name),
            "series": None if roots is None else roots.translate(str.upper),
            "settlement": settlement,
            "style": style,
            "calendar": calendar,
        }
        return {key: cells for key, cells in labels.items() if cells is not None}

    def _constant(self, text: str | None) -> "pa.Array | None":
        return None if text is None else pa.repeat(text, self.cells.rows)

    def _kind_of(self, index: int) -> Callable[[str], str | None]:
        header = plain(self.cells.columns[index].header)
        codes = {"v": "put"}
        if header == "iscall":
            codes = {"1": "call", "true": "call", "0": "put", "false": "put"}
        elif set(self.cells.columns[index].as_text().values.to_pylist()) == {"1", "-1"}:
            codes = {"1": "call", "-1": "put"}
        return lambda cell: codes.get(cell.lower()) or SIDES.get(plain(cell).removesuffix("option"))

    def _names_kinds(self, index: int) -> bool:
        """Whether a column called `type` or the like is about calls and puts at all."""
        kind_of = self._kind_of(index)
        cells = self.cells.columns[index].as_text().values.drop_null().to_pylist()
        return "kind" in (self.options.columns or {}) or any(map(kind_of, cells))

    def _kinds(self, side: str | None, fields: dict[str, int]) -> pa.Array:
        sieve = self.cells.sieve
        if "kind" in fields:
            column = self.cells.use("kind", fields["kind"])
            kinds = column.translate(self._kind_of(fields["kind"]))
            if kinds.null_count:
                other = column.translate(lambda c: c if _NOT_OPTIONS.fullmatch(plain(c)) else None)
                sieve.drop("not an option", _valid(other) | (~_valid(kinds) & self._no_strike()))
                self.cells.refuse("kind", column, ~_valid(kinds), "call or put")
                self.cells.require("kind", ~_valid(kinds))
            return kinds
        if side is None and self.contract is not None:
            kinds = self.contract.kinds()
            sieve.drop("not an option", ~_valid(kinds))
            return kinds
        if side or self.options.kind:
            return self._constant(side or self.options.kind)
        if "implied_vol" in fields:
            return pa.nulls(self.cells.rows, pa.string())
        raise self.account.error(
            f"does not say which rows are calls and which are puts. Give {setting('kind', 'call')} "
            f"if all are of one kind, or {setting('columns.kind', 'HEADER')}."
        )

    def _no_strike(self) -> Flags:
        if "strike" in self.shared:
            return ~(self.cells.parse_numbers(self.cells.columns[self.shared["strike"]]) > 0)
        return ~(self._strikes() > 0)

    def _strikes(self) -> Floats:
        if self.contract is not None and "strike" not in self.shared:
            return self.contract.strikes()
        return self.cells.numbers("strike", self.shared["strike"])

    def _market(self) -> dict[str, Floats]:
        """The spot, forward, rate and dividend yield, as far as the file has them."""
        cells, shared = self.cells, self.shared
        names: list[str] = [name for name in ("spot", "forward") if name in shared]
        market = {name: cells.numbers(name, shared[name]) for name in names}
        if sides := [n for n in ("underlying_bid", "underlying_ask") if n in shared]:
            quoted = np.array([cells.numbers(name, shared[name]) for name in sides])
            market["spot"] = np.where(quoted.min(axis=0) > 0, quoted.mean(axis=0), np.nan)
        if "spot" not in market and self.options.spot is None:
            for title in self.table.titles:
                if found := _TITLE_SPOT.search(title):
                    spot = cells.parse_numbers(Column.of("title", pa.array([found[1]])))[0]
                    market["spot"] = np.full(cells.rows, spot)
                    self.account.note("the spot is taken from the text around the table")
                    break
        market = {name: np.where(values > 0, values, np.nan) for name, values in market.items()}
        if self.table.layout.spot_is_forward and "spot" in market:
            market["forward"] = market["spot"]
        for name in ("rate", "dividend"):
            if name in shared:
                beside = self.account.units.get("rate") == "percent"
                market[name] = units.fractions(cells, name, shared[name], beside_percent=beside)
        unsure = "rate" in shared and not self.options.unit("rate")
        if unsure and self.account.units.get("dividend") == "percent":
            market["rate"] = units.fractions(cells, "rate", shared["rate"], beside_percent=True)
        return market

    def _prices(self, fields: dict[str, int]) -> dict[str, Floats]:
        cells = self.cells
        live = "bid" in fields and "ask" in fields
        vital = {"bid", "ask"} if live else {"bid", "ask", "price"}
        names = [name for name in _OF_EACH_SIDE if name in fields]
        prices = {name: cells.numbers(name, fields[name], vital=name in vital) for name in names}
        last = prices.setdefault("price", np.full(cells.rows, np.nan))
        if live and "price" not in (self.options.columns or {}):
            mid = (prices["bid"] + prices["ask"]) / 2
            prices["price"] = np.where(np.isnan(mid), last, mid)
        if "implied_vol" in fields:
            prices["implied_vol"] = units.fractions(cells, "implied_vol", fields["implied_vol"])
        return prices

    def _check_live(self, quotes: pa.Table) -> None:
        if "bid" not in quotes.column_names:
            return
        bid = quotes["bid"].to_numpy()
        live = int(np.count_nonzero(bid > 0))
        if live < 0.2 * len(bid) and np.isfinite(bid).any():
            last = "price" in self.shared and header_forms(self.table)[self.shared["price"]][0]
            remedy = f", or use last prices with {setting('columns.price', last)}" if last else ""
            self.account.warnings.append(
                f"almost no live quotes: {live:,} of {len(bid):,} have a bid. It was probably "
                f"taken after hours. Download it while the market is open{remedy}."
            )


def _valid(cells: pa.Array) -> Flags:
    return np.asarray(cells.is_valid())
