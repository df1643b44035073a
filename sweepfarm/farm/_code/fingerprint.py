"""Recognising that a study's code has changed.

A fingerprint covers the function's bytecode, and whatever it reaches by name in the user's own
code: helpers, classes, constants, defaults and closures. Comments, docstrings and line numbers
do not count. Installed libraries count by name only; their versions are recorded separately.
A built-in study counts by its name and its declared result version, and never by its source.

The digests in `parts` are part of the store's format. Whatever else can be seen, and what cannot,
goes into `findings`.
"""

import copyreg
import functools
import hashlib
import importlib
import os
import re
import sys
import types
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import PurePath

import numpy as np
import pandas as pd

from sweepfarm._core import InputError, import_reference
from sweepfarm._version import RESULTS_VERSION
from sweepfarm.farm._cells.frames import in_default_units
from sweepfarm.farm._code import bytecode, pandas_state
from sweepfarm.farm._code.findings import Findings, Memo
from sweepfarm.farm._code.origins import made_afresh
from sweepfarm.farm._code.own_names import lasting_name
from sweepfarm.farm._code.process_state import (
    GENERATORS,
    global_generator_name,
    holds_no_data,
    quantlib_readings,
)
from sweepfarm.farm._code.whose import (
    is_familiar,
    is_library_code,
    is_namespace,
    is_numbas,
    is_users_file,
    is_users_module,
    users_file,
)
from sweepfarm.farm._study import Study, is_built_in

FUNCTION, RESULTS = "the function", "the results of sweepfarm's own functions"

# Marks code that calls sweepfarm. Both strings enter stored digests: they are part of the format.
_USES_SWEEPFARM = {"sweepfarm's numerical code": "a4fcbc879c11514cd1df15b780c0a0bb"}
_REFERENCE = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_][\w.]*")
_CLASS_BOOKKEEPING = re.compile(
    r"__(doc|dict|weakref|module|firstlineno|annotat\w+|dataclass_\w+|slotnames)__|_abc_impl|"
    r"__pydantic_(?!fields__)\w+"  # They hold addresses, and repeat the fields.
)
_PLAIN = frozenset({type(None), bool, int, float, complex, bytes, list, tuple, dict, np.ndarray})
# Then each object is described once only: a graph has far more paths than nodes.
_MOST_STEPS = 100_000
# Their state names this process's handles, and not the data behind them.
_HANDLES = ("xarray.backends.", "dask.")


def digest(data: str | bytes) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:32]


class Fingerprint:
    """Collects `parts`, a digest for each named piece of code, and the user's `modules`.

    One that works `within` another shares its findings, and files them all under `part`.
    """

    def __init__(
        self, own_package: str = "", within: "Fingerprint | None" = None, part: str = FUNCTION
    ) -> None:
        self.parts: dict[str, str] = {}
        self.modules: set[str] = within.modules if within else set()
        self.findings: Findings = within.findings if within else Findings()
        self._own_package = own_package
        self._open: set[int] = set()  # What is being described.
        self._definitions: dict[int, tuple[int, object]] = {}
        self._objects: dict[int, tuple[int, object]] = {}
        self._steps = 0
        self._part = self._root = part
        self._is_pinned = within is not None

    def add(self, name: str, value: object) -> None:
        before = self._part
        self._part = before if self._is_pinned else name
        text = self.describe(value)  # First, since it may add to this very part.
        self._part = before
        self.parts[name] = digest(self.parts.get(name, "") + text)

    def add_apart(self, name: str, value: object) -> None:
        """As one part, so that one more value on an axis changes no other."""
        own = Fingerprint(within=self, part=name)
        own.add(name, value)
        self.parts[name] = digest(repr(sorted(own.parts.items())))

    def _note(self, notes: dict[str, str], text: str, part: str | None = None) -> None:
        part = self._part if part is None or self._is_pinned else part
        notes[part] = digest(notes.get(part, "") + text)

    def _aside(self, owner: object, value: object, part: str | None = None) -> str:
        """Describe more of `owner`, once for each part, and leave `parts` as they are."""
        part = self._part if part is None or self._is_pinned else part
        if (key := (id(owner), part, owner is value)) in self.findings.described:
            return "again"
        self.findings.described[key] = owner
        own = Fingerprint(self._own_package, self, part)
        own._root, own._open = self._root, self._open
        return own.describe(value) + repr(sorted(own.parts.items()))

    def _detail(self, owner: object, value: object) -> None:
        self._note(self.findings.details, self._aside(owner, value))

    def _hint(self, owner: object, value: object, part: str | None = None) -> None:
        self._note(self.findings.hints, self._aside(owner, value, part), part)

    def _unsure(self, reason: str) -> None:
        self.findings.unsure.setdefault(self._part, f"{self._part} {reason}")

    def _is_users(self, module_name: str | None) -> bool:
        top = (module_name or "").partition(".")[0]
        self.findings.libraries.add(top)
        if top == "sweepfarm":
            self.parts |= _USES_SWEEPFARM
            return False
        module = sys.modules.get(module_name or "")
        if module is None or top == "__main__":
            return True
        if is_users_file(getattr(module, "__file__", None) or ""):
            self.modules.add(module.__name__)
            return True
        return top == self._own_package

    def describe(self, value: object) -> str:
        """Text that differs whenever `value` does, and is the same in every process."""
        self._steps += 1
        if type(value) not in _PLAIN:
            self._inspect(value)
        if value is None or isinstance(value, int | float | complex | str | bytes | PurePath):
            return repr(value)
        if isinstance(value, np.ndarray | np.generic):
            array = np.asarray(value)
            content = self.describe(array.tolist()) if array.dtype.hasobject else array.tobytes()
            return f"{array.dtype}{array.shape}{digest(content)}"
        if isinstance(value, types.ModuleType):
            return value.__name__
        if isinstance(value, types.FunctionType | type):
            return self._definition(value)
        if id(value) in self._open:
            return "again"
        self._open.add(id(value))
        try:
            return self._describe_composite(value)
        except Exception:  # Too deep, or it objects to being looked at.
            self.findings.loose.add(self._part)
            return self._opaque(value)
        finally:
            self._open.remove(id(value))

    def _inspect(self, value: object) -> None:
        """Note what a value has beyond the plain type as which it is described."""
        self.findings.mention(value)
        if type(value) is str:
            return
        if isinstance(value, types.ModuleType):
            self._whole_module(value)
        elif isinstance(value, np.ma.MaskedArray):
            fill = None if value is np.ma.masked else value.fill_value
            self._detail(value, [np.ma.getmaskarray(value), fill])
        elif isinstance(value, np.ndarray) and not isinstance(value, np.memmap):
            self._detail(value, [type(value), getattr(value, "__dict__", None)])
        elif isinstance(value, int | float | str | list | tuple | set | Mapping):
            if is_users_module(type(value).__module__):
                state = getattr(value, "__dict__", None)
                self._detail(type(value), type(value))
                self._detail(value, state)
            elif isinstance(value, defaultdict):
                self._hint(value, value.default_factory)

    def _whole_module(self, module: types.ModuleType) -> None:
        self.findings.libraries.add(module.__name__.partition(".")[0])
        if is_users_module(module.__name__):
            self._unsure(f"may use anything in the module {module.__name__}")
            self.findings.namespaces[id(vars(module))] = vars(module)

    def _definition(self, value: types.FunctionType | type) -> str:
        if id(value) in self._definitions:
            if isinstance(value, types.FunctionType) and self._is_users(value.__module__):
                self._note(self.findings.hints, str(self._definitions[id(value)][0]))
            return "again"
        self._definitions[id(value)] = len(self._definitions), value
        if isinstance(value, type) and is_numbas(value):  # A jitclass.
            self._detail(value, value.__bases__)
            self.findings.wrappers.setdefault(id(value), (value, value.__bases__[0]))
        if self._is_users(value.__module__):
            self.findings.versioned.add(self._part)
            return self._class(value) if isinstance(value, type) else self._function(value)
        self.findings.names.add(f".{value.__name__}")
        if isinstance(value, types.FunctionType) and "<locals>" in value.__qualname__:
            self._hint(value, bytecode.closure(value))
        return lasting_name(value.__module__, value.__qualname__)

    def _describe_composite(self, value: object) -> str:
        if isinstance(value, list | tuple):
            return f"[{','.join(map(self.describe, value))}]"
        if isinstance(value, set | frozenset):
            return self._set(value)
        if value is os.environ:
            self.findings.names.add(".environ")
            self.findings.once_loose.add(self._part)
            return "environ"
        if isinstance(value, Mapping):
            return self.describe(list(value.items()))
        if isinstance(value, pandas_state.PandasObject):
            return self._frame(value)
        if isinstance(value, property):
            return self.describe([value.fget, value.fset])
        for inner in ("py_func", "_pyfunc", "__wrapped__"):  # numba and functools wrappers
            if callable(wrapped := getattr(value, inner, None)):
                return self._wrapper(value, wrapped)
        if isinstance(value, functools.cached_property):
            return self.describe(value.func)
        return self._instance(value)

    def _set(self, members: set[object] | frozenset[object]) -> str:
        ordered: Iterable[object] = members
        if not all(type(each) in _PLAIN or type(each) is str for each in members):
            # Only the first to lead to a class describes it, and a set's order is the process's.
            ordered = sorted(members, key=lambda each: re.sub(r"0x\w+", "", repr(each)))
            self.findings.once_loose.add(self._part)
        return f"{{{','.join(sorted(map(self.describe, ordered)))}}}"

    def _frame(self, value: pandas_state.PandasObject) -> str:
        self._hint(frame := in_default_units(pd.DataFrame(value)), pandas_state.form_of(value))
        if own := pandas_state.own_state(value):
            self._detail(value, own)
        try:
            return self.describe([list(frame), pd.util.hash_pandas_object(frame).to_numpy()])
        except (TypeError, ValueError):  # It holds lists, or the like.
            return self.describe([list(frame), frame.index.tolist(), frame.to_numpy(object)])

    def _wrapper(self, wrapper: object, wrapped: object) -> str:
        text = self.describe(wrapped)
        if isinstance(wrapper, types.MethodType):
            self._detail(wrapper, [wrapper.__func__, wrapper.__self__])
        elif is_users_module(type(wrapper).__module__):
            self._detail(wrapper, [type(wrapper), _attributes(wrapper)])
        elif isinstance(wrapped, types.FunctionType) and is_users_module(wrapped.__module__):
            self.findings.wrappers.setdefault(id(wrapper), (wrapper, wrapped))
            options = [getattr(wrapper, name, None) for name in ("targetoptions", "otypes")]
            self._hint(wrapper, options)
        return text

    def _instance(self, value: object) -> str:
        findings, kind = self.findings, type(value)
        if id(value) in self._objects and self._steps > _MOST_STEPS:
            findings.once_loose.add(self._part)
            return f"object {self._objects[id(value)][0]}"
        self._objects.setdefault(id(value), (len(self._objects), value))
        if global_generator_name(value):  # As does each of scipy's distributions.
            findings.once_loose.add(self._part)
            return kind.__qualname__
        if isinstance(value, GENERATORS):
            findings.generators.setdefault(id(value), (self._part, value))
            findings.loose.add(self._part)
        if not is_familiar(kind.__module__):  # Its state may hold addresses, times or caches.
            findings.loose.add(self._part)
        if kind.__module__.startswith(_HANDLES):
            findings.loose.add(self._part)
            findings.names.add(".open")
        if kind.__module__.startswith("QuantLib"):
            self._hint(value, quantlib_readings(value))
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:
            return self._opaque(value)
        if isinstance(reduced, str):
            findings.names.add(f".{reduced}")
        else:
            reduced = tuple(list(each) if isinstance(each, Iterator) else each for each in reduced)
            findings.versioned.add(self._part)
        if is_users_module(kind.__module__) and (memo := Memo.in_object(self._part, value)):
            findings.memos[memo.key] = memo
        return self.describe([kind, reduced])

    def _opaque(self, value: object) -> str:
        reducer = copyreg.dispatch_table.get(type(value))  # As for ufuncs and regular expressions.
        if reducer and " " not in getattr(
            value, "__name__", ""
        ):  # `frompyfunc` gives only a label.
            self._detail(value, reducer(value))
        elif not holds_no_data(value):
            self._unsure("holds an object that cannot be looked into")
        return type(value).__qualname__

    def _class(self, cls: type) -> str:
        if is_users_module(type(cls).__module__):
            self._detail(type(cls), type(cls))
        members = {k: v for k, v in vars(cls).items() if not _CLASS_BOOKKEEPING.fullmatch(k)}
        return self.describe([cls.__bases__, sorted(members.items())])

    def _function(self, function: types.FunctionType) -> str:
        bodies = {
            code: bytecode.instructions(code) for code in bytecode.nested_code(function.__code__)
        }
        steps = [step for body in bodies.values() for step in body]
        outer = {
            step.argval: function.__globals__[step.argval]
            for step in steps
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__
        }
        outer |= bytecode.closure(function)
        scratch = bytecode.scratch_names(steps, outer)
        attributes = sorted({name for code in bodies for name in code.co_names})
        is_library = is_library_code(function.__code__)
        for name, value in outer.items():
            if isinstance(value, types.ModuleType):
                self._module_members(value, attributes, set())
                self.findings.libraries.add(value.__name__.partition(".")[0])
                if name not in scratch and not bytecode.is_passed_on(name, steps):
                    self.parts[name] = digest(self.parts.get(name, "") + value.__name__)
                    self.findings.module_names.add(name)
                    continue
            if name not in scratch:
                self._add_global(name, value, function.__globals__)
            elif not is_library:
                self._scratch(name, value, function, steps)
        package = function.__globals__.get("__package__") or ""
        for module in bytecode.imported_names(function.__code__, package):
            self.imported_inside(module, attributes)
        code = [self._code(each, body) for each, body in bodies.items()]
        if not is_library:
            self.findings.code.setdefault(self._root, set()).update(map(digest, code))
            self._uses(function, bytecode.names_in_use(steps) - outer.keys(), steps)
            for extension in pandas_state.extensions(attributes):
                self._detail(extension, extension)
        if hasattr(function, "cache_clear"):
            self.findings.wrappers.setdefault(id(function), (function, function))
        return self.describe([code, function.__defaults__, function.__kwdefaults__])

    def _add_global(self, part: str, value: object, namespace: Mapping[str, object]) -> None:
        self.add(part, value)
        is_data = not (callable(value) or isinstance(value, types.ModuleType | set | frozenset))
        if is_data and part.rpartition(".")[2] in made_afresh(namespace):
            self.findings.loose.add(self._part if self._is_pinned else part)

    def _scratch(
        self, name: str, value: object, function: types.FunctionType, steps: bytecode.Steps
    ) -> None:
        """A name that the code writes to may be a log, a cache or the study's settings."""
        part = self._part if self._is_pinned else name
        self.findings.loose.add(part)
        if bytecode.is_read_back(name, steps, value):
            self.findings.unsure.setdefault(part, f"{name} is both read and written")
            self._hint(value, value, name)
            if bytecode.is_filled_on_demand(name, steps, value):
                memo = Memo.in_function(name, value, function)
                self.findings.memos[memo.key] = memo

    def _uses(self, function: types.FunctionType, names: set[str], steps: bytecode.Steps) -> None:
        if (variables := bytecode.environment_variables(steps)) is not None:
            self.findings.variables |= variables
            names = names - {".environ", ".getenv"}
        self.findings.names |= names
        if bytecode.looks_up_names(names, steps):
            self._unsure("looks up names as it runs")
            self.findings.namespaces[id(function.__globals__)] = function.__globals__
        if attributes := _attributes(function):
            self._hint(function, attributes)

    def _module_members(self, module: types.ModuleType, names: list[str], seen: set[str]) -> None:
        if module.__name__ in seen or not (self._is_users(module.__name__) or is_namespace(module)):
            return
        for name in names:
            part = f"{module.__name__}.{name}"
            if isinstance(member := vars(module).get(name), types.ModuleType):
                self._module_members(member, names, seen | {module.__name__})
            elif member is not None:
                self._add_global(part, member, vars(module))
            if name in vars(module):  # None is no part, and a change from it must show.
                self._note(self.findings.hints, str(member is None), part)

    def imported_inside(self, module: str, names: list[str]) -> None:
        self.findings.libraries.add(top := module.partition(".")[0])
        if top == "sweepfarm":
            self._is_users(module)
        elif users_file(module):
            self.findings.imports[module] = self.findings.imports.get(module, set()) | set(names)
            self._module_members(importlib.import_module(module), names, set())

    def _code(self, code: types.CodeType, steps: bytecode.Steps) -> str:
        for constant in bytecode.constants(steps):
            self.findings.mention(constant)
        texts, self.findings.texts = self.findings.texts, {}  # Operations name no files.
        text = self.describe(bytecode.outline(code, steps))
        self.findings.texts = texts
        return text


def _attributes(value: object) -> dict[str, object]:
    """What the user has set on a function or a wrapper."""
    found = getattr(value, "__dict__", {})
    return {k: v for k, v in found.items() if not k.startswith("__") and k != "declaration"}


def fingerprint_study(
    study: Study, values: Iterable[object], named: Mapping[str, object] | None = None
) -> Fingerprint:
    """Fingerprint a study, and any "module:name" of the user's among its parameter `values`.

    `named` has the values on its axes that are not their own labels, by the name of their part.
    """
    module = getattr(study.function, "__module__", None) or ""
    is_plain = isinstance(study.function, types.FunctionType)
    found = Fingerprint(own_package=module.partition(".")[0] if is_plain else "")
    if study.is_built_in:
        found.parts[FUNCTION] = study.reference
    else:
        found.add(FUNCTION, study.function)
        if study.declaration.batch:
            found.add(FUNCTION, "batch")
    for value in (each for each in values if isinstance(each, str)):
        found.findings.mention(value)
        is_reference = _REFERENCE.fullmatch(value) and value not in found.parts
        if is_reference and users_file(value.partition(":")[0]):
            try:
                found.add_apart(value, import_reference(value))
            except InputError:
                continue  # Only a string that looks like a reference.
    for name, each in (named or {}).items():
        found.add_apart(name, each)
    if "sweepfarm" in found.findings.libraries and not study.is_built_in:
        found.parts[RESULTS] = str(RESULTS_VERSION)
    return found


def first_version_parts(reference: str, parts: Mapping[str, str]) -> dict[str, str]:
    """The parts of a stage that was stored with no result version, as those of version 1."""
    if is_built_in(reference):
        return {**parts, FUNCTION: reference}
    return {**parts, RESULTS: "1"}
