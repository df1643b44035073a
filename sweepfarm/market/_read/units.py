"""Settles units from the data: percent or decimal, strikes in cents, premiums in coin."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sweepfarm._core import Doubt, Flags, Floats
from sweepfarm.market._checks import with_doubt
from sweepfarm.market._options import given_number, setting
from sweepfarm.market._read.fields import Cells
from sweepfarm.market._read.table import Column
from sweepfarm.market._report import Stamps

# Per field: a decimal is plausible up to the first figure, and only a percentage above the second.
_RANGES = {"rate": (0.3, 1.0), "dividend": (0.2, 0.6), "implied_vol": (2.0, 4.0)}
_PER_STRIKE = {"plain": 1.0, "cents": 100.0, "thousandths": 1000.0}
_PARITY = "the slope of call minus put"


def fractions(cells: Cells, name: str, *indices: int, beside_percent: bool = False) -> Floats:
    """Rates, yields or volatilities as decimals; several columns share a unit and come end to end.

    `beside_percent` says that a related column is in percent, so that small values prove nothing.
    """
    values = np.concatenate([cells.numbers(name, index) for index in indices])
    for index, own in zip(indices, np.split(values, len(indices)), strict=True):
        _refuse_mixed_units(cells, name, cells.columns[index], own)
    index, kept = indices[0], np.tile(cells.sieve.kept, len(indices))
    unit = cells.options.unit(name) or ("percent" if cells.says_percent(index) else None)
    sizes = np.abs(values[kept & np.isfinite(values) & (values != 0)])
    if unit is None and sizes.size:
        # Rates stayed near zero for years, so it is the high ones that tell.
        size = float(np.quantile(sizes, 0.99 if name == "rate" else 0.5))
        decimal_up_to, percent_from = _RANGES[name]
        if size > percent_from:
            unit = "percent"
        elif size > decimal_up_to or beside_percent:
            header = cells.columns[index].header
            raise cells.account.refused(
                name,
                f"the sizes in column {header!r} with each unit",
                f"{size:g} in column {header!r} could be a decimal or a "
                f"percentage. Give {setting(f'units.{name}', 'percent')} or 'decimal'",
            )
    if sizes.size:
        cells.account.units[name] = unit or "decimal"
    if unit != "percent":
        return values
    cells.account.note(f"{name} is in percent")
    return values / 100


def _refuse_mixed_units(cells: Cells, name: str, column: Column, values: Floats) -> None:
    """As when 3% is typed below a program's 0.03."""
    if not column.may_have_words:
        return
    signed = column.spread(np.asarray(pc.ends_with(column.values, "%").fill_null(False)))
    signed, bare = (each & cells.sieve.kept & (np.abs(values) > 0) for each in (signed, ~signed))
    if signed.any() and _median(np.abs(values[signed])) > 20 * _median(np.abs(values[bare])):
        first, second = (int(np.argmax(each)) for each in (signed, bare))
        raise cells.account.refused(
            name,
            "the cells that have a percent sign with the others",
            f"column {column.header!r} has {column.cell(first)!r} on {cells.table.place(first)}, "
            f"but {column.cell(second)!r} on {cells.table.place(second)}. Write them in one unit",
        )


def stated_volatilities(cells: Cells, index: int) -> Floats | None:
    """A vendor's volatilities as decimals, with NaN for none; or None if their unit is unclear."""
    values = cells.witness(index)
    values = np.where(values > 0, values, np.nan)
    size = _median(values[cells.sieve.kept][:: max(cells.rows // 500, 1)])
    decimal_up_to, percent_from = _RANGES["implied_vol"]
    unit = cells.options.unit("implied_vol")
    if unit is None and (size > percent_from or cells.says_percent(index)):
        unit = "percent"
    if np.isnan(size) or (unit is None and size > decimal_up_to):
        return None
    return values / 100 if unit == "percent" else values


def in_plain_units(
    quotes: pa.Table, cells: Cells, by_symbol: Floats | None, given: object
) -> pa.Table:
    """The quotes, with strikes, premiums and the spot in one unit, as one day shows them."""
    account, dates = cells.account, quotes["date"].to_numpy()
    rows = np.flatnonzero(dates == dates[len(dates) // 2])
    if len(rows) > 1000:  # Every eighth expiry is plenty.
        expiries = quotes["expiry"].to_numpy()[rows]
        codes, distinct = pd.factorize(expiries.view(np.int64), size_hint=64)
        rows = rows[(np.arange(len(distinct))[::-1] % 8 == 0)[codes]]
    columns = dict(zip(quotes.column_names, quotes.columns, strict=True))
    own = next((name for name in ("forward", "spot") if name in columns), None)
    given = given_number(given) or np.nan
    spot = columns[own].to_numpy()[rows] if own else np.full(len(rows), given)
    day = quotes.select(["expiry", "strike", "price", "kind"]).take(rows)
    units = _Units.of(cells, day, spot, None if by_symbol is None else by_symbol[rows])
    strike_unit, spot_too = units.of_strike(has_own_spot=own is not None and np.isnan(given))
    price_unit = units.of_price()
    account.units |= {"strike": strike_unit, "price": price_unit}
    for name in ("strike", *(("spot", "forward") if spot_too else ())):
        if name in columns and strike_unit != "plain":
            columns[name] = pc.divide(columns[name], _PER_STRIKE[strike_unit])
    if price_unit == "coin" and own is None and np.isnan(given):
        raise account.error(
            f"has premiums in coin, but not the coin's price. Give {setting('spot', 'PRICE')}."
        )
    for name in ("price", "bid", "ask") if price_unit in ("coin", "cents") else ():
        account.note(f"premiums are in {price_unit}, and were converted")
        if name in columns and price_unit == "cents":
            columns[name] = pc.divide(columns[name], 100.0)
        elif name in columns:
            columns[name] = pc.multiply(columns[name], columns[own] if own else spot[0])
    quotes = pa.table(columns)
    for doubt in units.doubts:
        quotes = with_doubt(quotes, doubt)
    return quotes


@dataclass
class _Units:
    """The witnesses of the units: the symbols, the spot, and put-call parity.

    By parity, call minus put falls by about one for each unit of strike.
    """

    cells: Cells
    expiry: Stamps
    strike: Floats
    price: Floats
    is_call: Flags
    spot: Floats
    over_symbol: float
    slope: float
    middle: float
    """The strike at which call minus put crosses zero."""
    steady: bool
    """Whether most pairs show that slope, as stale quotes do not."""
    doubts: list[Doubt] = field(default_factory=list)

    @classmethod
    def of(cls, cells: Cells, day: pa.Table, spot: Floats, by_symbol: Floats | None) -> "_Units":
        expiry, strike, price = (day[name].to_numpy() for name in ("expiry", "strike", "price"))
        is_call = np.asarray(pc.equal(day["kind"], "call").fill_null(False))
        over_symbol = np.nan
        if by_symbol is not None:
            over_symbol = _median(strike / np.where(by_symbol > 0, by_symbol, np.nan))
        parity = _parity_slope(expiry, strike, price, is_call)
        return cls(cells, expiry, strike, price, is_call, spot, over_symbol, *parity)

    def _doubt(self, fact: str, compared: str, evidence: str) -> None:
        self.doubts.append(
            self.cells.account.doubted(fact, compared, "unit-contradicted", evidence)
        )

    def _paid(self) -> float:
        """Deep in the money, the premium for each unit of intrinsic value."""
        intrinsic = np.where(self.is_call, self.spot - self.strike, self.strike - self.spot)
        deep = intrinsic > 0.1 * self.spot
        if len(self.price) > 1 and (self.price == self.price[0]).all():  # A placeholder.
            return np.nan
        return _median(self.price[deep] / intrinsic[deep])

    def _slope_at_the_money(self) -> float:
        """Twice the change in premium per unit of strike there, which is about one."""
        rows = np.flatnonzero(self.price > 0)
        rows = rows[np.lexsort((self.strike[rows], self.is_call[rows], self.expiry[rows]))]
        low, high = rows[:-1], rows[1:]
        step, move = self.strike[high] - self.strike[low], self.price[high] - self.price[low]
        paired = (self.expiry[low] == self.expiry[high]) & (self.is_call[low] == self.is_call[high])
        slope = np.abs(move) / np.where(paired & (step > 0), step, np.nan)
        distance = np.abs(self.strike[low] + step / 2 - self.spot[low])
        # In any unit, a premium over its slope there is about a standard deviation of the spot.
        width = (self.price[low] + self.price[high]) / np.where(slope > 0, 2 * slope, np.nan)
        near = (distance < 1.5 * step) & (distance < 0.9 * width) & (width < self.spot[low])
        return 2 * _median(slope[near])

    def _shown_strike_unit(self) -> tuple[str | None, str]:
        """The unit that the strongest witness shows, and that witness."""
        over_spot, unit_of_price = (
            _median(self.strike / self.spot),
            self.cells.options.unit("price"),
        )
        slope = self.slope if np.isfinite(self.slope) else self._paid() / 1.2
        slope /= 100 if unit_of_price == "cents" else 1
        level = self.middle if np.isfinite(self.slope) else _median(self.spot)
        in_coin = unit_of_price == "coin" or (unit_of_price is None and 0.4 < slope * level < 2.5)
        by_parity = next((u for u, n in _PER_STRIKE.items() if 0.5 < n * slope < 1.5), None)
        by_parity = None if in_coin and by_parity != "plain" else by_parity
        witness = _PARITY if np.isfinite(self.slope) else "the premiums deep in the money"
        if 1 / 30 < over_spot < 30:
            # The spot may be in cents as the strikes are, beside premiums that are not.
            return (by_parity, witness) if by_parity == "cents" else ("plain", "the spot")
        for unit, per_unit in _PER_STRIKE.items():
            if 0.5 < self.over_symbol / per_unit < 2 and not over_spot / per_unit > 30:
                return unit, "the symbols"
        if np.isfinite(over_spot):
            cents = 50 < over_spot <= 200 and by_parity != "plain"
            return (
                "thousandths" if 200 < over_spot < 5000 else "cents" if cents else None,
                "the spot",
            )
        if np.isfinite(self.slope):
            return by_parity, witness
        likely = self.cells.table.layout.likely_units.get("strike") == "thousandths"
        small = np.nanmax(self.price, initial=0) < 0.002 * self.strike.max()
        return "thousandths" if likely and small and (
            self.strike % 10 == 0
        ).all() else None, "the layout"

    def of_strike(self, *, has_own_spot: bool) -> tuple[str, bool]:
        """The strikes' unit, and whether the file's spot shares it. Goes on in plain units."""
        account, given = self.cells.account, self.cells.options.unit("strike")
        shown, witness = self._shown_strike_unit()
        unit, compared = given or shown or "plain", f"the strikes with {witness}"
        over_spot = _median(self.strike / self.spot)
        spot_too = unit != "plain" and 1 / 5 < over_spot < 5
        if spot_too and not has_own_spot and given is None:
            raise account.refused(
                "strike unit",
                compared,
                f"the strikes and the spot given are in {unit}, but the premiums are not. Give the "
                f"spot in the premiums' unit, or "
                f"confirm them with {setting('units.strike', 'plain')}",
            )
        spot_too &= has_own_spot and not (given and shown == "plain" and 0.5 < self.slope < 1.5)
        if given and shown and shown != given and not spot_too:
            evidence = (
                f"strikes are taken to be {given}, as given, but by {witness} they are {shown}"
            )
            self._doubt(
                "strike unit", compared, f"{evidence}. Check {setting('units.strike', given)}"
            )
        elif unit != "plain":
            what = "strikes and the spot" if spot_too else "strikes"
            account.followed("strike unit", compared, f"{what} are in {unit}")
        elif given is None and (over_spot > 30 or over_spot < 1 / 30):
            raise account.refused(
                "strike unit",
                "the strikes with the spot",
                f"strikes are about {over_spot:.3g} times the spot. Check the spot and the decimal "
                f"mark, or confirm them with {setting('units.strike', 'plain')}",
            )
        elif shown:
            account.agreed("strike unit", compared)
        per_unit = _PER_STRIKE[unit]
        self.strike, self.middle = self.strike / per_unit, self.middle / per_unit
        self.slope, self.spot = self.slope * per_unit, self.spot / (per_unit if spot_too else 1)
        if self.doubts:  # Strikes in doubt say nothing of the premiums.
            self.slope, self.spot = np.nan, np.full_like(self.spot, np.nan)
        return unit, spot_too

    def of_price(self) -> str:
        account, given, slope = self.cells.account, self.cells.options.unit("price"), self.slope
        if np.isfinite(slope):
            compared, in_coin = (
                f"the premiums with {_PARITY}",
                slope < 0.2 and 0.5 < slope * self.middle < 2,
            )
            seen = f"call minus put changes by {slope:.2g} for each unit of strike"
        else:
            slope, spot = self._paid(), _median(self.spot)
            compared = "the premiums with their intrinsic values"
            seen = f"deep in the money, premiums are {slope:.2g} times their intrinsic values"
            if np.isnan(slope) and np.isfinite(near := self._slope_at_the_money()):
                slope = 1.0 if 0.15 < near < 20 else near
                compared = "the premiums with their slope at the money"
                seen = f"at the money, premiums change by {near / 2:.2g} for each unit of strike"
            likely = self.cells.table.layout.likely_units.get("price") == "coin"
            tiny = likely and np.isnan(slope) and _median(self.price / self.strike) < 1e-4
            in_coin = (0.5 < slope * spot < 3 and spot > 10) or tiny
        # Time value lifts a premium above its intrinsic value, but not the slope of parity.
        most = 2.5 if np.isfinite(self.slope) else 20
        shown = "plain" if 0.4 < slope < most else "cents" if 40 < slope < 100 * most else None
        shown = "coin" if in_coin else shown
        if given is not None:
            if shown not in (None, given) and given != "volatility":
                evidence = f"premiums are taken to be {given}, as given, but they look {shown}"
                self._doubt(
                    "price unit", compared, f"{evidence}. Check {setting('units.price', given)}"
                )
            return given
        remedy = (
            f"where about 1 is expected. Give {setting('units.price', 'cents')}, 'coin' or 'plain'"
        )
        if shown == "coin":
            account.followed("price unit", compared, "premiums are in coin, and were converted")
        elif shown == "plain":
            account.agreed("price unit", compared)
        elif (slope < 0.05 and np.isfinite(self.slope)) or slope > 20:
            raise account.refused("price unit", compared, f"{seen}, {remedy}")
        elif self.steady or (np.isfinite(slope) and np.isnan(self.slope)):
            evidence = (
                "the premiums are out of scale with the strikes. Check their units, or confirm "
                f"them with {setting('units.price', 'plain')}"
            )
            self._doubt("price unit", compared, evidence)
        return "coin" if shown == "coin" else "plain"


def _median(values: Floats) -> float:
    known = np.sort(values[np.isfinite(values) & (values > 0)])  # Quicker than np.median.
    middle = len(known) // 2
    return float((known[middle] + known[~middle]) / 2) if known.size else np.nan


def _parity_slope(
    expiry: Stamps, strike: Floats, price: Floats, is_call: Flags
) -> tuple[float, float, bool]:
    """The fall of call minus put per unit of strike, where it is zero, and if it is steady."""
    rows = np.flatnonzero(price > 0)
    rows = rows[np.lexsort((is_call[rows], strike[rows], expiry[rows]))]
    puts, calls = rows[:-1], rows[1:]
    paired = (expiry[puts] == expiry[calls]) & (strike[puts] == strike[calls])
    paired &= is_call[calls] & ~is_call[puts]
    puts, calls = puts[paired], calls[paired]
    gap, at = price[calls] - price[puts], strike[calls]
    steps = (expiry[calls][1:] == expiry[calls][:-1]) & (np.diff(at) > 0)
    if np.count_nonzero(steps) < 3:
        return np.nan, np.nan, False
    slopes = np.abs(np.diff(gap)[steps] / np.diff(at)[steps])
    slope = _median(slopes)
    return slope, _median(at + gap / slope), bool(np.mean(np.abs(slopes / slope - 1) < 0.2) > 0.75)
