"""Flat records from a JSON document of any nesting, each with its parents' fields and keys."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

from sweepfarm.market._read.blocks.facts import TIME_FIELDS, field_of, likely_field
from sweepfarm.market._read.blocks.labels import is_day, parse_label
from sweepfarm.market._read.dates import parse_day
from sweepfarm.market._read.layouts import KNOWN_NAMES, SIDES, plain
from sweepfarm.market._read.symbols import is_day_of, is_symbol
from sweepfarm.market._report import FileAccount, listed

Record: TypeAlias = dict[str, object]
Node: TypeAlias = Mapping[str, object]

_PRICES = {"price", "bid", "ask", "implied_vol"}
# Above a list of options, these are the underlying's.
_OF_UNDERLYING = {*_PRICES, "volume", "open_interest"}
_OTHER, _REPEATED = "in another list", "repeated in another list"


@dataclass(frozen=True)
class _Place:
    """Where a record stands: the names on its path, and what lies above it."""

    path: tuple[str, ...] = ()
    parents: tuple[Record, ...] = ()
    keys: tuple[tuple[str, str], ...] = ()
    """The keys of maps that carry a value, each with its sort."""

    def under(self, key: str, fields: Record, *, among_tickers: bool = False) -> "_Place":
        sort = _sort_of(key) or ("underlying" if among_tickers else None)
        keys = self.keys if sort is None else (*self.keys, (sort, key))
        parents = (*self.parents, fields) if fields else self.parents
        return _Place((*self.path, "*" if sort else key), parents, keys)


class QuoteCount:
    """Counts the objects with a strike and a price as the parser makes them."""

    def __init__(self) -> None:
        self.count = 0

    def __call__(self, node: Record) -> Record:
        fields = _fields(tuple(node))
        self.count += "strike" in fields and bool(fields & _PRICES)
        return node


def flat_records(document: object, account: FileAccount, counted: int) -> list[Record]:
    """The table's records. Those of other lists are counted as dropped.

    `counted` is the number of quotes that the parser saw, none of which may go missing.
    """
    groups: dict[tuple[str, ...], list[tuple[_Place, Record]]] = {}
    for place, record in _walk(document, _Place()):
        groups.setdefault(place.path, []).append((place, record))
    if not groups:
        return []
    chosen = [path for path, found in groups.items() if any(_is_quote(*one) for one in found)]
    of_options = bool(chosen)
    if not of_options:
        main = max(
            groups, key=lambda p: (bool(_fields_in(groups[p][0][1]) & _PRICES), len(groups[p]))
        )
        chosen = [path for path in groups if groups[path][0][1].keys() == groups[main][0][1].keys()]
    records, dropped, seen = list[Record](), Counter[str](), dict[str, Record]()
    for path in sorted(chosen, key=lambda path: -len(groups[path])):
        earlier = dict(seen)
        for place, own in groups[path]:
            record = _completed(place, own, of_options)
            mark = repr((own, place.keys)) if len(chosen) > 1 else ""
            if mark in earlier and record.items() <= earlier[mark].items():
                dropped[_REPEATED] += 1
            else:
                seen.setdefault(mark, record)
                records.append(record)
    others = [path for path in groups if path not in chosen]
    dropped[_OTHER] = sum(len(groups[path]) for path in others)
    found = len(records) + dropped.total()
    compared = "the records in the file with those read"
    if found < counted:
        raise account.refused(
            "rows",
            compared,
            f"holds {counted:,} quotes, but only {found:,} are nested in a way that is understood. "
            "Save them as one list of records",
        )
    account.agreed("rows", compared, f"{found:,} records")
    account.dropped.update(+dropped)
    if others:
        names = listed(".".join(path) or "the top" for path in others)
        message = f"{dropped[_OTHER]:,} records in other lists ({names}) are left out"
        if not of_options and any(_fields_in(groups[path][0][1]) & _PRICES for path in others):
            account.warnings.append(f"{message}.")
        else:
            account.note(message)
    return _under_one_spelling(records) if len(chosen) > 1 else records


@lru_cache(maxsize=1024)
def _fields(names: tuple[str, ...]) -> frozenset[str]:
    return frozenset(filter(None, map(likely_field, names)))


def _fields_in(record: Node) -> frozenset[str]:
    return _fields(tuple(record))


@lru_cache(maxsize=1 << 14)
def _sort_of(key: str) -> str | None:
    """What a key is a value of, if it is not a name."""
    if is_symbol(key):
        return "contract"
    if is_day(_day_in(key)) or re.fullmatch(r"\d{10}(\d{3})?", key):
        return "day"
    if (plain(key) in SIDES and len(key) > 1) or key in ("C", "P"):
        return "kind"
    if re.match(r"(?i)(call|put)s?_?(exp|option|chain|map|list|data|contract|quote)", key):
        return "kind"
    if (label := parse_label(key)) and (key[0].isdigit() or key[0] in "-." or label.form == "atm"):
        return "number" if label.form == "number" else "label" if label.form else "tenor"
    return None


def _day_in(key: str) -> str:
    """Brokers add the days left: `2024-04-19:38`."""
    return re.sub(r"^(\d{4}-\d\d-\d\d):\d+$", r"\1", key)


def _names_contract(record: Node) -> bool:
    if "strike" in _fields_in(record):
        return True
    return any(map(is_symbol, record.values()))


def _is_quote(place: _Place, record: Record) -> bool:
    fields, sorts = _fields_in(record), {sort for sort, _ in place.keys}
    named = _names_contract(record) or any(map(_names_contract, place.parents))
    if "contract" in sorts or (named and (fields & _PRICES or "kind" in fields | sorts)):
        return True
    keyed = "number" in sorts and ("kind" in fields | sorts or any(map(_sort_of, record)))
    return keyed and bool(fields & _PRICES or "kind" in map(_sort_of, record))


def _is_nested(value: object) -> bool:
    return isinstance(value, list | dict)


def _walk(node: object, place: _Place) -> Iterator[tuple[_Place, Record]]:
    if isinstance(node, list):
        if node and all(isinstance(row, list) and not any(map(_is_nested, row)) for row in node):
            header, *rows = node
            named = all(isinstance(cell, str) for cell in header) and any(map(field_of, header))
            names = header if named else [str(at + 1) for at in range(max(map(len, node)))]
            for row in rows if named else node:
                yield place, dict(zip(names, row, strict=named))
            return
        for item in node:
            yield from _walk(item, place)
    elif isinstance(node, dict):
        if not any(map(_is_nested, node.values())):
            yield from _flat(node, place)
        else:
            yield from _walk_object(node, place)


def _flat(node: Record, place: _Place) -> Iterator[tuple[_Place, Record]]:
    """One record, unless it maps strikes or symbols to prices."""
    sorts = {_sort_of(key) for key in node} if not _fields_in(node) else set()
    if sorts == {"contract"} or (sorts == {"number"} and "kind" in dict(place.keys)):
        for key, price in node.items():
            yield place.under(key, {}), {"price": price}
    elif node:
        yield place, node


def _walk_object(node: Record, place: _Place) -> Iterator[tuple[_Place, Record]]:
    own = {key: value for key, value in node.items() if not _is_nested(value)}
    nested = {key: value for key, value in node.items() if _is_nested(value) and value}
    nested.pop("schema", None)  # How pandas describes the columns.
    rows, used = _columns(nested, own)
    children = {}
    tickers = _are_tickers(nested)
    for key, value in nested.items():
        if key in used:
            continue
        if isinstance(value, dict) and not tickers and _describes_parent(key, value, nested):
            _merge(own, key, value)
        elif isinstance(value, dict) or (isinstance(value, list) and any(map(_is_nested, value))):
            children[key] = value
    inner = _Place(place.path, (*place.parents, own), place.keys)
    found = [(inner, row) for row in rows]
    for key, value in children.items():
        found += _walk(value, place.under(key, own, among_tickers=tickers))
    # A quote may have lists of its own, such as trades or deliverables.
    priced = bool(_fields_in(own) & _PRICES)
    if _names_contract(own):
        is_record = priced and not any(
            _names_contract(one) or at.keys != place.keys or "kind" in _fields_in(one)
            for at, one in found
        )
    else:
        is_record = priced and not any(
            _fields_in(one) & _PRICES or _is_quote(at, one) or at.keys != place.keys
            for at, one in found
        )
    if own and (is_record or not found):
        yield place, own
        found = [(_Place(at.path), one) for at, one in found]
    yield from found


def _are_tickers(nested: Node) -> bool:
    return len(nested) > 1 and all(
        re.fullmatch(r"[\^$]?[A-Z][A-Z0-9./=-]{0,9}", key)
        and not _sort_of(key)
        and (len(key) < 3 or plain(key) not in KNOWN_NAMES)
        for key in nested
    )


def _describes_parent(key: str, value: Record, siblings: Node) -> bool:
    """Whether an object holds more fields of its parent, as `greeks` does, and no records."""
    if _sort_of(key) or any(_sort_of(name) for name in value if not field_of(name)):
        return False
    if _names_contract(value) and _fields_in(value) & _PRICES:
        return False
    for name, inner in value.items():
        if isinstance(inner, list) and any(map(_is_nested, inner)):
            return False
        if isinstance(inner, dict) and not _describes_parent(name, inner, value):
            return False
    if _columns({name: one for name, one in value.items() if _is_nested(one)}, {})[0]:
        return False
    twins = sum(isinstance(one, dict) and one.keys() == value.keys() for one in siblings.values())
    return twins < 2 or field_of(key) is not None or not _fields_in(value) or "raw" in value


def _merge(own: Record, key: str, value: Record) -> None:
    of_underlying = re.match(r"(?i)underl|stock|index", key) is not None
    for name, cell in value.items():
        if isinstance(cell, dict):
            _merge(own, f"{key}_{name}" if of_underlying else name, cell)
        elif isinstance(cell, list):
            continue
        elif of_underlying:
            own.setdefault(f"underlying_{name}", cell)
        elif name == "raw" or (field_of(key) and plain(name) in ("price", "value", "px")):
            own.setdefault(key, cell)
        else:
            own.setdefault(
                f"{key}_{name}" if name in own or field_of(key) in _PRICES else name, cell
            )


def _columns(nested: Node, own: Node) -> tuple[list[Record], set[str]]:
    """Records from an object that holds a table by columns, and the keys that hold it."""
    lists = {key: one for key, one in nested.items() if isinstance(one, list) and one}
    grids = {key: one for key, one in lists.items() if all(isinstance(row, list) for row in one)}
    flat = {key: one for key, one in lists.items() if not any(map(_is_nested, one))}
    header = next((k for k in flat if plain(k) in ("columns", "fields", "header", "headers")), None)
    if header and len(grids) == 1:
        ((key, rows),) = grids.items()
        index = flat.get("index", [None] * len(rows))
        names = [*map(str, flat[header]), ""]
        pairs = zip(rows, index, strict=True)
        return [dict(zip(names, [*row, at], strict=True)) for row, at in pairs], {key}
    if len(grids) == 1 and (matrix := _matrix(flat, *grids.values())):
        return matrix, set(grids)
    maps = {
        key: one
        for key, one in nested.items()
        if isinstance(one, dict)
        and _sort_of(key) in (None, "kind")
        and not any(map(_is_nested, one.values()))
        and all(_sort_of(name) in ("day", "number") for name in one)
    }
    if (
        maps
        and any(plain(key) in KNOWN_NAMES for key in maps)
        and "kind" not in map(_sort_of, maps)
    ):
        keys = dict.fromkeys(key for column in maps.values() for key in column)
        return [{**{n: maps[n].get(key) for n in maps}, "": key} for key in keys], set(maps)
    if not flat or (_names_contract(own) and _fields_in(own) & _PRICES):
        return [], set()
    # Lists of the strikes and expiries on offer are no table.
    quoted = [key for key in flat if field_of(key) in _PRICES or _sort_of(key)]
    if not quoted and (len(flat) < len(nested) or len(set(map(len, flat.values()))) > 1):
        return [], set()
    length = len(flat[(quoted or list(flat))[0]])
    names = [key for key in flat if len(flat[key]) == length]
    if uneven := [key for key in flat if key not in names and field_of(key) and len(flat[key]) > 1]:
        raise ValueError(f"the lists {names[0]} and {uneven[0]} differ in length")
    if len(names) < 2 and not quoted:
        return [], set()
    return [{name: flat[name][at] for name in names} for at in range(length)], set(names)


def _matrix(flat: Mapping[str, list[object]], grid: list[list[object]]) -> list[Record]:
    """Rows of a matrix whose axes are lists beside it. Only its shape shows which is which."""
    times = [key for key in flat if field_of(key) in TIME_FIELDS]
    points = [key for key in flat if field_of(key) in ("strike", "moneyness", "delta")]
    if not (times and points):
        return []
    shape = (len(flat[times[0]]), len(flat[points[0]]))
    if shape[0] == shape[1]:
        raise ValueError("its matrix is square, so nothing shows which axis is which")
    rows = grid if len(grid) == shape[0] else list(zip(*grid, strict=True))
    beside = [key for key in flat if len(flat[key]) == shape[0]]
    return [
        {**{key: flat[key][at] for key in beside}, points[0]: point, "implied_vol": vol}
        for at, row in zip(range(shape[0]), rows, strict=True)
        for point, vol in zip(flat[points[0]], row, strict=True)
    ]


def _completed(place: _Place, own: Record, of_options: bool) -> Record:
    record: Record = {}
    for parent in place.parents:
        above_options = of_options and not _names_contract(parent)
        for name, cell in parent.items():
            record[_underlyings(name) if above_options else name] = cell
    if place.parents:  # The nearer field wins, however it is spelt.
        stated = _fields_in(own) & {"expiry", "strike", "kind"}
        record = {name: cell for name, cell in record.items() if field_of(name) not in stated}
    record |= own
    days = [_day_in(key) for sort, key in place.keys if sort == "day"]
    for sort, key in place.keys:
        if sort == "kind":
            kind = SIDES.get(plain(key)) or ("call" if key[0] in "cC" else "put")
            record = {"kind": kind, **record}
        elif sort in ("contract", "underlying", "tenor"):
            record.setdefault(sort, key)
        elif sort == "number" and of_options and not _names_contract(record):
            record["strike"] = key
        elif sort == "label":
            record.setdefault("delta" if re.search(r"(?i)[a-z]", key) else "moneyness", key)
        elif sort == "number" and not of_options and _fields_in(own) & {"implied_vol"}:
            record.setdefault("strike", key)
        elif sort == "number" and not of_options:
            record.setdefault("", key)
    if days and (of_options or "strike" in record):
        _add_days(record, days)
    elif days:
        record[""] = days[-1]
        record |= {"date": days[0]} if len(days) > 1 or "tenor" in record else {}
    return record


@lru_cache(maxsize=1024)
def _underlyings(name: str) -> str:
    if field_of(name) not in _OF_UNDERLYING:
        return name
    return "underlying_" + re.sub(r"(?i)^last.*", "last", name)


def _add_days(record: Record, days: list[str]) -> None:
    """Of two dated keys the later is the expiry. One alone is whichever the record lacks."""
    fields = _fields_in(record)
    if len(days) > 1:
        first, *_, last = sorted(days, key=lambda day: str(parse_day(day)[0] or day))
        record |= {n: day for n, day in (("date", first), ("expiry", last)) if n not in fields}
        return

    def written(field: str) -> list[str]:
        cells = (str(cell) for name, cell in record.items() if likely_field(name) == field)
        return [cell for cell in cells if not re.fullmatch(r"\d{1,4}(\.\d*)?", cell)]  # No counts.

    if ends := [*written("expiry"), *map(str, filter(is_symbol, record.values()))]:
        is_expiry = is_day_of(days[0], ends)
    elif starts := written("date"):
        is_expiry = not is_day_of(days[0], starts)
    else:
        is_expiry = not fields & TIME_FIELDS
    if not written(name := "expiry" if is_expiry else "date"):
        record[name] = days[0]


def _under_one_spelling(records: list[Record]) -> list[Record]:
    """Lists may name one field differently: `strike` in one, and `strikePrice` in another."""
    first: dict[str, str] = {}
    renamed: dict[tuple[str, ...], list[str]] = {}
    for names in dict.fromkeys(map(tuple, records)):
        fields = [field_of(name) for name in names]
        sole = [f if f and f != "price" and fields.count(f) == 1 else None for f in fields]
        renamed[names] = [
            first.setdefault(field, name) if field else name
            for name, field in zip(names, sole, strict=True)
        ]
    return [dict(zip(renamed[tuple(one)], one.values(), strict=True)) for one in records]
