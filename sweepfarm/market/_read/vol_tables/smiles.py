"""From cells to volatilities: their unit, bids beside asks, risk reversals and butterflies."""

import numpy as np
import pandas as pd

from sweepfarm.market._options import setting
from sweepfarm.market._read.blocks.labels import BY_DELTA
from sweepfarm.market._read.vol_tables.points import Points

SMILE = ["date", "expiry", "years"]
_POINT = [*SMILE, "form", "value", "kind"]
_SPREADS = ("rr", "bf")
_PLAUSIBLE = (0.002, 6.0)


def drop(points: Points, frame: pd.DataFrame, reason: str, where: pd.Series) -> pd.DataFrame:
    if count := int(where.sum()):
        points.account.dropped[reason] = points.account.dropped.get(reason, 0) + count
    return frame[~where]


def drop_and_warn(
    points: Points, frame: pd.DataFrame, reason: str, where: pd.Series
) -> pd.DataFrame:
    if where.any():
        first = frame[where].iloc[0]
        what = f"{reason}, first for the expiry {first['expiry']:%Y-%m-%d}"
        if where.mean() > 0.5:
            raise points.account.error(
                f"most of its quotes have {what}. Check the table's units and labels."
            )
        points.account.warnings.append(f"{where.sum():,} of its quotes were dropped: {what}.")
    return drop(points, frame, reason, where)


def volatilities(points: Points, frame: pd.DataFrame) -> pd.DataFrame:
    """One row for each point of each smile, with vol, and bid_vol and ask_vol if they are given."""
    frame = drop(points, frame, "expired", ~(frame["years"] > 0))
    if frame.empty:
        raise points.account.error(
            f"has no expiry after its quote date. Check it, or give {setting('date', 'DATE')}."
        )
    frame = _with_bids_and_asks(_without_repeats(points, frame))
    _refuse_premiums(points, frame)
    frame = _paired(points, _as_decimals(points, frame))
    if frame["form"].isin(_SPREADS).any():
        frame = _from_spreads(points, frame)
    odd = ~frame["vol"].between(*_PLAUSIBLE)
    return drop_and_warn(points, frame, "an implausible volatility", odd)


def _without_repeats(points: Points, frame: pd.DataFrame) -> pd.DataFrame:
    frame = drop(points, frame, "duplicate", frame.duplicated([*_POINT, "side", "vol"]))
    if (twice := frame.duplicated([*_POINT, "side"])).any():
        first = frame[twice].iloc[0]
        raise points.account.refused(
            "rows",
            "the cells with each other",
            f"gives two volatilities at {first['value']:g} for the expiry "
            f"{first['expiry']:%Y-%m-%d}. Say what tells them apart: a date, bid and ask, or put "
            "and call; or keep one table",
        )
    return frame


def _with_bids_and_asks(frame: pd.DataFrame) -> pd.DataFrame:
    """A middle and its spread give a bid and an ask."""
    is_spread = frame["side"] == "spread"
    if not is_spread.any():
        return frame
    half = frame["vol"].where(is_spread).groupby([frame[n] for n in _POINT]).transform("first") / 2
    frame = frame[~is_spread]
    if frame["side"].isin(("bid", "ask")).any():
        return frame
    sides = (
        frame.assign(side=side, vol=frame["vol"] + sign * half).dropna(subset="vol")
        for side, sign in (("bid", -1), ("ask", 1))
    )
    return pd.concat([frame, *sides]).sort_index(kind="stable").reset_index(drop=True)


def _refuse_premiums(points: Points, frame: pd.DataFrame) -> None:
    """Premiums and total variances grow with the time to expiry, as volatilities do not."""
    if points.options.unit("implied_vol") or frame["form"].isin(BY_DELTA).any():
        return
    frame = frame[frame["vol"] > 0]
    logs = np.log(frame[["years", "vol"]])
    centred = logs - logs.groupby([frame[n] for n in ("date", "form", "value")]).transform("mean")
    spread = (centred["years"] ** 2).sum()
    growth = (centred["years"] * centred["vol"]).sum() / spread if spread > 0 else 0.0
    smiles = frame.groupby(SMILE)["vol"]
    # A long table names its column, and a model's wings may be that steep.
    steep = (smiles.max() / smiles.min()).median() > 4.5 and not points.shape.is_long
    words = points.melted.words.lower()
    said = any(word in words for word in ("price", "premium", "varian", "local"))
    said &= "impl" not in words and ("vol" not in words or "local" in words)
    compared = "the cells with how volatilities behave"
    if growth > 0.38 or steep or (said and "local" in words) or (said and "varian" in words):
        raise points.account.refused(
            "implied_vol",
            compared,
            "its cells look like premiums or variances, and not like implied volatilities. Give "
            "premiums as a table with a row for each option; if these are volatilities, give "
            f"{setting('units.implied_vol', 'percent')} or 'decimal'",
        )
    if said or growth > 0.3:
        points.doubt(
            "implied_vol",
            compared,
            "unit-assumed",
            "the cells are taken as volatilities, but may be premiums. If they are volatilities, "
            f"give {setting('units.implied_vol', 'percent')} or 'decimal'",
        )
    else:
        points.account.agreed("implied_vol", compared)


def _as_decimals(points: Points, frame: pd.DataFrame) -> pd.DataFrame:
    """Each matrix has its own unit, which risk reversals and butterflies share."""
    spreads, unit = frame["form"].isin(_SPREADS), points.options.unit("implied_vol")
    matrices = [frame["date"], frame["side"]]
    size = frame["vol"].where(~spreads).groupby(matrices).transform("median")
    size = size.fillna(size.median())
    decimal_up_to, percent_from = (1.0, 2.0) if spreads.any() else (2.0, 4.0)
    percent = frame["in_percent"] | (size > percent_from)
    if unit is not None:
        percent = pd.Series(unit == "percent", index=frame.index)
        if (unit == "percent" and size.max() < 1) or (unit == "decimal" and size.min() > 4):
            points.doubt(
                "implied_vol",
                "the unit given with the sizes",
                "unit-contradicted",
                f"the volatilities are read as {unit}, as given, but their size says not. Check "
                f"{setting('units.implied_vol', unit)}",
            )
    elif (unsure := ~percent & (size > decimal_up_to)).any():
        raise points.account.refused(
            "implied_vol",
            "its size with each unit",
            f"a volatility of {size[unsure].iloc[0]:g} could be a decimal or a percentage. Give "
            f"{setting('units.implied_vol', 'percent')} or 'decimal'",
        )
    points.account.units["implied_vol"] = "percent" if percent.any() else "decimal"
    if percent.any():
        points.account.note("implied_vol is in percent")
    frame = frame.assign(vol=frame["vol"].where(~percent, frame["vol"] / 100))
    if 0 < frame["vol"][spreads].abs().max() < 0.004 * frame["vol"][~spreads].median():
        points.doubt(
            "implied_vol",
            "the risk reversals and butterflies with the at-the-money volatility",
            "unit-contradicted",
            "the risk reversals and butterflies are tiny, as if they were decimals beside a "
            "percentage. Write them all in one unit",
        )
    return frame


def _paired(points: Points, frame: pd.DataFrame) -> pd.DataFrame:
    """A bid and its ask make one quote, at their middle unless that is given."""
    sides = set(frame["side"])
    if not {"bid", "ask"} <= sides:
        if one_sided := sides & {"bid", "ask"}:
            side = one_sided.pop()
            points.account.note(f"it has {side} volatilities, and no others to set beside them")
            if len(sides) > 1:
                frame = drop(points, frame, f"{side} beside a middle", frame["side"] == side)
        return _without_repeats(points, frame.assign(side=""))

    def of(*names: str) -> pd.Series:
        vols = frame["vol"].where(frame["side"].isin(names))
        return vols.groupby([frame[name] for name in _POINT]).transform("first")

    bid, ask = of("bid"), of("ask")
    frame = frame.assign(bid_vol=bid, ask_vol=ask, vol=of("mid", "").fillna((bid + ask) / 2))
    frame = frame[~frame.duplicated(_POINT)]
    frame = drop_and_warn(points, frame, "only a bid or an ask", frame["vol"].isna())
    return drop_and_warn(points, frame, "a bid above the ask", frame["bid_vol"] > frame["ask_vol"])


def _from_spreads(points: Points, frame: pd.DataFrame) -> pd.DataFrame:
    """The call is ATM + BF + RR/2, and the put ATM + BF - RR/2."""

    def spread_over(values: pd.Series, form: str, keys: list[str]) -> pd.Series:
        chosen = values.where(frame["form"].str.startswith(form))
        return chosen.groupby([frame[name] for name in keys]).transform("first")

    atm = spread_over(frame["vol"], "atm", SMILE)
    reversal, fly = (spread_over(frame["vol"], form, [*SMILE, "value"]) for form in _SPREADS)
    spreads, is_call = frame["form"].isin(_SPREADS), frame["form"] == "rr"
    # Some desks list the strangle's own volatility, and not its excess.
    if (fly / atm).median() > 0.8:
        fly = fly - atm
        points.account.followed(
            "implied_vol",
            "the butterflies with the at-the-money volatility",
            "the strangles are volatilities themselves, and not margins over the money",
        )
    wings = atm + fly + np.where(is_call, 0.5, -0.5) * reversal
    changed = frame.assign(
        vol=wings.where(spreads, frame["vol"]),
        form=frame["form"].where(~spreads, np.where(is_call, "call", "put")),
    )
    if "bid_vol" in frame:
        half = spread_over(frame["ask_vol"] - frame["bid_vol"], "atm", SMILE) / 2
        for name, sign in (("bid_vol", -1), ("ask_vol", 1)):
            changed[name] = (changed["vol"] + sign * half).where(spreads, frame[name])
        points.account.note("the wings are given the at-the-money spread of their expiry")
    points.account.note(
        "a risk reversal is the call's volatility less the put's, and a butterfly their mean less "
        "the at-the-money volatility: the smile's butterfly, and not the broker's strangle"
    )
    reason = "a risk reversal, butterfly or ATM without the others"
    return drop_and_warn(points, changed, reason, changed["vol"].isna())
