"""One table of option quotes, in whatever layout, as the standard long table."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sweepfarm._core import Flags, Floats
from sweepfarm.market._checks import READING_DOUBTS, STATED_VOL, STYLE_FROM, with_doubt
from sweepfarm.market._options import QuoteOptions, setting
from sweepfarm.market._read import units
from sweepfarm.market._read.blocks.facts import facts_in
from sweepfarm.market._read.chain_dates import ChainDates
from sweepfarm.market._read.evidence import kinds, words
from sweepfarm.market._read.evidence.columns import find_columns
from sweepfarm.market._read.evidence.premiums import are_volatilities
from sweepfarm.market._read.evidence.quote_date import check_one_snapshot
from sweepfarm.market._read.evidence.smiles import Smiles, with_column
from sweepfarm.market._read.evidence.strikes import settle_bids, settle_strikes
from sweepfarm.market._read.fields import underlying_name
from sweepfarm.market._read.layouts import US_INDEX_ROOTS, plain
from sweepfarm.market._read.sides import header_forms, on_each_side, split_sides
from sweepfarm.market._read.styles import STYLES, suggested_style
from sweepfarm.market._read.symbols import SIGNS, Contracts, Signs
from sweepfarm.market._read.table import Column, Scalar, Table
from sweepfarm.market._report import counted

COLUMN_ORDER = (
    *("date", "expiry", "strike", "kind", "price", "bid", "ask", "volume", "open_interest", "tau"),
    *("spot", "rate", "dividend", "forward", "implied_vol", "bid_vol", "ask_vol", "time"),
    *("underlying", "series", "settlement", "style", "calendar"),
)
_OF_EACH_SIDE = ("bid", "ask", "price", "volume", "open_interest")
_VOL_QUOTES = ("bid_vol", "ask_vol")
_NAMES = pa.array(["put", None, "call", None, None])
"""By sign, and then for unknown codes."""
_SETTLEMENTS = {
    **dict.fromkeys(("am", "morning"), "morning"),
    **dict.fromkeys(("pm", "evening"), "evening"),
}


def read_chain(table: Table, options: QuoteOptions) -> pa.Table:
    return _Chain(table, options).read()


class _Chain:
    def __init__(self, table: Table, options: QuoteOptions) -> None:
        self.table, self.options, self.account = table, options, table.account
        self.dropped_before = set(self.account.dropped)
        self.columns = columns = find_columns(table, options)
        self.cells = cells = columns.cells
        self.by_hand = {name for name, header in (options.columns or {}).items() if header}
        found = columns.fields
        self.codes: list[str] = []
        """Those in the column of kinds whose meaning the prices must show."""
        if "kind" in found and not self._names_kinds(found):
            del found["kind"]
        strike = None
        if "strike" in found:
            strike = cells.parse_numbers(cells.columns[found["strike"][0]])
        self.sides = split_sides(cells, found, strike)
        self.shared = next(iter(self.sides.values()))
        self.contract = columns.contracts.get(self.shared.get("contract", -1))
        if self.contract is not None:
            cells.use("contract", self.shared["contract"])

    def read(self) -> pa.Table:
        cells, sieve = self.cells, self.cells.sieve
        signs = {side: self._signs(side, fields) for side, fields in self.sides.items()}
        labels = self._labels()
        strike = self._strikes()
        times, tau = ChainDates(self.columns, self.shared, self.contract, self.options).read()
        common = {**times, **tau, "strike": strike, **self._market(), **labels}
        for name, index in self.columns.carried.items():
            column = cells.columns[index]
            is_text = name == READING_DOUBTS
            common[name] = column.translate(str) if is_text else cells.parse_numbers(column)
        stated = self._stated_vols()
        parts = [
            {**common, "kind": _NAMES.take(signs[side] + 1), **self._prices(fields)}
            | ({STATED_VOL: stated[side]} if side in stated else {})
            for side, fields in self.sides.items()
        ]
        if len(parts) == 2:
            self._note_both_sides()
        cells.require("date", np.isnat(times["date"]))
        cells.require("expiry", np.isnat(times["expiry"]))
        cells.require("strike", ~(strike > 0))
        if not sieve.kept.any():
            raise self.account.error(f"has no option quotes: {counted(sieve.dropped)}.")
        self.kept = sieve.kept.copy()
        tables = [pa.table(part) for part in parts]
        if not self.kept.all():
            tables = [table.filter(self.kept) for table in tables]
        quotes = pa.concat_tables(tables, promote_options="default")
        for doubt, rows in cells.doubts:
            quotes = with_doubt(quotes, doubt, self._long(dict.fromkeys(self.sides, rows)))
        # A row of a side-by-side chain is two quotes.
        for counts in (sieve.dropped, self.account.dropped):
            for reason in counts.keys() - self.dropped_before:
                counts[reason] *= len(parts)
        quotes = self._checked(quotes, Smiles.of(quotes, self._long(signs)))
        self.account.close(sieve, quotes["date"].to_numpy())
        self._check_live(quotes)
        return quotes

    def _long(self, per_side: Mapping[str | None, NDArray[Scalar]]) -> NDArray[Scalar]:
        """From the file's rows to those of the long table."""
        return np.concatenate([per_side[side][self.kept] for side in self.sides])

    def _witness(self, name: str) -> Floats | None:
        at = on_each_side(self.table, self.sides, self.columns.witnesses.get(name, []))
        if at.keys() != self.sides.keys() or len(set(at.values())) < len(at):
            return None
        return self._long({side: self.cells.witness(index) for side, index in at.items()})

    def _symbols(self, part: Callable[[Contracts], NDArray[Scalar]]) -> NDArray[Scalar] | None:
        """A part of each quote's symbol, if every side has its own."""
        at = {side: fields.get("contract") for side, fields in self.sides.items()}
        contracts = self.columns.contracts
        if len(set(at.values()) & contracts.keys()) < len(at):
            return None
        return self._long({side: part(contracts[index or 0]) for side, index in at.items()})

    def _checked(self, quotes: pa.Table, smiles: Smiles) -> pa.Table:
        """Compare all that the quotes say twice, and settle their units."""
        account, options, shared = self.account, self.options, self.shared
        if "date" in account.columns and "date" not in self.by_hand:
            source = f"column {account.columns['date']!r}"
            quotes = check_one_snapshot(quotes, smiles, account, source)
        for names in (("bid", "ask"), _VOL_QUOTES):
            if set(names) <= set(quotes.column_names):
                given = not self.by_hand.isdisjoint(names)
                quotes = settle_bids(quotes, smiles, names, account, given)
        priced = "implied_vol" not in quotes.column_names
        if priced:
            last = None
            if "bid" in shared and all("price" in fields for fields in self.sides.values()):
                last = self._long(
                    {s: self.cells.witness(f["price"]) for s, f in self.sides.items()}
                )
            quotes, in_vol = are_volatilities(quotes, smiles, last, account, options)
            quotes, priced = (self._as_volatilities(quotes), False) if in_vol else (quotes, True)
        if priced:
            quotes, smiles = self._settle_kinds(quotes, smiles)
            if "bid" in shared and "price" not in self.by_hand:
                instead = account.columns.get("price")
                account.columns["price"] = "middle of bid and ask" + (
                    f", else {instead}" if instead else ""
                )
        else:
            smiles = replace(smiles, price=np.full(len(quotes), np.nan))
            if "kind" in shared and self.contract is not None and not self.codes:
                quotes, smiles = self._settle_kinds(quotes, smiles)
        by_symbol = self._symbols(Contracts.strikes) if "strike" in shared else None
        if by_symbol is not None:
            quotes = settle_strikes(quotes, smiles, by_symbol, account, options)
        quotes = units.in_plain_units(quotes, self.cells, by_symbol, options.spot)
        if not priced:
            account.units["price"] = "volatility"
        return self._with_middle_vols(quotes) if "bid_vol" in quotes.column_names else quotes

    def _settle_kinds(self, quotes: pa.Table, smiles: Smiles) -> tuple[pa.Table, Smiles]:
        options, in_column = self.options, "kind" in self.shared
        by_symbol = self._symbols(Contracts.signs)
        if in_column:
            source = f"column {self.account.columns['kind']!r}"
        elif None not in self.sides:
            source = "the sides of the table"
        else:
            source, by_symbol = "the symbols" if self.contract else "the option kind", None
        given = source == "the option kind" or (in_column and bool(options.kind_codes))
        judge = kinds.Kinds(self.account, options, source, given, self.cells.around())
        quotes, smiles = judge.settle(quotes, smiles, self.codes, by_symbol, self._witness("delta"))
        if options.kind and source != "the option kind":
            return judge.obey(quotes, smiles)
        return quotes, smiles

    def _as_volatilities(self, quotes: pa.Table) -> pa.Table:
        """The quotes, with what was read as bid, ask or price put down as volatilities."""
        renamed = dict(zip(("bid", "ask"), _VOL_QUOTES, strict=True))
        if not renamed.keys() <= self.shared.keys() or "price" in self.by_hand:
            renamed = {"price": "implied_vol"}
        indices = {fields[name] for fields in self.sides.values() for name in renamed}
        headers = dict(self.account.columns)
        units.fractions(self.cells, "implied_vol", *sorted(indices))
        per_unit = 100 if self.account.units.get("implied_vol") == "percent" else 1
        vols = {new: quotes[old].to_numpy() / per_unit for old, new in renamed.items()}
        unwanted = {"bid", "ask", "price", STATED_VOL}
        self.account.columns = {n: h for n, h in headers.items() if n not in unwanted}
        self.account.columns |= {new: headers[old] for old, new in renamed.items()}
        quotes = quotes.drop_columns([name for name in quotes.column_names if name in unwanted])
        for name, values in {**vols, "price": np.full(len(quotes), np.nan)}.items():
            quotes = with_column(quotes, name, values)
        return quotes

    def _with_middle_vols(self, quotes: pa.Table) -> pa.Table:
        bid, ask = (quotes[name].to_numpy() for name in _VOL_QUOTES)
        if "implied_vol" not in self.shared:
            quotes = with_column(quotes, "implied_vol", np.where(bid > 0, (bid + ask) / 2, np.nan))
            self.account.columns["implied_vol"] = "middle of bid_vol and ask_vol"
        if (crossed := bid > ask).all():
            raise self.account.error("has no option quotes: every bid is above its ask.")
        if crossed.any():
            self.account.dropped["crossed"] = int(crossed.sum())
        return quotes.filter(~crossed)

    def _stated_vols(self) -> dict[str | None, Floats]:
        """The file's own volatilities, which the preparation compares with ours."""
        at = on_each_side(self.table, self.sides, self.columns.witnesses.get("implied_vol", []))
        vols = {side: units.stated_volatilities(self.cells, index) for side, index in at.items()}
        known = {side: values for side, values in vols.items() if values is not None}
        if known:
            index = at[next(iter(known))]
            self.cells.use(STATED_VOL, index)
            if "implied_vol" in self.columns.guessed:
                words.tell(self.cells, "the file's own volatility", index)
        return known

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
        underlying = None if numbered or at is None else self.cells.tickers(at)
        if underlying is not None and underlying.null_count == len(underlying):
            underlying = None
            del self.account.columns["underlying"]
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
        style = self._text("style", lambda cell: STYLES.get(plain(cell)[:1]))
        in_us = name in US_INDEX_ROOTS or bool(self.contract and self.contract.scheme.listed_in_us)
        hint, source = (None, None) if style else suggested_style(self.table, name, in_us)
        calendar = self._text("calendar", str)
        if calendar is None:
            calendar = self._constant("XNYS" if in_us else self.table.layout.calendar)
        labels = {
            "underlying": self._constant(name),
            "series": None if roots is None else roots.translate(str.upper),
            "settlement": settlement,
            "style": style or self._constant(hint),
            STYLE_FROM: self._constant(source),
            "calendar": calendar,
        }
        return {key: cells for key, cells in labels.items() if cells is not None}

    def _constant(self, text: str | None) -> "pa.Array | None":
        return None if text is None else pa.repeat(text, self.cells.rows)

    def _names_kinds(self, found: dict[str, list[int]]) -> bool:
        """Whether a column called `type` or the like is about calls and puts at all."""
        column, options = self.cells.columns[found["kind"][0]], self.options
        cells = column.as_text().values.drop_null().to_pylist()
        named = "kind" in self.by_hand or any(map(kinds.meaning_of(column, options), cells))
        two_sided = any(len(found.get(name, ())) == 2 for name in ("bid", "price", "implied_vol"))
        elsewhere = "contract" in found or two_sided or options.kind or "implied_vol" in found
        if named or not elsewhere:
            self.codes = kinds.unknown_codes(column, options, self.cells.sieve.kept)
        return named or bool(self.codes)

    def _signs(self, side: str | None, fields: dict[str, int]) -> Signs:
        """Per row, 1 for a call, -1 for a put, 0 if nothing says, and more for unknown codes."""
        cells, sieve = self.cells, self.cells.sieve
        if "kind" in fields:
            column = cells.use("kind", fields["kind"])
            text, meaning = column.as_text(), kinds.meaning_of(column, self.options)
            labels = {code: kinds.FIRST_CODE + at for at, code in enumerate(self.codes)}
            names = text.values.to_pylist()
            each = [name and (labels.get(name) or SIGNS.get(meaning(name) or "")) for name in names]
            signs = text.spread(np.array([sign or 0 for sign in each], np.int8))
            if (unknown := signs == 0).any():
                other = [bool(name and kinds.NOT_OPTIONS.fullmatch(plain(name))) for name in names]
                sieve.drop(
                    "not an option", unknown & (text.spread(np.array(other)) | self._no_strike())
                )
                coding = f"call or put (for a code, give {setting('kind_codes.CODE', 'call')})"
                cells.refuse("kind", column, unknown, coding)
                cells.require("kind", unknown)
            return signs
        if side is None and self.contract is not None:
            signs = self.contract.signs()
            sieve.drop("not an option", signs == 0)
            return signs
        return np.full(cells.rows, SIGNS.get(side or self.options.kind or "", 0), np.int8)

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
                if written := facts_in([title]).get("spot"):
                    spot = cells.parse_numbers(Column.of("title", pa.array([written])))[0]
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
        if quoted := [name for name in (*_VOL_QUOTES, "implied_vol") if name in fields]:
            vols = units.fractions(cells, "implied_vol", *(fields[name] for name in quoted))
            prices |= dict(zip(quoted, np.split(vols, len(quoted)), strict=True))
            prices.setdefault("implied_vol", np.full(cells.rows, np.nan))
            for name in quoted:
                cells.use(name, fields[name])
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
