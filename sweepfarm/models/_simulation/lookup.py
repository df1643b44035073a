"""Finding a model's scheme: a built-in's `_scheme`, or `start_paths` and `step_paths`."""

from typing import Protocol, runtime_checkable

import numpy as np

from sweepfarm._core import Flags, Floats, InputError, unknown_name, whole_number
from sweepfarm.models._base.catalogue import built_in_models
from sweepfarm.models._base.model import Model
from sweepfarm.models._simulation.scheme import EXTRA, RESIDUAL, SHIFT, VARIANCE, Scheme, Setting


@runtime_checkable
class _Stepped(Protocol):
    def start_paths(self, normals: Floats) -> object: ...
    def step_paths(self, state: Floats, dt: float, normals: Floats) -> tuple[Floats, Floats]: ...


def scheme_for(model: Model, setting: Setting) -> Scheme:
    """The model's scheme, once it is known to have the setting's method and premia."""
    if not isinstance(model, Model):
        raise InputError(
            f"expected a model with its parameters, such as Heston(...), not {model!r}."
        )
    label = type(model).__name__
    if hasattr(model, "step_paths"):
        if not isinstance(model, _Stepped):
            raise InputError(f"{label} defines step_paths, so it needs start_paths too.")
        model._warn_if_inherited("step_paths")
        _check_setting(model.name, setting, (), ())
        return _user_defined(model)
    # A subclass may have changed the dynamics, so it does not inherit a scheme.
    if (build := vars(type(model)).get("_scheme")) is None:
        known = sorted(name for name, each in built_in_models().items() if "_scheme" in vars(each))
        raise InputError(
            f"{label} has no paths. Simulate one of {', '.join(known)}, or give the class the "
            "methods start_paths and step_paths."
        )
    _check_setting(model.name, setting, model._methods, model._premia)
    scheme: Scheme = build(model, setting)
    return scheme


def _check_setting(
    model: str, setting: Setting, methods: tuple[str, ...], premia: tuple[str, ...]
) -> None:
    if setting.method is not None and setting.method not in methods:
        raise unknown_name(f"scheme for {model}", setting.method, methods)
    for name, value in vars(setting.premium).items():
        if value and name not in premia:
            raise InputError(
                f"the {name} premium has no part in {model}'s dynamics; leave it at 0."
            )


def _user_defined(model: _Stepped) -> Scheme:
    label = type(model).__name__

    def start(normals: Floats) -> Floats:
        rows = model.start_paths(normals)
        lanes = normals.shape[1]
        if not isinstance(rows, list | tuple) or not rows:
            raise InputError(f"{label}.start_paths must return a list of rows, the variance first.")
        return np.array([np.broadcast_to(row, lanes) for row in [rows[0], 0.0, 0.0, *rows[1:]]])

    def advance(dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats) -> None:
        own_rows = [VARIANCE, *range(EXTRA, len(state))]
        own, records = state[own_rows], iter(out)
        for length, wanted, draws in zip(dt.tolist(), record, normals, strict=True):
            shift, residual = model.step_paths(own, length, draws)
            state[SHIFT] += shift
            state[RESIDUAL] += residual
            if wanted:
                next(records)[:] = own[0], state[SHIFT], state[RESIDUAL]
                state[SHIFT] = state[RESIDUAL] = 0.0
        state[own_rows] = own

    factors = whole_number(f"{label}.path_factors", getattr(model, "path_factors", 1), least=1)
    return Scheme(start, advance, factors, least_steps=128)
