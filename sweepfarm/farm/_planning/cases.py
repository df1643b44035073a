"""Cases: one axis whose points each set several parameters."""

import inspect
import json
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import Axis
from sweepfarm.farm._cells.labels import CODE, KEY, Labels, other_key
from sweepfarm.farm._cells.objects import show, to_json
from sweepfarm.farm._planning.job import at_key
from sweepfarm.farm._planning.values import read_values, told_apart

Row = Mapping[str, object]


def as_cases(name: str, given: object, parameters: Mapping[str, inspect.Parameter]) -> object:
    """What a job says of an axis, with rows spelt out as cases and completed for the study.

    Tables listed for one of the study's own parameters are values of it, and not cases.
    """
    if name not in parameters and (isinstance(given, pd.DataFrame) or is_rows(given)):
        given = {"cases": given}
    if not isinstance(given, Mapping):
        return {"cases": given} if isinstance(given, pd.DataFrame) else given
    rows = given.get("cases")
    if isinstance(rows, pd.DataFrame):
        levels = [key for key in rows.index.names if key in parameters and key not in rows]
        return {**given, "cases": rows.reset_index(levels) if levels else rows}
    if isinstance(rows, list | tuple) and is_rows(rows):
        keys = dict.fromkeys(key for row in rows for key in row if key in parameters)
        defaults = {key: parameters[key].default for key in keys}
        defaults = {k: v for k, v in defaults.items() if v is not inspect.Parameter.empty}
        completed = [{**row, **{k: v for k, v in defaults.items() if k not in row}} for row in rows]
        return {**given, "cases": completed}
    return given


def is_rows(given: object) -> bool:
    if not isinstance(given, list | tuple) or not given:
        return False
    return all(isinstance(row, Mapping) for row in given)


def _columns(name: str, rows: Sequence[Row] | pd.DataFrame) -> dict[str, Labels]:
    listed: dict[str, Iterable[object]] = {}
    if not len(rows):
        raise InputError("there are no cases; give at least one.")
    if isinstance(rows, pd.DataFrame):
        if rows.columns.has_duplicates:
            raise InputError(f"two columns are named {rows.columns[rows.columns.duplicated()][0]}.")
        for key, column in rows.items():
            # pandas turns None into NaN, so what is missing is given as None.
            has_gaps = column.isna().any()
            listed[key] = column.astype(object).where(column.notna(), None) if has_gaps else column
    elif not is_rows(rows):
        raise InputError("each case must be a table, such as { xi = 0.3 }.")
    else:
        names = list(dict.fromkeys(key for row in rows for key in row))
        if any(len(row) < len(names) for row in rows):
            raise InputError(f"every case must set the same parameters: {', '.join(names)}.")
        listed = {key: [row[key] for row in rows] for key in names}
    if not listed:
        raise InputError("the cases set no parameter; give each at least one.")
    columns = {}
    for key, values in listed.items():
        if not isinstance(key, str) or key == name:
            raise InputError(f"{key!r} cannot name a column of the axis {name}; rename it.")
        with at_key(key):
            columns[key] = read_values(values)
    return columns


def named_cases(name: str, rows: Mapping[str, Row]) -> Axis:
    return Axis.of(name, {name: read_values(rows), **_columns(name, list(rows.values()))})


def listed_cases(name: str, rows: Sequence[Row] | pd.DataFrame) -> Axis:
    """Each is labelled and seeded by its values, whatever the order of the rows and columns.

    An index of names takes the place of the values.
    """
    columns = _columns(name, rows)
    index = rows.index if isinstance(rows, pd.DataFrame) else pd.Index([])
    if index.inferred_type == "string" and index.is_unique:
        return Axis.of(name, {name: read_values(index), **columns})
    names = sorted(columns)
    identities = zip(*(columns[key].mark(KEY).tolist() for key in names), strict=True)
    keys = [other_key(json.dumps([names, each])) for each in identities]
    words = [
        [f"{key}={show(value)}" for value in (each.values if each.has_objects else each.given())]
        for key, each in columns.items()
    ]
    short = [", ".join(row) for row in zip(*words, strict=True)]
    texts = told_apart(short, keys, short.__getitem__)
    marks = {KEY: np.array(keys), CODE: np.array([*map(to_json, texts.tolist())])}
    return Axis.of(name, {name: Labels(texts, marks), **columns})
