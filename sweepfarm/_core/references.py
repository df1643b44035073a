"""Finding the user's functions and classes by "module:name"."""

import importlib

from sweepfarm._core.errors import InputError, unknown_name


def import_reference(reference: str) -> object:
    """The object that "package.module:name" refers to."""
    module_name, _, path = reference.partition(":")
    importlib.invalidate_caches()
    try:
        found: object = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(
            f"cannot import {module_name!r} ({type(error).__name__}: {error}). "
            "Put the module beside the job file or on PYTHONPATH, or install it."
        ) from error
    for name in path.split("."):
        if not hasattr(found, name):
            public = (each for each in dir(found) if not each.startswith("_"))
            raise unknown_name(f"name in {module_name}:", name, public)
        found = getattr(found, name)
    return found


def reference_to(member: object) -> str:
    """The "module:name" of a function or a class."""
    name = getattr(member, "__qualname__", type(member).__name__)
    return f"{getattr(member, '__module__', '')}:{name}"
