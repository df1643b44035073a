"""Fixed values as JSON, so that a store can compare them and rerun with them."""

import copy
import datetime as dt
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.farm._cells.blobs import Json, pack_arrays, pack_frame, unpack_arrays, unpack_frame
from sweepfarm.farm._code.fingerprint import Fingerprint, digest
from sweepfarm.farm._code.process_state import global_generators

_TAG = "$type"
_FROM_TEXT: dict[str, Callable[[str], object]] = {
    "float": float,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "datetime": dt.datetime.fromisoformat,
    "Timestamp": pd.Timestamp,
    "Path": Path,
}


def encode(value: object, blobs: dict[str, bytes]) -> Json:
    """Arrays and tables go into `blobs`. Other objects are kept as a digest, never as a pickle."""
    if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
        value = value.item()
    kind = type(value)
    if value is None or type(value) is bool or type(value) is int or type(value) is str:
        return value
    if type(value) is float and math.isfinite(value):
        return value
    if type(value) is list:
        return [encode(item, blobs) for item in value]
    if type(value) is dict and _TAG not in value and all(type(key) is str for key in value):
        return {key: encode(item, blobs) for key, item in value.items()}
    if type(value) is tuple:
        return {_TAG: "tuple", "items": encode(list(value), blobs)}
    if kind in (float, dt.date, dt.time, dt.datetime, pd.Timestamp):
        return {_TAG: kind.__name__, "text": str(value)}
    if isinstance(value, Path):
        return {_TAG: "Path", "text": str(value)}
    fingerprint = Fingerprint()
    identity = digest(fingerprint.describe(value) + repr(sorted(fingerprint.parts.items())))
    encoded = {_TAG: kind.__name__, "digest": identity}
    if data := _pack(value):
        blobs[digest(data)] = data
        encoded["blob"] = digest(data)
    return encoded


def canonical(value: object, leaves: list[object]) -> object:
    """Alike for values that `encode` compares as equal. `leaves` gains all but the containers."""
    if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
        value = value.item()
    if type(value) is list or type(value) is tuple:
        return [type(value).__name__, *(canonical(item, leaves) for item in value)]
    if type(value) is dict and all(type(key) is str for key in value):
        return {key: canonical(value[key], leaves) for key in sorted(value)}
    leaves.append(value)
    return int(value) if type(value) is float and value.is_integer() else value


def spelling(value: object) -> object:
    """What `canonical` passes over and a study may not: the order of keys, True for 1, and -0.0."""
    if type(value) is list or type(value) is tuple:
        return list(map(spelling, value))
    if type(value) is dict:
        return [(key if type(key) is str else "", spelling(each)) for key, each in value.items()]
    is_minus_zero = isinstance(value, float) and value == 0 and math.copysign(1, value) < 0
    return isinstance(value, bool | np.bool_) or is_minus_zero


def is_plain(value: object) -> bool:
    """Whether `encode` keeps the value itself, and no digest."""
    plain = (type(None), bool, int, float, str, dt.date, dt.time, dt.datetime, pd.Timestamp)
    return type(value) in plain or isinstance(value, Path)


def deep_copier(value: object) -> Callable[[], object]:
    """Gives each cell its own copy, so that none can alter the next's.

    The process's own generators are shared, since a copy would repeat its draws. So is whatever
    cannot be copied, such as QuantLib's objects.
    """
    shared = {id(each): each for each in global_generators().values()}

    def share_uncopyable(item: object) -> None:
        try:
            copy.deepcopy(item, dict(shared))
        except Exception:
            if isinstance(item, dict | list | tuple | set) and id(item) not in opened:
                opened.add(id(item))
                for each in [*item, *item.values()] if isinstance(item, dict) else item:
                    share_uncopyable(each)
            else:
                shared[id(item)] = item

    opened: set[int] = set()
    share_uncopyable(value)
    return lambda: copy.deepcopy(value, dict(shared))


def _pack(value: object) -> bytes | None:
    try:
        if type(value) is np.ndarray:
            return pack_arrays({"value": value})
        if type(value) in (pd.DataFrame, pd.Series):
            return pack_frame(pd.DataFrame(value).rename(columns=str))
    except (ValueError, TypeError, NotImplementedError):  # It holds arbitrary objects.
        pass
    return None


def decode(encoded: Json, read_blob: Callable[[str], bytes]) -> object:
    if isinstance(encoded, list):
        return [decode(item, read_blob) for item in encoded]
    if not isinstance(encoded, dict):
        return encoded
    if _TAG not in encoded:
        return {key: decode(item, read_blob) for key, item in encoded.items()}
    kind = encoded[_TAG]
    if "items" in encoded:
        return tuple(decode(item, read_blob) for item in encoded["items"])
    if "text" in encoded:
        return _FROM_TEXT[kind](encoded["text"])
    if "blob" not in encoded:
        raise InputError(f"a store holds no Python objects, and this value is a {kind}")
    data = read_blob(encoded["blob"])
    if kind == "ndarray":
        return unpack_arrays(data)["value"]
    return unpack_frame(data).iloc[:, 0] if kind == "Series" else unpack_frame(data)


def comparable(encoded: Json) -> Json:
    """Equal for equal values: a blob's bytes may differ between library versions."""
    if isinstance(encoded, dict):
        skipped = "blob" if _TAG in encoded else None
        return {key: comparable(item) for key, item in encoded.items() if key != skipped}
    return [comparable(item) for item in encoded] if isinstance(encoded, list) else encoded


def readable(encoded: Json) -> Any:
    """Plain JSON for people: dates as text, and objects as their type."""
    if isinstance(encoded, list):
        return [readable(item) for item in encoded]
    if not isinstance(encoded, dict):
        return encoded
    if _TAG not in encoded:
        return {key: readable(item) for key, item in encoded.items()}
    if "items" in encoded:
        return readable(encoded["items"])
    return encoded.get("text") or f"<{encoded[_TAG]} {encoded['digest'][:8]}>"
