"""Whether what a file calls bid, ask or price is a premium or a volatility."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy.special import ndtr

from sweepfarm._core import Floats, Indices
from sweepfarm.market._checks import STATED_VOL, with_doubt
from sweepfarm.market._options import QuoteOptions, given_number, setting
from sweepfarm.market._read.evidence.smiles import Smiles
from sweepfarm.market._report import FileAccount

Verdict = tuple[bool, str] | None
"""Whether the quotes are volatilities, and why; or None from a witness that cannot tell."""
_COMPARED = "the quotes as premiums and as volatilities"


def are_volatilities(
    quotes: pa.Table,
    smiles: Smiles,
    last: Floats | None,
    account: FileAccount,
    options: QuoteOptions,
) -> tuple[pa.Table, bool]:
    """The quotes with any doubt, and the answer. `last` is a price beside bid and ask."""
    given = options.unit("price")
    if given is None and "bid" not in quotes.column_names:
        _refuse_spot(smiles, account)
    verdict = _Witnesses.hear(quotes, smiles, last, options)
    if given is not None:
        if verdict is not None and verdict[1] and verdict[0] != (given == "volatility"):
            what = "volatilities" if verdict[0] else "premiums"
            evidence = (
                f"the unit of price is {given}, as given, but the quotes look like {what}: "
                f"{verdict[1]}. Check {setting('units.price', given)}"
            )
            doubt = account.doubted("price", _COMPARED, "unit-contradicted", evidence)
            quotes = with_doubt(quotes, doubt)
        return quotes, given == "volatility"
    if verdict is None:
        raise account.refused(
            "price",
            _COMPARED,
            "its quotes could be volatilities or premiums. Give "
            f"{setting('units.price', 'volatility')}, 'coin' or 'plain'",
        )
    if verdict[0]:
        account.followed("price", _COMPARED, f"the quotes are volatilities: {verdict[1]}")
    elif verdict[1]:
        account.agreed("price", _COMPARED, f"premiums: {verdict[1]}")
    return quotes, verdict[0]


def _refuse_spot(smiles: Smiles, account: FileAccount) -> None:
    """A price that is the same at every strike, and lies among them, is the underlying's."""
    rows = (smiles.day == smiles.day[0]) & (smiles.price > 0)
    price, strike = smiles.price[rows], smiles.strike[rows]
    level = len(price) > 2 and np.ptp(price) == 0 < np.ptp(strike)
    if level and 0.8 * strike.min() < price[0] < 1.25 * strike.max():
        raise account.refused(
            "price",
            "the prices with the strikes",
            f"column {account.columns['price']!r} is the same at every strike, like the price of "
            f"the underlying. Name the options' prices with {setting('columns.price', 'HEADER')}",
        )


@dataclass
class _Witnesses:
    """One day's smiles, and what else the file says of them."""

    smiles: Smiles
    each: list[Indices]
    forward: Floats
    tau: Floats
    stated: Floats | None
    last: Floats | None
    per_unit: float
    """100 if the quotes, being volatilities, would be in percent."""

    @classmethod
    def hear(
        cls, quotes: pa.Table, smiles: Smiles, last: Floats | None, options: QuoteOptions
    ) -> Verdict:
        first, falls, rises = smiles.trends
        if not len(first):
            return False, ""
        day = smiles.day[first[np.argmax(falls + rises)]]
        each = [rows for rows in smiles.each() if smiles.day[rows[0]] == day and len(rows) > 2]
        if not each:
            return False, ""
        values = smiles.price[np.concatenate(each)]
        per_unit = 100.0 if np.median(values) > 3 else 1.0
        if np.mean((values < 0.01 * per_unit) | (values > 6 * per_unit)) > 0.1:
            return False, "their sizes are not those of volatilities"
        if np.median([smiles.price[rows].max() / smiles.price[rows].min() for rows in each]) > 12:
            return False, "they range more widely than volatilities do"
        names = quotes.column_names
        if "ask" in names and "bid" in names:
            rows = np.concatenate(each)
            spreads = quotes["ask"].to_numpy()[rows] - quotes["bid"].to_numpy()[rows]
            if np.mean(spreads > 0.6 * values) > 0.5:
                return False, "their spreads are too wide for volatilities"
        own = next((name for name in ("forward", "spot") if name in names), None)
        spot = np.full(len(quotes), given_number(options.spot) or np.nan)
        forward = quotes[own].to_numpy() if own else spot
        # The strikes may still be in cents or thousandths.
        if 30 < (ratio := smiles.strike[each[0][0]] / forward[each[0][0]]) < 3000:
            smiles = replace(smiles, strike=smiles.strike / (100 if ratio < 300 else 1000))
        tau = (quotes["expiry"].to_numpy() - quotes["date"].to_numpy()) / np.timedelta64(365, "D")
        stated = quotes[STATED_VOL].to_numpy() if STATED_VOL in names else None
        self = cls(smiles, each, forward, np.maximum(tau, 1e-3), stated, last, per_unit)
        if strong := self._parity() or self._own_vols() or self._own_prices():
            return strong
        weak, units = self._shape() or self._growth(), self._possible_units()
        if weak is not None:
            return None if weak[0] and "plain" in (units or ()) else weak
        if units is None or units - {"coin"}:
            return False, ""
        return None if units else (True, "no premiums could lie so flat in strike")

    def _vols(self, rows: Indices) -> Floats:
        return self.smiles.price[rows] / self.per_unit

    def _parity(self) -> Verdict:
        """Calls and puts slope apart in price, but lie on one smile in volatility."""
        smiles, apart, together = self.smiles, 0, 0
        for one, other in zip(self.each, self.each[1:], strict=False):
            if smiles.expiry[one[0]] != smiles.expiry[other[0]]:
                continue
            _, at, there = np.intersect1d(smiles.strike[one], smiles.strike[other], False, True)
            if len(at) > 2:
                first, second = smiles.price[one[at]], smiles.price[other[there]]
                if (first[-1] - first[0]) * (second[-1] - second[0]) < 0:
                    apart += 1
                elif np.median(np.abs(first / second - 1)) < 0.15:
                    together += 1
            else:  # Out of the money, premiums rise to it from both sides.
                low, high = sorted((one, other), key=lambda rows: smiles.strike[rows[0]])
                rising = [np.diff(smiles.price[rows]) > 0 for rows in (low, high)]
                apart += int(rising[0].mean() > 0.8 and rising[1].mean() < 0.2)
        if apart > 3 * together:
            return False, "calls and puts slope in opposite ways"
        return (True, "calls and puts are quoted alike") if together > apart else None

    def _own_vols(self) -> Verdict:
        if self.stated is None:
            return None
        rows = np.concatenate(self.each)
        gaps = np.abs(self._vols(rows) / self.stated[rows] - 1)
        gaps = gaps[np.isfinite(gaps)]
        if len(gaps) < 3:
            return None
        if np.mean(gaps < 0.05) > 0.7:
            return True, "they match the file's own volatilities"
        return (False, "the file has other volatilities") if np.median(gaps) > 0.15 else None

    def _own_prices(self) -> Verdict:
        if self.last is None:
            return None
        rows = np.concatenate(self.each)
        rows = rows[(self.last[rows] > 0) & (self.forward[rows] > 0)]
        forward, strike = self.forward[rows], self.smiles.strike[rows]
        width = self._vols(rows) * np.sqrt(self.tau[rows])
        d1 = np.log(forward / strike) / width + width / 2
        call = forward * ndtr(d1) - strike * ndtr(d1 - width)
        gaps = np.abs(np.array([call, call - forward + strike]) / self.last[rows] - 1).min(axis=0)
        if len(rows) > 2 and np.mean(gaps < 0.1) > 0.7:
            return True, "they give the file's own prices"
        return None

    def _shape(self) -> Verdict:
        """A premium never stays level, nor falls and then rises, as the strike rises."""
        smiling = 0
        for rows in self.each:
            values = self.smiles.price[rows]
            typical = np.median(values)
            lowest, ends = int(np.argmin(values)), min(values[0], values[-1])
            dips = 2 <= lowest < len(rows) - 2 and ends - values[lowest] > 0.005 * typical
            smooth = np.count_nonzero(np.diff(np.sign(np.diff(values)))) <= max(2, len(rows) // 4)
            # Far from the money, premiums do stay level, at a tick or so.
            level = np.ptp(values) < 1e-3 * typical and typical > 0.05
            smiling += bool(level or (dips and smooth))
        return (True, "they are level or smile") if 2 * smiling > len(self.each) else None

    def _at_the_money(self, rows: Indices) -> tuple[float, float]:
        """The quote at the forward, and its slope in strike there; or NaN if it is not reached."""
        strike, price, forward = (
            self.smiles.strike[rows],
            self.smiles.price[rows],
            self.forward[rows[0]],
        )
        if not strike[0] * 0.98 <= forward <= strike[-1] * 1.02:
            return np.nan, np.nan
        at = int(np.clip(np.searchsorted(strike, forward), 1, len(rows) - 2))
        step = strike[at + 1] - strike[at - 1]
        slope = abs(price[at + 1] - price[at - 1]) / step if step else np.nan
        return float(np.interp(forward, strike, price)), slope

    def _growth(self) -> Verdict:
        """At the money, a premium grows as the root of its life, and a volatility hardly at all."""
        points = [(self.tau[rows[0]], self._at_the_money(rows)[0]) for rows in self.each]
        points = sorted(point for point in points if point[1] > 0)
        if not points or points[-1][0] < 1.5 * points[0][0]:
            return None
        power = np.log(points[-1][1] / points[0][1]) / np.log(points[-1][0] / points[0][0])
        if power > 0.35:
            return False, "they grow with the life as premiums do"
        return (True, "they do not grow with the life") if power < 0.1 else None

    def _possible_units(self) -> set[str] | None:
        """Those in which the quotes could be premiums; None without a forward to judge by."""
        rows = np.concatenate(self.each)
        ratios = self.smiles.strike[rows] / self.forward[rows]
        if np.mean((ratios > 0.2) & (ratios < 5)) < 0.5:
            return None
        return {unit for unit in _UNITS if np.mean([self._fits(r, unit) for r in self.each]) > 0.5}

    def _fits(self, rows: Indices, unit: str) -> bool:
        """A premium is above its intrinsic value, and has about half its slope at the money."""
        forward, strike = self.forward[rows[0]], self.smiles.strike[rows]
        price = self.smiles.price[rows] * (_UNITS[unit] or forward)
        slope = self._at_the_money(rows)[1] * (_UNITS[unit] or forward)
        # With no kind stated, they may be those out of the money, which peak there.
        peaks = price.max() > max(price[0], price[-1])
        intrinsic = 0 if peaks else np.sign(price[0] - price[-1]) * (forward - strike)
        bounded = (price > 0.8 * intrinsic - 0.02 * forward) & (price < np.maximum(forward, strike))
        return bool(bounded.mean() > 0.8 and (peaks or not (slope < 0.2 or slope > 1)))


# What a quote is worth in the strike's unit; for coin, that is the forward.
_UNITS = {"plain": 1.0, "cents": 0.01, "hundreds": 100.0, "coin": None}
