"""What libraries keep for a whole process, and what a study's results may depend on."""

import contextlib
import contextvars
import decimal
import importlib
import io
import random
import sys
import threading
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sweepfarm.farm._code.internals import internal

GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
# As a setting, a digest of the numba kernels that a study has, and of all that they freeze.
KERNELS = "numba.core.dispatcher"
_kernels_in_use = [0]
_CURVE_YEARS = np.geomspace(1 / 365, 60, 200).tolist()


def global_generators() -> dict[str, object]:
    """Those behind the functions of `numpy.random` and `random`, and behind scipy's `rvs`."""
    drawing = {"numpy.random": np.random.normal, "the module random": random.gauss}
    return {name: method.__self__ for name, method in drawing.items()}  # type: ignore[attr-defined]


def global_generator_name(value: object) -> str | None:
    if not isinstance(value, GENERATORS):
        return None
    return next((name for name, each in global_generators().items() if each is value), None)


def holds_no_data(value: object) -> bool:
    """Of objects that cannot be looked into: locks, files being written, and bookkeeping."""
    if isinstance(value, io.IOBase):
        return value.closed or not value.readable()
    if isinstance(value, contextvars.ContextVar):
        return value.name.startswith("numpy.")  # Behind `numpy.errstate`.
    return type(value).__module__ in ("_thread", "_abc") and not isinstance(value, threading.local)


def settings_of(libraries: Iterable[str]) -> dict[str, int]:
    """The settings of these libraries that decide results. 0 is QuantLib's date when unset."""
    loaded = {name: sys.modules[name] for name in libraries if name in sys.modules}
    found = {}
    if library := loaded.get("QuantLib"):
        date = library.Settings.instance().evaluationDate
        found["QuantLib"] = 0 if date == library.Date.todaysDate() else date.serialNumber()
    if library := loaded.get("mpmath"):
        found["mpmath"] = library.mp.prec
    if "decimal" in loaded:
        found["decimal"] = decimal.getcontext().prec
    return found


def adopt_settings(settings: Mapping[str, int]) -> None:
    """Give this process the settings that another had."""
    for name, value in settings.items():
        library = importlib.import_module(name)
        if name == "QuantLib":
            date = library.Date(value) if value else library.Date()
            library.Settings.instance().evaluationDate = date
        elif name == KERNELS:
            if _kernels_in_use != [value]:  # numba would reuse a kernel that it has met before.
                stale = "workers must be restarted after a numba kernel's globals change"
                (internal(library, "Dispatcher._memo", stale) or {}).clear()
                _kernels_in_use[:] = [value]
        elif name == "mpmath":
            library.mp.prec = value
        else:
            decimal.getcontext().prec = value


def quantlib_readings(value: Any) -> list[float]:
    """What a curve or a quote shows of itself. A few cells would miss a change to one node."""
    found: list[float] = []
    with contextlib.suppress(Exception):  # It is neither, or the curve ends here.
        if hasattr(value, "discount"):
            for years in _CURVE_YEARS:
                found.append(value.discount(years, True))
        else:
            found.append(float(value.value()))
    return found
