"""Headers that nobody listed, understood from their words where their values bear it out."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Flags, Floats, Integers
from sweepfarm.market._options import setting
from sweepfarm.market._read.blocks.header_words import MEANINGS, meanings_of, words_of
from sweepfarm.market._read.dates import read_stamps
from sweepfarm.market._read.fields import Cells, underlying_name
from sweepfarm.market._read.layouts import SIDES, plain
from sweepfarm.market._read.table import Table
from sweepfarm.market._report import Stamps, listed


def candidates(
    table: Table, lacking: Collection[str], taken: Collection[int]
) -> dict[str, list[int]]:
    """For each field that is `lacking`, the free columns whose words could mean it."""
    found: dict[str, list[int]] = {}
    for index, header in enumerate(table.headers):
        if index in taken:
            continue
        for name in meanings_of(header).keys() & lacking:
            found.setdefault(name, []).append(index)
        if "kind" in lacking and index not in found.get("kind", ()):
            cells = {plain(row[index]) for row in table.sample[:50] if index < len(row)} - {""}
            if cells and cells <= SIDES.keys() and (len(cells) > 1 or len(min(cells)) > 1):
                found.setdefault("kind", []).append(index)
    return found


def borne_out(
    cells: Cells, found: dict[str, list[int]], guesses: dict[str, list[int]]
) -> dict[str, list[int]]:
    """Those `guesses` whose values suit their field, beside the fields already `found`."""
    values, headers = _Values(cells, dict(found)), cells.table.headers
    for name in MEANINGS:
        taken = {index for indices in values.found.values() for index in indices}
        fit = [at for at in guesses.get(name, ()) if at not in taken and values.suit(name, at)]
        if len(fit) > 1:
            fit = _narrowed(cells, values.found, fit)
        if len(fit) == 1 or _are_sides([headers[at] for at in fit]):
            values.found[name] = fit
        elif fit and name == "date" and values.same_days(fit):
            values.found[name] = fit[:1]
        elif fit and name not in ("days", "tau", "implied_vol"):
            cells.account.warnings.append(
                f"{listed(repr(headers[at]) for at in fit)} could each be the {name}, so none is "
                f"used. Choose with {setting(f'columns.{name}', headers[fit[0]])}."
            )
    return {name: at for name, at in values.found.items() if name not in found}


def tell(cells: Cells, name: str, index: int) -> None:
    header = cells.table.headers[index]
    cells.account.followed(
        name,
        f"the words of {header!r} with its values",
        f"column {header!r} is taken for {name}, by its words and its values",
    )


def _are_sides(headers: list[str]) -> bool:
    sides = [{"call", "put"} & set(words_of(header)) for header in headers]
    repeated = len(headers) == 2 and headers[0] == headers[1]
    return repeated or sides in ([{"call"}, {"put"}], [{"put"}, {"call"}])


def _narrowed(cells: Cells, found: dict[str, list[int]], fit: list[int]) -> list[int]:
    """Of several columns, the one that names the underlying or the quote, or any if all alike."""
    first, *others = (cells.columns[index].translate(str) for index in fit)
    if all(first.equals(other) for other in others):
        return fit[:1]
    name = cells.options.underlying
    if name is None and "underlying" in found:
        name = cells.columns[found["underlying"][0]].cell(int(np.argmax(cells.sieve.kept)))
    for word in (plain(underlying_name(name or "")), "quote"):
        fit = [at for at in fit if word in words_of(cells.table.headers[at])] or fit
    return fit


@dataclass
class _Values:
    cells: Cells
    found: dict[str, list[int]]

    def suit(self, name: str, index: int) -> bool:
        column = self.cells.columns[index]
        rows = self.cells.sieve.kept & column.present()
        if not rows.any():
            return False
        if name == "kind":
            return len(np.unique(self._codes(index)[rows])) <= 3
        if name in ("date", "expiry"):
            return self._suit_dates(name, index, rows)
        values = self.cells.witness(index)
        if np.isfinite(values[rows]).mean() < 0.9:
            return False
        return self._suit_numbers(name, column.header, values, rows & np.isfinite(values))

    def same_days(self, indices: list[int]) -> bool:
        first, *others = (self._readings(at, past=True)[0] for at in indices)
        return all(np.array_equal(first, other, equal_nan=True) for other in others)

    def _suit_dates(self, name: str, index: int, rows: Flags) -> bool:
        readings = [one[rows] for one in self._readings(index, past=name == "date")]
        # Counts and clocks, read as days of a spreadsheet or as Unix times, fall long ago.
        readings = [one for one in readings if (one > np.datetime64("1980")).mean() > 0.9]
        other = self.found.get("expiry" if name == "date" else "date")
        if other is None:
            return bool(readings)
        for theirs in self._readings(other[0], past=name != "date"):
            for ours in readings:
                start, end = (ours, theirs[rows]) if name == "date" else (theirs[rows], ours)
                if (start > end).mean() < 0.1 and (start != end).any():
                    return True
        return False

    def _suit_numbers(self, name: str, header: str, values: Floats, rows: Flags) -> bool:
        own = values[rows]
        middle, varies = float(np.median(own)), own.min() < own.max()
        if name == "strike":
            return middle > 0 and (varies or len(own) < 3)
        if name in ("bid", "ask", "price"):
            # Zeros and ones are a flag, such as that of morning settlement.
            return bool((own >= 0).mean() > 0.9 and varies and not np.isin(own, (0, 1)).all())
        if name == "implied_vol":
            return 0.005 < middle < 500
        if self._spread_within_expiries(values, rows) > 0.1 * abs(middle):
            return False
        if name in ("rate", "dividend"):
            return abs(middle) < 30
        if name in ("days", "tau"):
            return 0 <= middle < 10_000
        if "strike" not in self.found:
            return middle > 0 and "contract" in self.found
        strikes = self.cells.witness(self.found["strike"][0])[rows]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = strikes / own
        ratio = ratio[ratio > 0]
        # Strikes may be in cents, but an index with a name, such as VIX, may just be another.
        scales = (1,) if meanings_of(header)[name] else (1, 100, 1000)
        return bool(ratio.size) and any(0.5 < np.median(ratio) / n < 2 for n in scales)

    def _spread_within_expiries(self, values: Floats, rows: Flags) -> float:
        """How far the values range among the strikes of one day, expiry and underlying."""
        alike = rows.copy()
        for name in self.found.keys() & {"date", "expiry", "days", "tau", "underlying"}:
            codes = self._codes(self.found[name][0])
            alike &= codes == codes[np.argmax(rows)]
        if not self.found.keys() & {"expiry", "days", "tau"}:
            # Nothing marks the expiries yet, but each must then have several rows.
            return 0.0 if 2 * len(np.unique(values[alike])) <= max(alike.sum(), 2) else np.inf
        return float(np.ptp(values[alike]))

    def _codes(self, index: int) -> Integers:
        codes = self.cells.columns[index].as_text().codes
        assert codes is not None
        return codes.astype(np.int64)

    def _readings(self, index: int, *, past: bool) -> list[Stamps]:
        column = self.cells.columns[index]
        readings = {id(one): one for one in read_stamps(column, past=past).values()}
        return [column.spread(one.stamps).astype("M8[D]") for one in readings.values()]
