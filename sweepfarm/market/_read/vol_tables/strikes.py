"""What the labels along a smile mean, and the strike of each."""

import re

import numpy as np
import pandas as pd

from sweepfarm._core import Floats
from sweepfarm.market._options import setting
from sweepfarm.market._read.blocks.labels import CURRENCY
from sweepfarm.market._read.vol_tables.deltas import log_neutral_strike, log_strike_at_delta
from sweepfarm.market._read.vol_tables.points import Points

_FIGURES = ("number", "percent", "offset", "d", "delta")
_WORDS = {
    "delta": r"delta|δ",
    "log": r"\b(log|ln)",
    "moneyness": r"money(?<!the.money)|\bmny|\bk ?/ ?[sf]|\b[sf]0? ?/ ?k\b"
    r"|% ?(of )?(spot|f)|relative",
    "strike": r"strik|basis|exerc|ejerc|行权|执行|(^|[|\\/] ?)k ?($|[|\\/=])",
}
_OF_FORWARD = (
    r"(forward|fwd)\W*(log\W*)?(money|strike)|k ?/ ?f|\bf ?/ ?k|of (the )?(forward|fwd)|atmf"
)
_COMPARED = "the labels with the spot and the words around them"


class Strikes:
    def __init__(self, points: Points, frame: pd.DataFrame) -> None:
        self.points, self.options, self.account = points, points.options, points.account
        self.frame, self.words = frame, points.melted.words.lower().replace("_", " ")
        self.form, self.value = frame["form"].to_numpy(str), frame["value"].to_numpy()
        carry = np.exp((frame["rate"].fillna(0) - frame["dividend"].fillna(0)) * frame["years"])
        self.forward = frame["forward"].fillna(frame["spot"] * carry).to_numpy()
        self.spot = frame["spot"].to_numpy()
        self.level = np.where(np.isnan(self.spot), self.forward, self.spot)
        self.width = (frame["vol"] * np.sqrt(frame["years"])).to_numpy()
        self.figures = np.isin(self.form, _FIGURES)

    def read(self) -> Floats:
        axis = self._axis() if self.figures.any() else "delta"
        if axis != "strike" and np.isnan(self.level).all():
            raise self.account.error(
                f"has volatilities by {axis.replace('-', ' ')}, but no spot or forward. Give "
                f"{setting('spot', 'PRICE')}; with 100, strikes are in percent of the spot."
            )
        by_delta = axis.endswith("delta")
        wings = np.isin(self.form, ("call", "put"))
        strike = np.full(len(self.form), np.nan)
        convention = self._delta_convention() if by_delta or wings.any() else "spot"
        if by_delta or wings.any():
            strike = self._at_deltas(self._deltas(axis), convention)
        if not by_delta:
            strike = np.where(self.figures, self._at_figures(axis), strike)
        if (atm := np.char.startswith(self.form, "atm")).any():
            strike = np.where(atm, self._at_the_money(axis, convention), strike)
        return strike

    def _says(self, name: str) -> bool:
        return re.search(_WORDS[name], self.words) is not None

    def _fitting(self) -> list[str]:
        """The meanings under which the labels lie about the money."""
        value, level = self.value[self.figures], self.level[self.figures]
        low, high, forms = value.min(), value.max(), set(self.form[self.figures])
        if forms & {"d", "delta"}:
            return ["delta"]
        if "offset" in forms:
            return ["offset"]
        fits = {
            "moneyness": (low >= 5 and low <= 100 <= high <= 500) or (0 < low <= 1 <= high <= 5),
            "delta": (low > 0 and high < 100 and low <= 40 and high >= 50)
            or (low > 0 and high < 1 and low <= 0.4 and high >= 0.5)
            or (low > -100 and high < 0 and (low <= -50 or -1 < low <= -0.5))
            or (low < 0 < high < 100 and 0 not in value and self._turns_at_the_money()),
            "log": low < 0 <= high <= 3 and low >= -3 and "percent" not in forms,
            "offset": -100 < low < 0 <= high and ("percent" in forms or high > 3),
        }
        if "percent" not in forms and low > 0:
            ratios = (value / level)[np.isfinite(level)]
            fits["strike"] = not ratios.size or (ratios.min() <= 1.03 and ratios.max() >= 0.97)
        return [name for name, fit in fits.items() if fit]

    def _turns_at_the_money(self) -> bool:
        """Signed deltas are listed as -10, -25, 50, 25, 10."""
        steps = np.diff(pd.unique(self.value[self.figures]))
        return self._says("delta") or bool((steps > 0).any() and (steps < 0).any())

    def _axis(self) -> str:
        fitting, given = self._fitting(), self.options.smile_axis
        value = self.value[self.figures]
        span = f"the labels from {value.min():g} to {value.max():g}"
        if given is not None:
            family = next((one for one in ("delta", "log", "moneyness") if one in given), "strike")
            if family not in fitting and not (family == "moneyness" and "offset" in fitting):
                self.points.doubt(
                    "strike",
                    _COMPARED,
                    "axis-contradicted",
                    f"the labels are read as {given}, as given, but do not then lie about the "
                    f"money. Check {setting('smile_axis', given)} and the spot",
                )
            return given
        said = [name for name in _WORDS if self._says(name)]
        said += ["offset"] if {"moneyness", "strike"} & set(said) else []
        meaning = next((name for name in said if name in fitting), None)
        if meaning is None and fitting == ["moneyness", "strike"]:
            # With a spot of 100, or of 1, they are the same.
            same = np.abs(self.level / (100 if value.max() > 5 else 1) - 1) < 1e-4
            fitting = ["strike"] if same.all() else fitting
        ratio = np.median(value / self.level[self.figures])
        if (
            meaning is None
            and "strike" in said
            and 0.6 < ratio < 1.6
            and "percent" not in self.form
        ):
            meaning = "strike"
        if meaning is None and len(fitting) != 1:
            could = " or ".join(one.replace("offset", "moneyness") for one in fitting)
            raise self.account.refused(
                "strike",
                _COMPARED,
                f"{span} {f'could be {could}' if could else 'do not lie about the money'}. "
                f"Check the spot, or give {setting('smile_axis', 'strike')}, 'moneyness', "
                "'log-moneyness', 'call-delta' or 'put-delta'",
            )
        sure = meaning is not None or "number" not in self.form
        meaning = meaning or fitting[0]
        axis = self._refined(meaning)
        evidence = f"the labels are read as {axis.replace('-', ' ')}"
        near = meaning != "strike" and 0.6 < ratio < 1.6
        if not sure and (near or meaning in ("log", "offset") or set(said) - {"strike", "offset"}):
            evidence += f", which nothing confirms. Give {setting('smile_axis', axis)} if so"
            self.points.doubt("strike", _COMPARED, "axis-assumed", evidence)
        else:
            self.account.followed("strike", _COMPARED, evidence)
        return axis

    def _refined(self, meaning: str) -> str:
        if meaning == "strike":
            return meaning
        if meaning == "delta":
            return self._side_of_deltas()
        forward = re.search(_OF_FORWARD, self.words) or np.isnan(self.spot).all()
        if meaning != "log":
            return "forward-moneyness" if forward else "moneyness"
        of_spot = re.search(r"k ?/ ?s|\bs0? ?/ ?k|spot\W*(log|money)", self.words)
        if not forward and not of_spot and np.nanmax(np.abs(self.forward / self.spot - 1)) > 1e-3:
            self.points.doubt(
                "strike",
                "the words around the labels with spot and forward",
                "axis-assumed",
                "log moneyness is taken to be ln(K/F), which nothing confirms. Give "
                f"{setting('smile_axis', 'log-forward-moneyness')}, or 'log-moneyness' for ln(K/S)",
            )
        return "log-moneyness" if of_spot and not forward else "log-forward-moneyness"

    def _side_of_deltas(self) -> str:
        said = set(re.findall(r"\b(call|put)s?\W*delta|delta\W*(call|put)", self.words))
        sides = {one or other for one, other in said}
        value = self.value[self.figures]
        if value.max() < 0 or sides == {"put"}:
            return "put-delta"
        if value.min() > 0 and sides != {"call"} and not all(self.frame["kind"][self.figures]):
            self.points.doubt(
                "strike",
                "the deltas with the words around them",
                "axis-assumed",
                "the deltas are taken to be those of calls; as those of puts they would mirror "
                f"the smile. Give {setting('smile_axis', 'call-delta')} or 'put-delta'",
            )
        return "call-delta"

    def _at_figures(self, axis: str) -> Floats:
        if axis == "strike":
            return np.asarray(self.value)
        base = self.forward if "forward" in axis else self.level
        if "forward" in axis:
            self._doubt_assumed_forward()
        value, chosen = self.value, self.value[self.figures]
        in_percent = np.abs(chosen).max() > 5 or bool({"percent", "offset"} & set(self.form))
        ratio = value / 100 if in_percent else value
        if axis.startswith("log"):
            ratio = np.exp(ratio)
        elif chosen.min() <= 0 or "offset" in self.form:
            ratio = 1 + (value / 100 if np.abs(chosen).max() > 1 else ratio)
        if re.search(r"\b[sf]0? ?/ ?k\b", self.words):
            self.account.note("moneyness is the underlying over the strike, as the file says")
            ratio = 1 / np.where(ratio > 0, ratio, np.nan)
        return np.asarray(base * ratio)

    def _deltas(self, axis: str) -> Floats:
        """Signed, as decimals."""
        size = np.abs(self.value)
        size = size / 100 if size.max() > 1 else size
        is_put = (self.form == "put") | (self.value < 0)
        self._check_currency()
        stated = self.frame["kind"].to_numpy(str)
        is_put |= self.figures & np.where(stated == "", axis == "put-delta", stated == "put")
        return np.asarray(np.where(is_put, -size, size))

    def _pair(self) -> str:
        """Text that may name the currency pair, even with each currency in a cell of its own."""
        words = re.sub(r"\b([A-Z]{3}) \| (?=[A-Z]{3}\b)", r"\1", self.points.melted.words)
        named = re.sub(r"\W", "", self.account.underlying or "")
        return f"{named} {words}".upper().replace("_", " ")

    def _check_currency(self) -> None:
        """A call on a pair's second currency is a put on the pair."""
        for currency in sorted(set(CURRENCY.findall(self.points.melted.words))):
            if re.search(rf"\b[A-Z]{{3}}/?{currency}\b", self._pair()):
                raise self.account.refused(
                    "kind",
                    "the labels with the currency pair",
                    f"its calls and puts are on {currency}, the second currency of its pair. "
                    "Label them by the first, on which its calls are puts",
                )

    def _delta_convention(self) -> str:
        compared = "the convention with the words around the table"
        said = None
        if found := re.search(
            r"(spot|forward|fwd)\W*(p\.?a\.?\W*)?delta|delta\W*(spot|forward|fwd)", self.words
        ):
            said = (found[1] or found[3]).replace("fwd", "forward")
        if re.search(r"(?<!not )(?<!non.)(?<!un)(prem\w*\W*(adj|incl)|\bpa\b)", self.words):
            said = f"{said or 'spot'}-adjusted"
        convention = self.options.delta_convention or said or "spot"
        evidence = f"deltas are {convention.replace('-adjusted', '')} deltas, " + (
            "adjusted for the premium"
            if "adjusted" in convention
            else "not adjusted for the premium"
        )
        # The market adjusts where the premium is paid in the pair's first currency.
        adjusts = re.search(r"\b(USD/?[A-Z]{3}|EUR/?(?!USD|OPE)[A-Z]{3})\b", self._pair())
        if said not in (None, convention):
            evidence += f", as given, but the file says {said}"
        elif said or self.options.delta_convention or not adjusts:
            self.account.followed("strike", compared, evidence)
            return convention
        else:
            evidence += f", but {adjusts[1]} is usually quoted with the adjustment"
        evidence += f". Check {setting('delta_convention', said or 'spot-adjusted')}"
        code = "delta-contradicted" if said else "delta-assumed"
        self.points.doubt("strike", compared, code, evidence)
        return convention

    def _at_deltas(self, delta: Floats, convention: str) -> Floats:
        self._doubt_assumed_forward()
        frame = self.frame
        if convention.startswith("spot"):
            discount = np.exp(-frame["dividend"] * frame["years"])
            by_forward = self.forward / self.level * np.exp(-frame["rate"] * frame["years"])
            discount = discount.fillna(by_forward.where(frame["spot"].notna()))
            if discount.isna().any():
                self.points.doubt(
                    "strike",
                    "spot deltas with the rates",
                    "carry-assumed",
                    "spot deltas need the foreign rate or dividend yield, which is taken as zero. "
                    f"Give {setting('dividend', 'RATE')}",
                )
            delta = delta / discount.fillna(1).to_numpy()
        adjusted = convention.endswith("adjusted")
        return np.asarray(
            self.forward * np.exp(log_strike_at_delta(delta, self.width, adjusted=adjusted))
        )

    def _doubt_assumed_forward(self) -> None:
        frame = self.frame
        if (frame["forward"].isna() & (frame["rate"].isna() | frame["dividend"].isna())).any():
            self.points.doubt(
                "strike",
                "the labels with the forwards",
                "carry-assumed",
                "the strikes depend on forwards, for which a missing rate or yield is taken as "
                f"zero. Give {setting('rate', 'RATE')} and {setting('dividend', 'RATE')}",
            )

    def _at_the_money(self, axis: str, delta_convention: str) -> Floats:
        usual = "delta-neutral" if axis.endswith("delta") else "forward"
        usual = "spot" if axis in ("moneyness", "log-moneyness") else usual
        said = next((one for one in ("forward", "spot") if f"atm {one}" in self.form), None)
        if found := re.search(r"\batm\W{1,3}(?:is )?(forward|fwd|spot)\b(?!\W*delta)", self.words):
            said = said or found[1].replace("fwd", "forward")
        convention = self.options.atm_convention or said or usual
        self.account.followed(
            "strike", "ATM with the words around it", f"at the money is the {convention} strike"
        )
        if convention == "spot":
            return np.asarray(self.level)
        self._doubt_assumed_forward()
        shift = log_neutral_strike(self.width, adjusted=delta_convention.endswith("adjusted"))
        return np.asarray(self.forward * np.exp(shift if convention == "delta-neutral" else 0))
