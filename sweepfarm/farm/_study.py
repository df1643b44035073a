"""What a study is: a pure function, and what it declares about itself."""

from __future__ import annotations

import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

from sweepfarm._core import (
    InputError,
    Rehearsal,
    import_reference,
    reference_to,
    unknown_name,
    whole_number,
)

Function = TypeVar("Function", bound=Callable[..., object])
PlotChoice = str | Callable[..., object] | tuple[str | Callable[..., object], Mapping[str, object]]
Check = Callable[[Mapping[str, Any]], None]
StillValid = Callable[[int, Mapping[str, list[object]]], bool]
Rehearse = Callable[[Mapping[str, object]], Sequence[Rehearsal]]


@dataclass(frozen=True)
class Output:
    """One output of a study.

    Parameters
    ----------
    description
        What it is, in words.
    units
        Its units, for tables and plots.
    dims
        The names of a plain array's dimensions.
    minor
        It is for later stages and for programs, and a report does not lead with it.
    """

    description: str = ""
    units: str = ""
    dims: tuple[str, ...] = ()
    minor: bool = False


@dataclass(frozen=True)
class Declaration:
    """The arguments of `study`, and of `rehearsed`."""

    name: str | None = None
    outputs: Mapping[str, Output] = field(default_factory=dict)
    batch: bool = False
    headline: tuple[str, ...] = ()
    check: Check | None = None
    version: int = 1
    still_valid: StillValid | None = None
    plots: tuple[tuple[str, Mapping[str, object]], ...] = ()
    resamples: str | None = None
    former_defaults: Mapping[str, object] = field(default_factory=dict)
    witnesses: tuple[str, ...] = ()
    rehearse: Rehearse | None = None

    @property
    def presentation(self) -> dict[str, str]:
        """How to show the study's results, as attributes of its stage."""
        attributes = {
            "minor": " ".join(name for name, each in self.outputs.items() if each.minor),
            "plots": json.dumps(self.plots) if self.plots else "",
            "resamples": self.resamples,
        }
        return {key: text for key, text in attributes.items() if text}


def _named_plot(given: PlotChoice) -> tuple[str, Mapping[str, object]]:
    plot, options = given if isinstance(given, tuple) and len(given) == 2 else (given, {})
    try:
        if isinstance(plot, str) or callable(plot):
            name = plot if isinstance(plot, str) else reference_to(plot)
            return name, json.loads(json.dumps(dict(options)))
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{given!r} cannot be one of `plots`. Give a plot, its name, or a pair such as "
        '("plot_surface", {"output": "price"}) whose options are plain numbers and strings.'
    )


def study(
    *,
    name: str | None = None,
    outputs: Mapping[str, Output | str] | Sequence[str] | None = None,
    batch: bool = False,
    headline: tuple[str, ...] = (),
    check: Check | None = None,
    version: int = 1,
    still_valid: StillValid | None = None,
    plots: Sequence[PlotChoice] = (),
    resamples: str | None = None,
    former_defaults: Mapping[str, object] | None = None,
    witnesses: tuple[str, ...] = (),
) -> Callable[[Function], Function]:
    """Declare more about a study than its signature says. The function is returned unchanged.

    Parameters
    ----------
    name
        By which jobs know a built-in study. Your own is known as "module:function".
    outputs
        A description, or an `Output`, for each output; or only their names. A study may return more
        or fewer. If it returns a tuple, they name its parts in order.
    batch
        The function takes many cells at once. Each axis arrives as an array, `rng` as `Streams`,
        and each output has the cells along its first dimension.
    headline
        The outputs to show first in summaries.
    check
        Called before any work with the fixed values and each axis value in turn; it raises
        `InputError` to refuse them.
    version
        Of the results. Cells of different versions never share a stage. Raise it when the results
        change for a reason that the code does not show, such as a file that it reads.
    still_valid
        Given a stored stage's version, and the values that each parameter takes in it and in the
        stages that it reads (with their studies as "study"), says whether this version would give
        the same results. The names of the stage's own inputs are under "inputs".
    plots
        What a report draws, in place of its own choice. Each is a name such as "plot_output", a
        function made with `report.plot_for`, or a pair of either and its options.
    resamples
        For a bootstrap, the input whose fit each replicate repeats.
    former_defaults
        For parameters that earlier versions lacked, the values that they in effect had. If a job
        fixes those, `still_valid` sees them among an older stage's values.
    witnesses
        Where that also depends on the data, the outputs that would show it. A few cells of an older
        stage are computed again, and must match in these to 0.1%.

    Returns
    -------
    callable
        A decorator.

    Examples
    --------
    >>> import sweepfarm
    >>> @sweepfarm.study(outputs={"vol": sweepfarm.Output("Volatility", units="per √year")})
    ... def annualised(daily):
    ...     return {"vol": daily * 252**0.5}
    >>> sweepfarm.sweep(annualised, {"daily": [0.01]}, workers=0, progress=False).vol.units
    'per √year'
    """
    named_plots = tuple(map(_named_plot, [plots] if isinstance(plots, str) else plots))
    version = whole_number("a study's version", version, least=1)
    if outputs is not None and not isinstance(outputs, Mapping):
        names = [outputs] if isinstance(outputs, str) else list(outputs)
        if not all(isinstance(each, str) for each in names) or len(set(names)) < len(names):
            raise InputError(f"`outputs` must be names that all differ, and not {outputs!r}.")
        outputs = dict.fromkeys(names, "")
    described = {
        key: Output(value) if isinstance(value, str) else value
        for key, value in (outputs or {}).items()
    }

    def declare(function: Function) -> Function:
        function.__dict__["declaration"] = Declaration(
            name, described, batch, headline, check, version, still_valid, named_plots, resamples,
            former_defaults or {}, witnesses,
        )  # fmt: skip
        return function

    return declare


def rehearsed(rehearse: Rehearse) -> Callable[[Function], Function]:
    """Above `study`, for a built-in study whose kernels are slow to compile.

    `rehearse` is given a stage's `over` and `fixed` together. It returns small calls that compile
    those kernels, for workers that would otherwise wait for another's compilation.
    """

    def declare(function: Function) -> Function:
        members = function.__dict__
        members["declaration"] = replace(members["declaration"], rehearse=rehearse)
        return function

    return declare


@dataclass(frozen=True)
class Study:
    """A function, with the name by which a job refers to it."""

    reference: str
    function: Callable[..., object]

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


def find_study(wanted: str | Callable[..., object], built_in: Mapping[str, Study]) -> Study:
    """Resolve a built-in name, "module:function", or a function."""
    if callable(wanted):
        for each in built_in.values():
            if each.function is wanted:
                return each
        return Study(reference_to(wanted), wanted)
    if wanted in built_in:
        return built_in[wanted]
    if ":" not in wanted:
        error = unknown_name("study", wanted, built_in)
        raise InputError(f"{error} Name a function of your own as 'module:function'.")
    function = import_reference(wanted)
    if not callable(function):
        raise InputError(f"{wanted} is not a function.")
    return Study(wanted, function)
