"""The options of the readers, declared once for Python, the command line and job files."""

# ruff: noqa: RUF009 (`_option` returns a dataclass field)

import dataclasses
import datetime as dt
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from sweepfarm._core import InputError, shell_word, unknown_name

EVERY_UNDERLYING = "all"  # In capitals it is a ticker.
UNITS = {
    "strike": ("plain", "cents", "thousandths"),
    "price": ("plain", "coin", "cents", "volatility"),
    "days": ("calendar", "trading"),
    "tau": ("years", "months"),
    "rate": ("decimal", "percent"),
    "dividend": ("decimal", "percent"),
    "implied_vol": ("decimal", "percent"),
    "returns": ("simple", "log", "gross", "percent", "log-percent", "gross-percent"),
}
_NUMBER = re.compile(r"\s*([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(%?)\s*")


def given_number(value: object) -> float | None:
    """The number that `spot`, `rate` or `dividend` is, or None if it names a table."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, str) and (found := _NUMBER.fullmatch(value)):
        return float(found[1].replace(",", ".")) / (100 if found[2] else 1)
    return None


def setting(name: str, value: object) -> str:
    """Spell an option for a message, both as a keyword or job key and as a flag."""
    keyword = f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"
    table, _, key = name.partition(".")
    if key:
        return f"{keyword} ({flag_name(table)} {shell_word(f'{key}={value}')})"
    return f"{keyword} ({flag_name(name)} {shell_word(str(value))})"


def is_universe(underlying: object) -> bool:
    """Whether this value of the option asks for more than one underlying."""
    return underlying == EVERY_UNDERLYING or isinstance(underlying, list | tuple)


def choose_among(name: object) -> str:
    """The remedy for files that have several underlyings."""
    return (
        f"Choose one with {setting('underlying', name)}, or fit each of them with "
        f"--underlying {EVERY_UNDERLYING}, or the same key in a job."
    )


def flag_name(name: str) -> str:
    """A table's flag is singular, since it is given once for each entry."""
    tables = ("columns", "units", "kind_codes")
    return "--" + (name.removesuffix("s") if name in tables else name).replace("_", "-")


def _option(
    meaning: str, *, default: object = None, takes: type = str, choices: tuple[str, ...] = ()
) -> Any:
    return field(default=default, metadata={"help": meaning, "takes": takes, "choices": choices})


@dataclass(frozen=True)
class FileOptions:
    """How to read any file. Each is needed only when the file itself leaves the matter open."""

    columns: Mapping[str, str] | None = _option(
        "Map a field to a header or a column number, as strike=K. An empty name ignores it.",
        takes=dict,
    )
    units: Mapping[str, str] | None = _option(
        "A field's unit, as rate=percent, strike=cents, price=volatility or days=trading.",
        takes=dict,
    )
    underlying: str | None = _option(
        "Which underlying to take from files that have several. In calibrate, estimate and a job, "
        "all or several names give the axis underlying."
    )
    date_order: str | None = _option(
        "Order of day, month and year in dates such as 01/02/03.", choices=("dmy", "mdy", "ymd")
    )
    decimal: str | None = _option("The decimal mark.", choices=("point", "comma"))
    separator: str | None = _option("The character between cells, or 'tab'.")
    encoding: str | None = _option("The text encoding, such as cp1250.")
    sheet: str | None = _option("The sheet of a workbook.")
    timezone: str | None = _option("Convert stamps that carry a zone to this one.")
    max_megabytes: float = _option(
        "Refuse a file larger than this, once decompressed.", default=2000.0, takes=float
    )

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """From a caller's keywords, of which None means the default."""
        names = [option.name for option in dataclasses.fields(cls)]
        for name in options:
            if name not in names:
                raise unknown_name("option", name, names)
        return cls(**{name: value for name, value in options.items() if value is not None})

    def __post_init__(self) -> None:
        for option in dataclasses.fields(self):
            value = getattr(self, option.name)
            if value is not None:
                object.__setattr__(self, option.name, _checked(option, value))
        for name, unit in (self.units or {}).items():
            if name not in UNITS:
                raise unknown_name("field in units", name, UNITS)
            if unit not in UNITS[name]:
                raise unknown_name(f"unit of {name}", unit, UNITS[name])

    def unit(self, name: str) -> str | None:
        return (self.units or {}).get(name)


@dataclass(frozen=True)
class QuoteOptions(FileOptions):
    """What a file of option quotes may lack."""

    date: str | dt.date | None = _option("The quote date, as YYYY-MM-DD.", takes=dt.date)
    expiry: str | dt.date | None = _option("The expiry, as YYYY-MM-DD.", takes=dt.date)
    kind: str | None = _option("What every row is.", choices=("call", "put"))
    kind_codes: Mapping[str, str] | None = _option(
        "What a code in the column of kinds means, as 1=call.", takes=dict
    )
    spot: object = _option("The underlying's price: a number or a price history.", takes=object)
    rate: object = _option("The interest rate: 0.024, 2.4% or a yield-curve file.", takes=object)
    dividend: object = _option("The dividend yield: 0.018, 1.8% or a dated file.", takes=object)
    dividends: object = _option(
        "Cash dividends: a file of ex-dates and amounts, by ticker if several.", takes=object
    )
    smile_axis: str | None = _option(
        "What the numbers along the smile of a volatility table are.",
        choices=(
            *("strike", "moneyness", "forward-moneyness", "log-moneyness"),
            *("log-forward-moneyness", "call-delta", "put-delta"),
        ),
    )
    delta_convention: str | None = _option(
        "The delta of a volatility table; adjusted is for the premium. Unless given: spot.",
        choices=("spot", "forward", "spot-adjusted", "forward-adjusted"),
    )
    atm_convention: str | None = _option(
        "The strike that ATM means. Unless given: delta-neutral among deltas.",
        choices=("delta-neutral", "forward", "spot"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for code, kind in (self.kind_codes or {}).items():
            if kind.lower() not in ("call", "put"):
                raise InputError(f"kind_codes must map {code!r} to call or put, not to {kind!r}")


@dataclass(frozen=True)
class PrepareOptions(QuoteOptions):
    """How quotes are timed, given a forward and screened."""

    min_days: float = _option("Shortest life kept, in calendar days.", default=7.0, takes=float)
    max_days: float = _option("Longest life kept, in calendar days.", default=730.0, takes=float)
    max_deviations: float = _option(
        "Keep strikes within this many at-the-money standard deviations of the forward.",
        default=3.0,
        takes=float,
    )
    min_bid: float = _option(
        "Keep bids above this; a negative value keeps zero bids.", default=0.0, takes=float
    )
    max_spread: float = _option(
        "Widest bid-ask spread kept, as a fraction of the price.", default=float("inf"), takes=float
    )
    min_volume: float | None = _option(
        "Least volume kept. By default, last prices need a trade and live quotes do not.",
        takes=float,
    )
    keep_crossed: bool = _option("Keep bids above the ask.", default=False, takes=bool)
    keep_in_the_money: bool = _option("Keep in-the-money options.", default=False, takes=bool)
    settlement: str = _option(
        "The series kept: auto takes the evening one where an expiry has both.",
        default="auto",
        choices=("auto", "evening", "morning"),
    )
    forwards: str = _option(
        "auto uses rates, dividends and forwards where given; parity ignores them.",
        default="auto",
        choices=("auto", "parity"),
    )
    exercise: str = _option(
        "American prices lose their early-exercise premium. auto goes by a style column, the "
        "root and the quotes.",
        default="auto",
        choices=("auto", "european", "american"),
    )
    clock: str = _option(
        "Time to expiry in calendar days over 365, or trading days over 252.",
        default="calendar",
        choices=("calendar", "trading"),
    )
    calendar: str | None = _option(
        "An exchange-calendars name such as XNYS or BVMF, or 'none' for no closed days."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_days > self.max_days:
            raise InputError(f"min_days ({self.min_days:g}) is above max_days ({self.max_days:g})")
        if self.max_deviations <= 0:
            raise InputError("max_deviations must be positive; inf keeps every strike")


def _checked(option: dataclasses.Field[object], value: object) -> object:
    name, takes, choices = option.name, option.metadata["takes"], option.metadata["choices"]
    if choices:
        value = {".": "point", ",": "comma"}.get(str(value), str(value).lower())
        if value not in choices:
            raise unknown_name(name, value, choices)
    elif takes is float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or value != value:
            raise InputError(f"{name} must be a number, not {value!r}")
        return float(value)
    elif takes is bool and not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    elif takes is dict:
        if not isinstance(value, Mapping):
            raise InputError(f"{name} must map fields to names, not be {value!r}")
        return {str(key): "" if item is None else str(item) for key, item in value.items()}
    elif name == "underlying" and isinstance(value, list | tuple):
        raise InputError(
            f"one underlying is read here, and not {', '.join(map(str, value))}. Several go in "
            "calibrate, estimate, or the quotes or prices of a job."
        )
    elif takes is dt.date:
        try:
            return dt.date.fromisoformat(str(value).strip()[:10])
        except ValueError:
            raise InputError(f"{name} must be a date written YYYY-MM-DD, not {value!r}") from None
    return str(value) if takes is str else value
