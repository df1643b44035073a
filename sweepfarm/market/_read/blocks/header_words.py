"""What a header that nobody listed could mean, by the words in it."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from sweepfarm.market._read.layouts import KNOWN_NAMES, plain


@dataclass(frozen=True)
class _Meaning:
    keys: str
    """Words of which the header needs one; `a+b` needs both."""
    beside: str = ""
    """Other words that do not change the meaning."""
    takes_name: bool = True
    """Whether one unknown word, such as a ticker, may stand beside them."""


_ENDS = "expiry expiration expire expires expir exp maturity mat"
_QUOTED = "price px option opt premium quote best close closing last call put"
# In the order in which they are tried, since the later ones are checked against the earlier.
MEANINGS = {
    "expiry": _Meaning(_ENDS, "date dt day datetime timestamp option contract"),
    "date": _Meaning(
        "date dt datetime timestamp time ts snapshot asof as+of updated update last+updated "
        "last+update created fetched retrieved collected scraped downloaded",
        "quote quotes trade trading time day data obs observation valuation pricing price ref "
        "reference business current download fetch capture utc",
    ),
    "strike": _Meaning("strike strikes k exercise+price", "price px level option opt"),
    "kind": _Meaning(
        "type kind cp pc right call+put is+call is+put", "option opt contract flag code or ind"
    ),
    "days": _Meaning(
        "days dte dtm",
        f"{_ENDS} to until till left remaining calendar cal trading business bus time t n num",
        takes_name=False,
    ),
    "tau": _Meaning(
        "tau texp ttm tte yte years yrs year+frac yearfrac months maturity time+exp time+expiry "
        "time+expiration time+expire t+exp",
        f"{_ENDS} to until left remaining time t year fraction",
        takes_name=False,
    ),
    "implied_vol": _Meaning(
        "iv ivol impvol sigma implied+vol implied+volatility impl+vol impl+volatility imp+vol",
        "vol mid mark bs black option opt call put",
    ),
    "bid": _Meaning("bid", _QUOTED),
    "ask": _Meaning("ask offer", _QUOTED),
    "spot": _Meaning(
        "spot s0 s underlying und stock stk index underlier",
        "price px level close closing last mid current value ref asset",
    ),
    "forward": _Meaning("forward fwd f f0 futures future fut", "price px level implied impl close"),
    "price": _Meaning(
        "price px premium mid mark settle settlement close option+value market+value v+mkt",
        f"{_QUOTED} value daily observed",
    ),
    "dividend": _Meaning(
        "q div+yield dividend+yield div+rate dividend+rate dvd+yield r+for foreign+rate",
        "div dividend dividends yield rate continuous cont annual implied",
        takes_name=False,
    ),
    "rate": _Meaning(
        "r rf rfr rate risk+free riskfree interest+rate",
        "risk free interest i zero dom domestic continuous cont annual discount short sofr ois",
        takes_name=False,
    ),
}
_NEUTRAL = {"the", "of", "in", "at", "market", "mkt", "eod", "usd", "eur", "pct", "percent"}
# Words that make a column something else: a bid's size, a price's change, a model's price.
_OTHERWISE = set(
    """size sz qty quantity volume vol count change chg diff distance ratio return ret spread log
    prev previous prior pre next open high low min max avg average std error err delta gamma vega
    theta rho model theo theoretical fair fit fitted pred predicted true bs heston intrinsic
    extrinsic moneyness norm normalized scaled exchange exch id name symbol ticker ex earnings
    listing list issue first start end delivery last time settle style exercise hist historical
    realized realised atm rank limit dividend div security instrument product value""".split()  # noqa: SIM905
)
_RESERVED = _OTHERWISE.union(*(re.split("[ +]", one.keys) for one in MEANINGS.values()))
# Listed names that have a second meaning.
_TWO_FACED = ("maturity", "settlement")


def words_of(header: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", header))
    return list(filter(None, map(plain, re.split(r"[\W_]+", spaced))))


@lru_cache(maxsize=4096)
def meanings_of(header: str) -> dict[str, bool]:
    """The fields that it could name, each with whether it does so beside an unknown word."""
    if plain(header) in KNOWN_NAMES and plain(header) not in _TWO_FACED:
        return {}
    words, found = set(words_of(header)), {}
    for name, meaning in MEANINGS.items():
        keys = [key for one in meaning.keys.split() if (key := set(one.split("+"))) <= words]
        unknown = words.difference(_NEUTRAL, meaning.beside.split(), *keys)
        if keys and len(unknown) <= meaning.takes_name and not unknown & _RESERVED:
            found[name] = bool(unknown)
    return found
