"""The Python reference: which names are public, and a page for each package's."""

import functools
import importlib
import inspect
import json
import types

from docs.generate import table

PACKAGES = ["market", "models", "calibration", "estimators", "inference", "report", "farm"]
_MEMBERS = (types.FunctionType, classmethod, staticmethod, property, functools.cached_property)
# Only sweepfarm itself calls these classes' methods.
_METHODS_ARE_INTERNAL = {"Files", "Repair"}


@functools.cache
def public_objects():
    """Each function and class in a package's `__all__`, by its dotted name."""
    faces = map(importlib.import_module, ["sweepfarm", *(f"sweepfarm.{p}" for p in PACKAGES)])
    found = {f"{f.__name__}.{name}": getattr(f, name) for f in faces for name in f.__all__}
    return {name: each for name, each in found.items() if callable(each)}


def public_bases(cls):
    """The public classes that a class derives from, nearest first, by their dotted names."""
    names = {each: name for name, each in public_objects().items() if inspect.isclass(each)}
    return {names[base]: base for base in cls.__mro__[1:] if base in names}


def own_members(cls):
    """A class's public methods and properties, less those that a public base already describes."""
    bases = public_bases(cls).values()
    shared = {owner for base in bases for owner in base.__mro__}
    owners = [e for e in cls.__mro__ if e.__module__.startswith("sweepfarm") and e not in shared]
    found = {name: member for owner in reversed(owners) for name, member in vars(owner).items()}
    return {
        name: member
        for name, member in found.items()
        if isinstance(member, _MEMBERS)
        and not (name.startswith("_") or cls.__name__ in _METHODS_ARE_INTERNAL)
        and all(member is not inspect.getattr_static(base, name, None) for base in bases)
        and (member.__doc__ or not any(hasattr(base, name) for base in bases))
    }


def _link(name):
    return f"[`{name.rpartition('.')[2]}`][{name}]"


def _entry(name, each):
    if not inspect.isclass(each):
        return f"::: {name}"
    members = list(own_members(each))
    options = {
        "members": members,
        "inherited_members": members,
        "merge_init_into_class": "\nParameters\n" in inspect.getdoc(each),  # Else it is a result.
    }
    bases = " and ".join(map(_link, public_bases(each)))
    more = f"\n\nIt also has what is listed under {bases}." if bases else ""
    return f"::: {name}\n    options: {json.dumps(options)}{more}"


def _page(package):
    objects = {k: v for k, v in public_objects().items() if k.rpartition(".")[0] == package}
    names = sorted(objects, key=lambda name: (inspect.isclass(objects[name]), name.lower()))
    rows = [
        [_link(name), " ".join(inspect.getdoc(objects[name]).split("\n\n")[0].split())]
        for name in names
    ]
    parts = [
        f"# {package}",
        importlib.import_module(package).__doc__,
        "Units are years, decimals and continuous compounding, unless an entry says otherwise.",
        table(["Name", "What it is"], rows),
        *(_entry(name, objects[name]) for name in names),
    ]
    return "\n\n".join(parts) + "\n"


def pages():
    """Each package's page, as directives for mkdocstrings."""
    return {"sweepfarm": _page("sweepfarm")} | {p: _page(f"sweepfarm.{p}") for p in PACKAGES}
