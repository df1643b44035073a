"""Telling the user's own code from that of installed libraries."""

import functools
import importlib.util
import sys
import sysconfig
import types
from pathlib import Path

PACKAGE = Path(__file__).parents[2]
_FAMILIAR = {"sweepfarm", "numpy", "scipy", "pandas", "xarray", *sys.stdlib_module_names}


@functools.cache
def is_users_file(file: str) -> bool:
    path = Path(file).resolve()
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    roots = (Path(sysconfig.get_path("stdlib")).resolve(), PACKAGE.resolve())
    return path.suffix == ".py" and not installed and not any(map(path.is_relative_to, roots))


def users_file(module: str) -> str | None:
    """The source of a module that is not an installed library, found without importing it."""
    try:
        spec = importlib.util.find_spec(module.partition(".")[0])
        if spec and (spec.origin is None or is_users_file(spec.origin)):
            spec = importlib.util.find_spec(module)
    except (ImportError, ValueError, AttributeError):
        return None
    return spec.origin if spec and spec.origin and is_users_file(spec.origin) else None


def is_library_code(code: types.CodeType) -> bool:
    """A decorator's wrapper bears the user's module name, and a notebook's code has no file."""
    file = code.co_filename
    return file.startswith("<frozen") or (file.endswith(".py") and not is_users_file(file))


def is_users_module(name: str | None) -> bool:
    if (module := sys.modules.get(name or "")) is None or name == "__main__":
        return True
    return is_users_file(getattr(module, "__file__", None) or "")


def is_familiar(module: str) -> bool:
    """Whether the state of its objects is known to be the same in every process."""
    top = module.partition(".")[0]
    return top in _FAMILIAR or top.startswith("_cython") or is_users_module(module)


def is_numbas(value: object) -> bool:
    return str(type(value).__module__).startswith("numba.")  # Cython's metaclass has no string.


def is_namespace(module: types.ModuleType) -> bool:
    return hasattr(module, "__path__") and getattr(module, "__file__", None) is None
