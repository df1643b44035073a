"""What a study is: a pure function, and what it declares about itself."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from sweepfarm._core import InputError, unknown_name, whole_number

Function = TypeVar("Function", bound=Callable[..., Any])
StillValid = Callable[[int, Mapping[str, list[object]]], bool]


@dataclass(frozen=True)
class Output:
    """One output of a study. `dims` names the dimensions of a plain array."""

    description: str = ""
    units: str = ""
    dims: tuple[str, ...] = ()


@dataclass(frozen=True)
class Declaration:
    """The arguments of `study`."""

    name: str | None = None
    outputs: Mapping[str, Output] = field(default_factory=dict)
    batch: bool = False
    headline: tuple[str, ...] = ()
    check: Callable[[Mapping[str, Any]], None] | None = None
    version: int = 1
    still_valid: StillValid | None = None


def study(
    *,
    name: str | None = None,
    outputs: Mapping[str, Output | str] | None = None,
    batch: bool = False,
    headline: tuple[str, ...] = (),
    check: Callable[[Mapping[str, Any]], None] | None = None,
    version: int = 1,
    still_valid: StillValid | None = None,
) -> Callable[[Function], Function]:
    """Declare more about a study than its signature says. The function is returned unchanged.

    outputs: a description, or an `Output`, for each output. A study may return more or fewer.
    batch: the function takes many cells at once. Each axis arrives as an array, `rng` as
        `Streams`, and each output has the cells along its first dimension.
    headline: the outputs to show first in summaries.
    check: called before any work with the fixed values and each axis value in turn; it raises
        `InputError` to refuse them.
    version: of the results. Cells of different versions never share a stage. Raise it when the
        results change for a reason that the code does not show, such as a file that it reads.
    still_valid: given a stored stage's version, and the values that each parameter takes in it
        and in the stages that it reads, says whether this version would give the same results.
    """
    version = whole_number("a study's version", version, least=1)
    described = {
        key: Output(value) if isinstance(value, str) else value
        for key, value in (outputs or {}).items()
    }

    def declare(function: Function) -> Function:
        function.__dict__["declaration"] = Declaration(
            name, described, batch, headline, check, version, still_valid
        )
        return function

    return declare


@dataclass(frozen=True)
class Study:
    """A function, with the name by which a job refers to it."""

    reference: str
    function: Callable[..., Any]

    @property
    def is_built_in(self) -> bool:
        return is_built_in(self.reference)

    @cached_property
    def declaration(self) -> Declaration:
        found = getattr(self.function, "declaration", None)
        return found if isinstance(found, Declaration) else Declaration()

    @cached_property
    def _signature(self) -> inspect.Signature:
        try:
            return inspect.signature(self.function)
        except ValueError:
            raise InputError(
                f"cannot read the parameters of {self.reference}; wrap it in a Python function."
            ) from None

    @cached_property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """The named parameters, `rng` and inputs included."""
        return {
            name: each
            for name, each in self._signature.parameters.items()
            if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
        }

    @property
    def takes_any_keyword(self) -> bool:
        return any(each.kind is each.VAR_KEYWORD for each in self._signature.parameters.values())


def is_built_in(reference: str) -> bool:
    """Any other study is known as "module:function"."""
    return ":" not in reference


def import_reference(reference: str) -> Any:
    """The object that "package.module:name" refers to."""
    module_name, _, path = reference.partition(":")
    importlib.invalidate_caches()
    try:
        found: Any = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(
            f"cannot import {module_name!r} ({type(error).__name__}: {error}). "
            "Put the module beside the job file, or install it."
        ) from error
    for name in path.split("."):
        if not hasattr(found, name):
            public = (each for each in dir(found) if not each.startswith("_"))
            raise unknown_name(f"function in {module_name}:", name, public)
        found = getattr(found, name)
    return found


def find_study(wanted: str | Callable[..., Any], built_in: Mapping[str, Study]) -> Study:
    """Resolve a built-in name, "module:function", or a function."""
    if callable(wanted):
        for each in built_in.values():
            if each.function is wanted:
                return each
        name = getattr(wanted, "__qualname__", type(wanted).__name__)
        return Study(f"{getattr(wanted, '__module__', '')}:{name}", wanted)
    if wanted in built_in:
        return built_in[wanted]
    if ":" not in wanted:
        error = unknown_name("study", wanted, built_in)
        raise InputError(f"{error} Name a function of your own as 'module:function'.")
    function = import_reference(wanted)
    if not callable(function):
        raise InputError(f"{wanted} is not a function.")
    return Study(wanted, function)
