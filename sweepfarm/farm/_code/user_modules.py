"""The user's own modules as source, for processes that import them by name and lack them.

A study's function travels by value. That does not cover an import inside a function, or a model
named as "module:Class", so the modules' source goes too, and an import hook serves it.
"""

import functools
import importlib.util
import os
import sys
import tempfile
import threading
import types
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path

from sweepfarm.farm._code.bytecode import imported_names, nested_code
from sweepfarm.farm._code.whose import is_users_file

_PACKAGE_FILE = "__init__.py"


@dataclass(frozen=True)
class ModuleSource:
    """A module's text. A folder without `__init__.py` is a package with none.

    Workers must run what was fingerprinted, which is the module as the driver has it loaded. So
    its plain `constants` travel too, and it is `stale` if the file no longer has its functions.
    """

    path: str
    text: str
    constants: dict[str, object] = field(default_factory=dict)
    stale: bool = False

    @property
    def is_package(self) -> bool:
        return os.path.basename(self.path) == _PACKAGE_FILE


ModuleSources = Mapping[str, ModuleSource]


def _read(path: str | None) -> str | None:
    try:
        return importlib.util.decode_source(Path(path or "").read_bytes())
    except (OSError, SyntaxError, UnicodeError):
        return None


@functools.lru_cache(maxsize=256)
def _compiled(path: str, text: str) -> types.CodeType | None:
    try:
        return compile(text, path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return None


def _locate(name: str) -> str | None:
    """The file that defines a module of the user's, found without importing anything."""
    parent, _, last = name.rpartition(".")
    if file := getattr(sys.modules.get(name), "__file__", None):
        return file if is_users_file(file) else None
    if parent:
        above = _locate(parent)
        if above is None or os.path.basename(above) != _PACKAGE_FILE:
            return None
        base = os.path.join(os.path.dirname(above), last)
        if os.path.isfile(f"{base}.py") and not os.path.isfile(f"{base}/{_PACKAGE_FILE}"):
            return f"{base}.py"
        return os.path.join(base, _PACKAGE_FILE) if os.path.isdir(base) else None
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    folders = list((spec and spec.submodule_search_locations) or ())
    file = spec and (spec.origin or (folders and os.path.join(folders[0], _PACKAGE_FILE)))
    return file if isinstance(file, str) and is_users_file(file) else None


def _source(name: str) -> ModuleSource | None:
    if (hook := _hook()) and name in hook.sources:
        return hook.sources[name]
    if name.partition(".")[0] in ("__main__", "sweepfarm") or not (path := _locate(name)):
        return None
    return ModuleSource(path, _read(path) or "")


def _is_plain(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return type(value) in (bool, int, float, complex, str)


def _outline(code: types.CodeType) -> object:
    """Equal for code that differs only in comments and line numbers."""
    constants = [_outline(c) if isinstance(c, types.CodeType) else c for c in code.co_consts]
    return code.co_qualname, code.co_code, code.co_names, constants


def _as_loaded(source: ModuleSource, module: types.ModuleType) -> ModuleSource:
    members = list(vars(module).values())
    members += [each for cls in members if isinstance(cls, type) for each in vars(cls).values()]
    compiled = _compiled(source.path, source.text)
    on_disk = [_outline(code) for code in nested_code(compiled)] if compiled else []
    stale = any(
        _outline(each.__code__) not in on_disk
        for each in members
        if isinstance(each, types.FunctionType) and each.__code__.co_filename == source.path
    )
    constants = {k: v for k, v in vars(module).items() if not k.startswith("__") and _is_plain(v)}
    return replace(source, constants=constants, stale=stale)


def collect_modules(names: Iterable[str]) -> dict[str, ModuleSource]:
    """Those of `names` that are the user's modules, their packages, and all that they import."""
    found: dict[str, ModuleSource] = {}
    waiting, seen = list(names), {""}
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        parent = name.rpartition(".")[0]
        waiting.append(parent)
        if (source := _source(name)) is None:
            continue
        found[name] = _as_loaded(source, sys.modules[name]) if name in sys.modules else source
        if code := _compiled(source.path, source.text):
            waiting += imported_names(code, name if source.is_package else parent)
    return dict(sorted(found.items()))


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, source: ModuleSource) -> None:
        super().__init__(name, path)
        self._source = source

    def get_code(self, fullname: str) -> types.CodeType:
        return compile(self._source.text, self.path, "exec", dont_inherit=True)

    def exec_module(self, module: types.ModuleType) -> None:
        if self._source.stale:
            raise ImportError(
                f"{self._source.path} was edited after it was imported, so workers cannot run the "
                "same code. Reload it with importlib.reload, or restart Python."
            )
        super().exec_module(module)
        vars(module).update(self._source.constants)


class _Hook:
    """Goes first in `sys.meta_path`, so that an older copy on this machine is never used."""

    def __init__(self, sources: ModuleSources) -> None:
        self.sources = sources
        self.runs: set[str] = set()

    @functools.cached_property
    def _scratch(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory(prefix="sweepfarm-modules-")

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: object = None
    ) -> ModuleSpec | None:
        if (source := self.sources.get(name)) is None:
            return None
        installed = PathFinder.find_spec(name, path)
        # An identical file is better than a copy: data files may lie beside it.
        files = [source.path, installed.origin if installed else None]
        file = next((each for each in files if _read(each) == source.text), None)
        file = file or self._copy(name, source)
        folders = [
            os.path.dirname(file),
            *((installed and installed.submodule_search_locations) or ()),
        ]
        return importlib.util.spec_from_file_location(
            name,
            file,
            loader=_Loader(name, file, source),
            submodule_search_locations=folders if source.is_package else None,
        )

    def _copy(self, name: str, source: ModuleSource) -> str:
        """Tracebacks and numba's cache need a real file."""
        base = Path(self._scratch.name, *name.split("."))
        file = base / _PACKAGE_FILE if source.is_package else base.with_suffix(".py")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(source.text, encoding="utf-8")
        return str(file)


def _hook() -> _Hook | None:
    return next((each for each in sys.meta_path if isinstance(each, _Hook)), None)


_installing = threading.Lock()


def install_modules(sources: ModuleSources, run: str = "") -> None:
    """Make imports in this process give these modules, and forget any earlier run's.

    A new `run` imports even the same text again: it may read a file, or have filled a cache.
    """
    with _installing:
        old = _hook()
        before, runs = (old.sources, old.runs) if old else ({}, set())
        if sources == before and (run in runs or not sources):
            return
        if old:
            sys.meta_path.remove(old)
        for name in (*before, *sources):
            sys.modules.pop(name, None)
        sys.meta_path.insert(0, hook := _Hook(sources))
        hook.runs = {run, *runs} if sources == before else {run}


def installed_modules() -> list[types.ModuleType]:
    """Those that this process has imported from what it was sent."""
    hook = _hook()
    return [sys.modules[name] for name in (hook.sources if hook else ()) if name in sys.modules]
