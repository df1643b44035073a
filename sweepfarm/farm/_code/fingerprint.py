"""Recognising that a study's code has changed.

A fingerprint covers the function's bytecode, and whatever it reaches by name in the user's own
code: helpers, classes, constants, defaults and closures. Comments, docstrings and line numbers
do not count. Installed libraries count by name only; their versions are recorded separately.
A built-in study counts by its name and its declared result version, and never by its source.
"""

import dis
import functools
import hashlib
import importlib.util
import re
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePath

import numpy as np
import pandas as pd

from sweepfarm._core import InputError, import_reference
from sweepfarm._version import RESULTS_VERSION
from sweepfarm.farm._code.own_names import lasting_name
from sweepfarm.farm._study import Study, is_built_in

_PACKAGE = Path(__file__).parents[2]
# Marks code that calls sweepfarm. Both strings enter stored digests: they are part of the format.
_USES_SWEEPFARM = {"sweepfarm's numerical code": "a4fcbc879c11514cd1df15b780c0a0bb"}
_FUNCTION, _RESULTS = "the function", "the results of sweepfarm's own functions"
_REFERENCE = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_][\w.]*")
_IGNORED_OPERATIONS = {"NOP", "PRECALL", "PUSH_NULL", "RESUME", "EXTENDED_ARG"}
_MUTATORS = {"append", "extend", "add", "update", "setdefault", "pop", "clear", "insert"}
_CLASS_BOOKKEEPING = re.compile(
    r"__(doc|dict|weakref|module|firstlineno|annotat\w+|dataclass_\w+|slotnames)__|_abc_impl"
)


def digest(data: str | bytes) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:32]


@functools.cache
def package_digest() -> str:
    """A hash of all of sweepfarm's source."""
    files = sorted(_PACKAGE.glob("**/*.py"))
    return digest(b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in files))


@functools.cache
def is_users_file(file: str) -> bool:
    path = Path(file).resolve()
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    roots = (Path(sysconfig.get_path("stdlib")).resolve(), _PACKAGE.resolve())
    return path.suffix == ".py" and not installed and not any(map(path.is_relative_to, roots))


def _users_file(module: str) -> str | None:
    """The source of a module that is not an installed library, found without importing it."""
    try:
        spec = importlib.util.find_spec(module.partition(".")[0])
        if spec and (spec.origin is None or is_users_file(spec.origin)):
            spec = importlib.util.find_spec(module)
    except (ImportError, ValueError, AttributeError):
        return None
    return spec.origin if spec and spec.origin and is_users_file(spec.origin) else None


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


def imported_names(code: types.CodeType, package: str = "") -> Iterator[str]:
    """Whatever the code's import statements may refer to, including names that are no modules."""
    for each in nested_code(code):
        steps = [step for step in dis.get_instructions(each) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname != "IMPORT_NAME":
                continue
            try:
                name = importlib.util.resolve_name("." * level.argval + step.argval, package)
            except ImportError:
                continue
            yield name
            yield from (f"{name}.{member}" for member in members.argval or ())


def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in _IGNORED_OPERATIONS]


def _scratch_names(steps: list[dis.Instruction], outer: Mapping[str, object]) -> set[str]:
    """Outer names that the code itself writes to: counters and caches, not settings."""
    names = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for load, second, third in zip(steps, steps[1:], steps[2:], strict=False):
        if load.opname not in ("LOAD_GLOBAL", "LOAD_DEREF"):
            continue
        is_written = (
            (second.opname in ("LOAD_METHOD", "LOAD_ATTR") and second.argval in _MUTATORS)
            or third.opname == "STORE_SUBSCR"
            or (third.opname == "COPY" and third.arg == 2)  # name[key] += ...
        )
        # On other objects, such as a DataFrame, `add` and its like need not write.
        if is_written and isinstance(outer.get(load.argval), list | dict | set | deque):
            names.add(load.argval)
    return names


class Fingerprint:
    """Collects `parts`, a digest for each named piece of code, and the user's `modules`."""

    def __init__(self, own_package: str = "") -> None:
        self.parts: dict[str, str] = {}
        self.modules: set[str] = set()
        self._own_package = own_package
        self._seen: dict[int, object] = {}

    def add(self, name: str, value: object) -> None:
        text = self.describe(value)  # First, since it may add to this very part.
        self.parts[name] = digest(self.parts.get(name, "") + text)

    def _is_users(self, module_name: str | None) -> bool:
        top = (module_name or "").partition(".")[0]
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
        if value is None or isinstance(value, int | float | complex | str | bytes | PurePath):
            return repr(value)
        if isinstance(value, np.ndarray | np.generic):
            array = np.asarray(value)
            content = self.describe(array.tolist()) if array.dtype.hasobject else array.tobytes()
            return f"{array.dtype}{array.shape}{digest(content)}"
        if isinstance(value, types.ModuleType):
            return value.__name__
        if id(value) in self._seen:
            return "again"
        self._seen[id(value)] = value
        try:
            return self._describe_composite(value)
        finally:
            if not isinstance(value, types.FunctionType | type):
                del self._seen[id(value)]

    def _describe_composite(self, value: object) -> str:
        if isinstance(value, list | tuple):
            return f"[{','.join(map(self.describe, value))}]"
        if isinstance(value, set | frozenset):
            return f"{{{','.join(sorted(map(self.describe, value)))}}}"
        if isinstance(value, Mapping):
            return self.describe(list(value.items()))
        if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            frame = pd.DataFrame(value)
            return self.describe([list(frame), pd.util.hash_pandas_object(frame).to_numpy()])
        if isinstance(value, types.FunctionType | type):
            if not self._is_users(value.__module__):
                return lasting_name(value.__module__, value.__qualname__)
            return self._function(value) if not isinstance(value, type) else self._class(value)
        if isinstance(value, property):
            return self.describe([value.fget, value.fset])
        for inner in ("py_func", "_pyfunc", "__wrapped__"):  # numba and functools wrappers
            if callable(wrapped := getattr(value, inner, None)):
                return self.describe(wrapped)
        if isinstance(value, functools.cached_property):
            return self.describe(value.func)
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # Locks, open files and the like have no state that could be compared.
            return type(value).__qualname__
        if not isinstance(reduced, str):
            reduced = tuple(list(each) if isinstance(each, Iterator) else each for each in reduced)
        return self.describe([type(value), reduced])

    def _class(self, cls: type) -> str:
        members = {k: v for k, v in vars(cls).items() if not _CLASS_BOOKKEEPING.fullmatch(k)}
        return self.describe([cls.__bases__, sorted(members.items())])

    def _function(self, function: types.FunctionType) -> str:
        bodies = {code: _instructions(code) for code in nested_code(function.__code__)}
        steps = [step for body in bodies.values() for step in body]
        outer = {
            step.argval: function.__globals__[step.argval]
            for step in steps
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__
        }
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        outer |= {name: cell.cell_contents for name, cell in cells if _is_filled(cell)}
        scratch = _scratch_names(steps, outer)
        attributes = sorted({name for code in bodies for name in code.co_names})
        for name, value in outer.items():
            if isinstance(value, types.ModuleType):
                self._module_members(value, attributes, set())
            if name not in scratch:
                self.add(name, value)
        package = function.__globals__.get("__package__") or ""
        for module in imported_names(function.__code__, package):
            self._imported_inside(module, attributes)
        code = [self._code(each, body) for each, body in bodies.items()]
        return self.describe([code, function.__defaults__, function.__kwdefaults__])

    def _module_members(self, module: types.ModuleType, names: list[str], seen: set[str]) -> None:
        if module.__name__ in seen or not (
            self._is_users(module.__name__) or _is_namespace(module)
        ):
            return
        for name in names:
            if isinstance(member := vars(module).get(name), types.ModuleType):
                self._module_members(member, names, seen | {module.__name__})
            elif member is not None:
                self.add(f"{module.__name__}.{name}", member)

    def _imported_inside(self, module: str, names: list[str]) -> None:
        if module.partition(".")[0] == "sweepfarm":
            self._is_users(module)
        elif _users_file(module):
            self._module_members(importlib.import_module(module), names, set())

    def _code(self, code: types.CodeType, steps: list[dis.Instruction]) -> str:
        offsets = [step.offset for step in steps]
        described = []
        for step in steps:
            argument = step.argval
            if step.opcode in dis.hasjrel:
                argument = int(np.searchsorted(offsets, argument))
            elif isinstance(argument, types.CodeType):
                argument = None
            # Which of the two a call compiles to depends on how a notebook's cells are cut.
            described.append((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument))
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        return self.describe([arguments, described])


def _is_filled(cell: types.CellType) -> bool:
    return cell != types.CellType()


def _is_namespace(module: types.ModuleType) -> bool:
    return hasattr(module, "__path__") and getattr(module, "__file__", None) is None


def fingerprint_study(study: Study, values: Iterable[object]) -> Fingerprint:
    """Fingerprint a study, and any "module:name" of the user's among its parameter `values`."""
    module = getattr(study.function, "__module__", None) or ""
    is_plain = isinstance(study.function, types.FunctionType)
    found = Fingerprint(own_package=module.partition(".")[0] if is_plain else "")
    if study.is_built_in:
        found.parts[_FUNCTION] = study.reference
    else:
        found.add(_FUNCTION, study.function)
        if study.declaration.batch:
            found.add(_FUNCTION, "batch")
    uses_sweepfarm = _USES_SWEEPFARM.keys() <= found.parts.keys()
    for value in (each for each in values if isinstance(each, str) and _REFERENCE.fullmatch(each)):
        if value not in found.parts and _users_file(value.partition(":")[0]):
            own = Fingerprint()  # Apart, so that one more value on an axis changes no other part.
            try:
                own.add(value, import_reference(value))
            except InputError:
                continue  # Only a string that looks like a reference.
            found.parts[value] = digest(repr(sorted(own.parts.items())))
            found.modules |= own.modules
            uses_sweepfarm |= _USES_SWEEPFARM.keys() <= own.parts.keys()
    if uses_sweepfarm and not study.is_built_in:
        found.parts[_RESULTS] = str(RESULTS_VERSION)
    return found


def first_version_parts(reference: str, parts: Mapping[str, str]) -> dict[str, str]:
    """The parts of a stage that was stored with no result version, as those of version 1."""
    if is_built_in(reference):
        return {**parts, _FUNCTION: reference}
    return {**parts, _RESULTS: "1"}
