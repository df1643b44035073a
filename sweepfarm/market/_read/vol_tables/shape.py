"""Whether a table holds volatilities by label, and which of its axes is which."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from sweepfarm._core import unknown_name
from sweepfarm.market._options import QuoteOptions, setting
from sweepfarm.market._read.blocks.facts import FIELDS, TIME_FIELDS, field_of
from sweepfarm.market._read.blocks.labels import BY_DELTA, QUOTE_SIDES, Label, is_day, parse_label
from sweepfarm.market._read.layouts import QUOTE_FIELDS, name_forms, plain
from sweepfarm.market._read.table import Table

POINT_FIELDS = ("strike", "moneyness", "delta")
_TIME_FORMS = {"", "number", "d"}
_SMILE_WORDS = re.compile(r"(?i)strik|money|delta|basis|exerc|^\W*k\W*$|行权|执行")
_TIME_WORDS = re.compile(r"(?i)tenor|term|matur|expir|day|year|month|laufz|^\W*(t|ttm|tau)\W*$|期")


@dataclass
class Shape:
    fields: dict[str, int]
    """The columns that are named for what they hold."""
    across: dict[int, Label] = field(default_factory=dict)
    """The columns of volatilities. In a long table their labels have at most a side."""
    time: int | None = None
    """The column of terms or expiries, unless the headers hold them."""
    point: int | None = None
    """The column of strikes, moneyness or deltas, unless the headers hold them."""
    times_across: bool = False
    is_long: bool = False
    is_certain: bool = True
    """Numbers over a column of dates could also be the tickers of a price history."""
    guessed: bool = False
    """Whether only the sizes of the numbers showed which axis is which."""
    problem: str = ""


def find_shape(table: Table, options: QuoteOptions) -> Shape | None:
    named = set(map(field_of, table.headers)) | set(options.columns or ())
    if table.layout.columns or (named & {"strike", "contract"} and named & {"price", "bid"}):
        by_ticker = "strike" not in named and sum(map(bool, map(parse_label, table.headers))) > 2
        if not by_ticker:
            return None
    labels = {}
    for index, header in enumerate(table.headers):
        sides = [one for one in table.labels[index] if plain(one) in QUOTE_SIDES]
        if label := parse_label(" ".join([header, *sides[:1]])):
            labels[index] = label
    if table.headers[:2] == ["1", "2"] and table.headers[-1] == str(len(table.headers)):
        return None  # The columns have no names, and were numbered.
    wide = len(labels) > 1 or any(label.form == "atm" for label in labels.values())
    if not wide and not named & {"implied_vol", "volume", "bid_vol", "bid"}:
        return _long_by_labels(table, options) if named & {*POINT_FIELDS} else None
    fields = _fields(table, options, labels if wide else {})
    if wide and not (fields.keys() & {"implied_vol"} and fields.keys() & {*POINT_FIELDS}):
        taken = set(fields.values())
        shape = _wide(table, fields, {at: one for at, one in labels.items() if at not in taken})
        if shape is not None and not (options.columns or {}).keys() & {*TIME_FIELDS, "strike"}:
            _check_axes(table, shape)
        return shape
    return _long(table, fields, labelled=options.smile_axis not in (None, "strike"))


def _fields(table: Table, options: QuoteOptions, labels: dict[int, Label]) -> dict[str, int]:
    free = [index for index in range(len(table.headers)) if index not in labels]
    forms = {index: name_forms(table.headers[index]) for index in free}
    fields: dict[str, int] = {}
    for name, header in (options.columns or {}).items():
        if name not in QUOTE_FIELDS:
            raise unknown_name("field in columns", name, QUOTE_FIELDS)
        exact = [
            at for at, one in enumerate(table.headers) if header and plain(one) == plain(header)
        ]
        if header.isdecimal() and 1 <= int(header) <= len(table.headers):
            exact = [at for at in exact if at not in labels] or [int(header) - 1]
        if header and not exact:
            raise table.account.error(str(unknown_name("column", header, table.headers)))
        fields |= {name: exact[0]} if exact else {}
    for name, aliases in FIELDS.items():
        if name not in (options.columns or {}) and name != "contract":
            found = (at for alias in aliases for at in free if alias in forms[at])
            if (at := next((at for at in found if at not in fields.values()), None)) is not None:
                fields[name] = at
    _add_currency_rates(table, fields, {at: forms[at][0] for at in free})
    return fields


def _add_currency_rates(table: Table, fields: dict[str, int], names: dict[int, str]) -> None:
    """Beside `rd`, `rf` is the foreign rate; and rates may be named for the pair's currencies."""
    if "rd" in names.values() and "rf" in names.values():
        fields["rate"], fields["dividend"] = (
            next(at for at in names if names[at] == name) for name in ("rd", "rf")
        )
    around = [
        *table.titles,
        table.account.file,
        *(cell for row in table.sample[:1] for cell in row),
    ]
    rates = {re.sub(r"^r|rate|depo|yield", "", name): at for at, name in names.items()}
    for foreign, domestic in re.findall(r"(?=([a-z]{3})/?([a-z]{3}))", " ".join(around).lower()):
        if foreign != domestic and {foreign, domestic} <= rates.keys():
            fields.setdefault("dividend", rates[foreign])
            fields.setdefault("rate", rates[domestic])


def _cells(table: Table, index: int) -> list[str]:
    if table.separator or table.places:
        return [row[index].strip() for row in table.sample if index < len(row) and row[index]]
    cells = table.load([index])[0].as_text().values.drop_null()
    return list(cells[:200].to_pylist())


def _labels_in(table: Table, index: int) -> list[Label]:
    """A column's labels, or none unless most of its cells are labels or names of side rows."""
    cells = [cell for cell in _cells(table, index) if not field_of(cell) or parse_label(cell)]
    labels = [label for label in map(parse_label, cells) if label]
    return labels if 2 * len(labels) > len(cells) else []


def _time_column(table: Table, fields: dict[str, int]) -> int | None:
    """Dates are preferred to terms, which are then checked against them."""
    taken = {at for name, at in fields.items() if name not in TIME_FIELDS}
    named = [at for at, name in enumerate(table.headers) if field_of(name) in TIME_FIELDS]
    own = [fields[name] for name in ("expiry", "tau", "days", "months", "tenor") if name in fields]
    found = {at: _labels_in(table, at) for at in [*own, *named] if at not in taken}
    timed = [
        at for at, labels in found.items() if labels and {o.form for o in labels} <= _TIME_FORMS
    ]
    return next(iter([at for at in timed if is_day(found[at][0].time)] or timed), None)


def _long(table: Table, fields: dict[str, int], *, labelled: bool) -> Shape | None:
    """`labelled`: the user says that a column of strikes holds something else."""
    across = {
        fields[f"{side}_vol"]: Label(side=side)
        for side in ("bid", "ask")
        if f"{side}_vol" in fields
    }
    if "implied_vol" in fields:
        across[fields["implied_vol"]] = Label(side="mid" if across else "")
    elif "volume" in fields and plain(table.headers[fields["volume"]]) == "vol":
        across[fields["volume"]] = Label()
    point = next((fields[name] for name in POINT_FIELDS if name in fields), None)
    if not across or point is None or fields.keys() & {"price", "bid"}:
        return None
    time = _time_column(table, fields)
    if "strike" in fields and not labelled:
        if time is None:
            return None
        # The reader of chains needs no help with plain strikes beside dates or counts of days.
        terms = any(re.fullmatch(r"([\d.]+[WMY])+", one.time) for one in _labels_in(table, time))
        plain_strikes = all(one.form == "number" for one in _labels_in(table, point))
        if plain_strikes and not terms and fields.get("tenor") != time:
            return None
    return Shape(fields, across, time, point, is_long=True)


def _long_by_labels(table: Table, options: QuoteOptions) -> Shape | None:
    """Beside labels such as `25D RR`, the one spare column is of volatilities, by any name."""
    fields = _fields(table, options, {})
    spare = [at for at, name in enumerate(table.headers) if name and at not in fields.values()]
    points = [fields[name] for name in POINT_FIELDS if name in fields]
    if len(spare) != 1 or not points:
        return None
    if not {"rr", "bf"} <= {label.form for label in _labels_in(table, points[0])}:
        return None
    return _long(table, fields | {"implied_vol": spare[0]}, labelled=True)


def _wide(table: Table, fields: dict[str, int], labels: dict[int, Label]) -> Shape | None:
    forms = Counter(label.form for label in labels.values())
    # A corner may name the headers beside it, and not the labels below it.
    for name in fields.keys() & {*TIME_FIELDS, *POINT_FIELDS}:
        below = {label.form for label in _labels_in(table, fields[name])}
        if below == {""} if name in POINT_FIELDS else below - _TIME_FORMS:
            fields = {other: at for other, at in fields.items() if other != name}
    taken = {at for name, at in fields.items() if name not in {*TIME_FIELDS, *POINT_FIELDS}}
    others = [at for at in range(len(table.headers)) if at not in labels and at not in taken]
    unnamed = [at for at in others if at not in fields.values() and _labels_in(table, at)]
    # A first column that counts the rows is no axis.
    unnamed = [at for at in unnamed if _cells(table, at)[:3] != ["0", "1", "2"]]
    unnamed.sort(key=lambda at: all(one.form == "number" for one in _labels_in(table, at)))
    time = _time_column(table, fields)
    point = next((fields[name] for name in POINT_FIELDS if name in fields), None)
    if not labels:
        return None
    if 2 * forms[""] > len(labels) or (forms[""] and set(forms) == {"", "d"}):
        point = next(iter(unnamed), time) if point is None else point
        if point is None or not any(one.form for one in _labels_in(table, point)):
            return None
        across = {at: one for at, one in labels.items() if one.form in ("", "d")}
        return Shape(fields, across, point=point, times_across=True)
    across = {at: one for at, one in labels.items() if one.form}
    if all(one.time for one in across.values()):
        return Shape(fields, across)
    if time is not None:
        return Shape(fields, across, time)
    either = set(forms) <= {"number", "d"}
    if point is not None:
        return Shape(fields, across, point=point, times_across=True) if either else None
    if not unnamed:
        return Shape(fields, across, is_certain=bool(forms.keys() & {"percent", "atm", *BY_DELTA}))
    down, header = _labels_in(table, unnamed[0]), table.headers[unnamed[0]]
    by_rows, by_columns = (
        Shape(fields, across, unnamed[0]),
        Shape(fields, across, None, unnamed[0], True),
    )
    if any(not one.form for one in down) or not either:
        by_rows.is_certain = not either or any(len(one.time) < 6 for one in down)
        return by_rows
    if any(one.form not in ("number", "d") for one in down):
        return by_columns
    # A corner such as "strike \ days" names the rows first.
    for word in re.split(r"[\\|]|/(?![SF]\b)", header):
        if _SMILE_WORDS.search(word) or field_of(word) in POINT_FIELDS:
            return by_columns
        if _TIME_WORDS.search(word):
            return by_rows
    shape = by_columns if _spans_like_times(list(across.values())) else by_rows
    shape.guessed = True
    return shape


def _check_axes(table: Table, shape: Shape) -> None:
    """Where both axes are plain numbers, their sizes must bear out which is which."""
    at = shape.point if shape.times_across else shape.time
    if at is None:
        return
    down, across = _labels_in(table, at), list(shape.across.values())
    if not down or any(label.form not in ("number", "d") for label in (*down, *across)):
        return
    times, points = map(_spans_like_times, (across, down) if shape.times_across else (down, across))
    if (times == points and shape.guessed) or (points and not times and at == 0):
        shape.problem = (
            "has numbers along both axes, and does not show which are the times to expiry. Say "
            f"what the rows are with {setting('columns.strike', str(at + 1))}, or with "
            f"{setting('columns.days', str(at + 1))} or the same for tau, in years"
        )


def _spans_like_times(labels: list[Label]) -> bool:
    """Times span a factor of three or more. So do deltas, but they are symmetric about a half."""
    values = np.array([label.rough_value for label in labels])
    low, high = values.min(), values.max()
    return bool(low > 0 and high >= 3 * low and round(low + high, 6) not in (1, 100))
