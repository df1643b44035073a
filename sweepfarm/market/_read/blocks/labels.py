"""What stands along the axes of a volatility table: `3M`, `90%`, `25D put`, `rr_10`, `1Y ATM`."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache

from sweepfarm.market._read.dates import parse_day
from sweepfarm.market._read.layouts import KNOWN_NAMES, plain
from sweepfarm.market._read.table import PADDING

BY_DELTA = ("delta", "call", "put", "rr", "bf")
QUOTE_SIDES = {
    **dict.fromkeys(("bid", "bids", "geld", "买价"), "bid"),
    **dict.fromkeys(("ask", "asks", "offer", "offers", "brief", "卖价"), "ask"),
    **dict.fromkeys(("mid", "中价"), "mid"),
    **dict.fromkeys(("spread", "价差"), "spread"),
}
DAY_PATTERN = (
    r"(?<![\d.])(?:\d{4}[-/._]\d\d?[-/._]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|(?:19|20)\d{6}"
    r"|\d\d?[- ]?[^\W\d_]{3,10}[- ,]*(?:\d{4}|\d\d)|[^\W\d_]{3,9}\.?[ -]\d\d?[ ,|-]+\d{4})(?!\d)"
)
_UNITS = {
    "D": "d day days dia dias tag tage t jour jours 天 日",
    "W": "w wk wks week weeks semana semanas woche wochen semaine semaines 周",
    "M": "m mo mos mth mths month months mes meses monat monate mois 月 个月",
    "Y": "y yr yrs year years a an ans ano anos año años jahr jahre 年",
}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_TERM = re.compile(r"(?<![\d.,])(\d+(?:[.,]\d+)?) ?([^\W\d_]+)")
_MONTH = re.compile(r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ '-]?(\d\d|20\d\d)")
_SIDE = re.compile(rf"(?<![a-z])({'|'.join(QUOTE_SIDES)})(?![a-z])")
_NOISE = re.compile(
    r"[(\[]\s*%\s*[)\]]|[$€£()\[\]]|(?<![a-z])(?:vols?|iv|ivol|impl|implied|volatility|sigma|pct"
    r"|strike|moneyness|mny|curncy)(?![a-z])"
)
_N = r"(\d[\d.,]*(?:e[-+]\d+)?|\.\d+)"
_D = r"(?:delta|d|δ|∆)"
_NAMED = {
    "rr": "rr|r|riskreversal|riskrev",
    "bf": "bf|b|fly|bfly|butterfly|str|strangle|st|ss",
    "call": "c|call|calls",
    "put": "p|put|puts",
}
_POINTS = (
    ("number", rf"[kxm]?[=:]?([-+]?{_N})"),
    ("percent", rf"([-+]?{_N})%"),
    ("offset", rf"atmf?([-+]{_N})%"),
    ("d", rf"([-+]?{_N})d"),
    ("delta", rf"([-+]?{_N})%?{_D}"),
    ("delta", rf"{_D}=?([-+]?{_N})"),
    *((form, rf"-?{_N}%?-?{_D}?-?(?:{names}){_D}?") for form, names in _NAMED.items()),
    *((form, rf"{_D}?(?:{names})-?{_D}?{_N}{_D}?") for form, names in _NAMED.items()),
    *((form, rf"{_D}{_N}(?:{names})") for form, names in _NAMED.items()),
)
# The currency that a call buys or a put sells, as in `25D Call EUR`.
CURRENCY = re.compile(r"(?:(?<=(?i:call)[ _])|(?<=(?i:put)[ _]))(?!VOL|BID|ASK|MID)[A-Z]{3}\b")
_ATM = re.compile(r"(?:50d)?(?:atm|atthemoney|dns|平值|平价)(f|s|dns|dn)?(?:50d)?")


@dataclass(frozen=True)
class Label:
    """A point of the smile, a time to expiry, or both."""

    form: str = ""
    """number, percent, offset, delta, call, put, rr, bf, atm, or d for either days or delta."""
    figure: str = ""
    """As written, since only the whole file shows its decimal mark."""
    time: str = ""
    """A term such as `3M` or `1Y6M`, a month such as `jun 24`, or a date as written."""
    side: str = ""

    @property
    def rough_value(self) -> float:
        """Good enough to tell the order of labels."""
        text = self.figure if "e" in self.figure else re.sub(r"[.,](?=.*[.,])", "", self.figure)
        try:
            return float(text.replace(",", "."))
        except ValueError:
            return float("nan")


def is_day(text: str) -> bool:
    found = re.fullmatch(rf"(?:[A-Za-z]{{3}},? )?({DAY_PATTERN})(?:[ T]\d\d?:\d.*)?", text)
    return found is not None and any(parse_day(found[1]))


def month_of(text: str) -> tuple[str, str] | None:
    """The month's name and the year, in a label such as `Jun-24`."""
    found = _MONTH.fullmatch(text.lower())
    return None if found is None else (found[1], found[2])


def terms_of(time: str) -> list[tuple[float, str]]:
    """The counts and units in a label's term, or nothing if it is a date."""
    if not re.fullmatch(r"([\d.]+[DWMY])+", time):
        return []
    return [(float(count), unit) for count, unit in re.findall(r"([\d.]+)([DWMY])", time)]


@lru_cache(maxsize=1 << 14)
def parse_label(cell: str) -> Label | None:
    text = unicodedata.normalize("NFKC", cell).strip(PADDING)
    if not text or len(text) > 40 or (text[0].isalpha() and _is_other_name(text)):
        return None
    if is_day(text) or month_of(text):
        return Label(time=text)
    # Tickers such as EURUSD25R1M, where V marks the at-the-money volatility.
    text = re.sub(r"^[A-Z]{6}V(?=\d|ON)", "atm ", text)
    text = re.sub(
        r"^(?!STRIKE)[A-Z]{3}/?[A-Z]{3}(?<!FLY)(?<!VOL)(?<!PUT)(?=[ _]?\d|[ _]A)", "", text
    )
    text = CURRENCY.sub("", text).lower().replace("_", " ").replace("−", "-")
    side = _SIDE.search(text)
    label = _without_side(_NOISE.sub(" ", _SIDE.sub(" ", text)).strip())
    return replace(label, side=QUOTE_SIDES[side[1]]) if label and side else label


def _is_other_name(text: str) -> bool:
    return plain(text) in KNOWN_NAMES and not plain(text).startswith("atm")


def _without_side(text: str) -> Label | None:
    if point := _point(text):
        return point
    if text in ("on", "o/n", "overnight", "sw"):
        return Label(time="1W" if text == "sw" else "1D")
    terms = [found for found in _TERM.finditer(text) if found[2] in _UNIT_OF]
    # Beside another term, 25D is a delta.
    terms = [found for found in terms if _UNIT_OF[found[2]] != "D"] or terms[:1]
    if not terms:
        return None
    time = "".join(found[1].replace(",", ".") + _UNIT_OF[found[2]] for found in terms)
    rest = (text[: terms[0].start()] + " " + text[terms[-1].end() :]).strip(" /")
    if not rest:
        return Label(time=time)
    point = _point(rest)
    return point and replace(point, time=time, form="delta" if point.form == "d" else point.form)


def _point(text: str) -> Label | None:
    if re.search(r"\d \d(?!\d\d(?!\d))", text):  # Two numbers, and not digits in groups.
        return None
    text = text.replace(" ", "")
    if found := _ATM.fullmatch(text):
        return Label("atm", {"f": "forward", "s": "spot"}.get(found[1], ""))
    for form, pattern in _POINTS:
        if found := re.fullmatch(pattern, text):
            return Label(form, found[1])
    return None
