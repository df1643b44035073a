"""What titles, sheet names and lines above a table state: its date, expiry, spot, rates or kind."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

from sweepfarm.market._read.blocks.header_words import meanings_of
from sweepfarm.market._read.blocks.labels import DAY_PATTERN, QUOTE_SIDES, is_day, parse_label
from sweepfarm.market._read.layouts import QUOTE_FIELDS, SIDES, name_forms, plain
from sweepfarm.market._read.table import is_datum

# Names that desks use beside volatilities, and that would be too loose in a chain.
_DESK_NAMES = {
    "date": "actdate valdate valuation evaluationdate calculationdate referencedate refdate "
    "curvedate surfacedate cobdate cob today horizondate",
    "expiry": "expiries expirations maturities",
    "tenor": "tenor tenors term terms period laufzeit 期限",
    "months": "months month maturitymonths tenormonths",
    "spot": "spotrate fxspot spotref refspot spotlevel referencespot underlyingspot",
    "forward": "implfwd impliedforward impliedfwd forwards fwds outright forwardrate fwdrate "
    "atmfwd atmforward f",
    "points": "fwdpoints forwardpoints fwdpts swappoints points",
    "rate": "rdom rd rdomestic domesticrate domrate ratedom ratedomestic domestic rates",
    "dividend": "rfor rforeign foreignrate forrate ratefor rateforeign foreign implyld "
    "impliedyield yield implieddividend dividends",
    "underlying": "pair ccypair currencypair",
    "moneyness": "moneyness mny logmoneyness forwardmoneyness fwdmoneyness spotmoneyness ks kf "
    "logm logstrike relativestrike lnks lnkf logks logkf logforwardmoneyness",
    "delta": "delta deltas calldelta putdelta pillar",
    "strike": "strikes",
    "quote": "bidask quoteside",
    "convention": "deltatype deltaconvention atmtype atmconvention convention",
}
FIELDS = {
    name: (*QUOTE_FIELDS.get(name, ()), *_DESK_NAMES.get(name, "").split())
    for name in (*QUOTE_FIELDS, *_DESK_NAMES)
}
TIME_FIELDS = frozenset(("expiry", "days", "tau", "tenor", "months"))
_NUMBERS = ("spot", "forward", "rate", "dividend")
_STATED = (*_NUMBERS, "date", "expiry", "tenor", "underlying")
_FIELD_OF = {alias: name for name in reversed(FIELDS) for alias in FIELDS[name]}
_PAIR = re.compile(
    r"([^\W\d][^:=|,;]*?)\s*[:=|][\s|]*([^|;]+?)\s*(?=$|[|;]|,?\s+[^\W\d][\w ]*[:=])"
)
_SPOKEN = re.compile(r"(?i)\b(spot|forward|rate|dividend)\s+(-?\d[\d.,]*\d%?|\d%?)(?![\w/-])")
_LAST = re.compile(
    r"(?i)(?:\b(?:last|spot|underlying)(?: price| value)?\s*[:=|]|^\W?[A-Z]+ \(.*\) \|)"
    r"[\s|]*(\d[\d.,]*)\s*(?:$|\|)"
)
OF_EXPIRY = re.compile(
    r"(?i)(?<![a-z])(exp(?!ort)|venc|matur|verfall|f[aä]llig|[eé]ch[eé]ance)|到期"
)
_OF_DATE = re.compile(r"(?i)(?<![a-z])(date|as ?of|quoted?|close|valuation|datum|data|fecha)|日期")


@lru_cache(maxsize=4096)
def field_of(name: str) -> str | None:
    """The field that a header or a key usually means."""
    return next((_FIELD_OF[form] for form in name_forms(name) if form in _FIELD_OF), None)


@lru_cache(maxsize=4096)
def likely_field(name: str) -> str | None:
    """As `field_of`, or else by its words. Only its values can confirm that."""
    listed = None if plain(name) == "settlement" else field_of(name)
    return listed or next(iter(meanings_of(name)), None)


def states_facts(row: Sequence[str]) -> bool:
    """Whether a row is names and values in turn, as in `Spot, 4012.5, Rate, 3%`."""
    cells = [cell for cell in row if cell]
    if not cells or len(cells) % 2 or field_of(cells[0]) not in _STATED:
        return False
    return not any(map(is_datum, cells[::2])) and not any(map(field_of, cells[1::2]))


def facts_in(lines: Iterable[str]) -> dict[str, str]:
    """Values as written, by field. A date that is not said to be either is under `day`.

    Of two such dates, the second is under `day` and the first is the quote date.
    """
    facts: dict[str, str] = {}
    for line in lines:
        for name, value in [*_SPOKEN.findall(line), *_PAIR.findall(line)]:
            field = field_of(name) or field_of(re.split(r"[\s,]+", name)[-1])
            field = "spot" if field == "underlying" and is_datum(value) else field
            if field in _NUMBERS and is_datum(value) and not is_day(value):
                facts[field] = value + "%" * ("%" in name and "%" not in value)
            elif field == "underlying":
                facts[field] = value
            elif field in ("expiry", "tenor") and (label := parse_label(value)):
                facts["expiry"] = value if label.time or label.form == "d" else ""
        if found := _LAST.search(line):
            facts["spot"] = found[1]
        _add_days(line, facts)
        words = [plain(word) for word in re.findall(r"[^\W\d_]{2,}", line)]
        kinds = {SIDES[w] for w in words if w in SIDES and (len(w) > 2 or len(words) == 1)}
        if len(kinds) == 1 and "delta" not in words:
            facts["kind"] = kinds.pop()
        if len(sides := {QUOTE_SIDES[w] for w in words if w in QUOTE_SIDES} - {"spread"}) == 1:
            facts["quote"] = sides.pop()
        if (label := parse_label(line)) and label.time and not label.form and not is_day(line):
            facts["expiry"] = line
    return {name: value for name, value in facts.items() if value}


def _add_days(line: str, facts: dict[str, str]) -> None:
    start = 0
    for found in re.finditer(DAY_PATTERN, line):
        if not is_day(found[0]):
            continue
        before, start = line[start : found.start()], found.end()
        if re.search(r"(?i)download|export|print|generat|creat|updat|retriev", before):
            facts.setdefault("saved", found[0])
        elif OF_EXPIRY.search(before) or re.fullmatch(r"(?i)\W*exp\w*\W*", line[start:]):
            facts["expiry"] = found[0]
        elif _OF_DATE.search(before):
            facts["date"] = found[0]
        else:
            if facts.get("day", found[0]) != found[0]:
                facts.setdefault("date", facts["day"])
            facts["day"] = found[0]
