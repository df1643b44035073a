"""Compatibility: what is assumed of a user's model that was written before the declarations.

This is the only place that knows another model's parameter by its name. Add nothing to it.
"""

from collections.abc import Mapping
from typing import Protocol

from sweepfarm.models._base.parameters import Parameter, Role

_STATE: dict[str, Role] = {"v0": "variance", "vol0": "volatility", "sigma": "volatility"}
_TERM_STRUCTURE = {"v0", "vol0", "kappa", "theta"}
_FELLER = ("kappa", "theta", "xi")


class _Family(Protocol):
    @property
    def feller_conditions(self) -> tuple[tuple[str, str, str], ...]: ...
    def declared_parameters(self) -> Mapping[str, Parameter]: ...


def _roles(declared: Mapping[str, Parameter]) -> dict[str, Role]:
    return {name: each.role for name, each in declared.items() if each.role}


def current_state(declared: Mapping[str, Parameter]) -> dict[str, Role]:
    """The parameters that are today's "variance" or "volatility", or a factor's."""
    if roles := _roles(declared):
        return {name: role for name, role in roles.items() if role in ("variance", "volatility")}
    if any(each.meaning for each in declared.values()):
        return {}
    return dict([each for each in _STATE.items() if each[0] in declared][:1])


def term_structure(model: _Family) -> set[str]:
    """The parameters that one expiry cannot tell apart."""
    return set(_roles(model.declared_parameters())) or _TERM_STRUCTURE


def feller_conditions(model: _Family) -> tuple[tuple[str, str, str], ...]:
    """Those declared, or else a guess, which the caller must hold against `feller_ratio`."""
    has_names = model.declared_parameters().keys() >= set(_FELLER)
    guess = (_FELLER,) if has_names and hasattr(model, "feller_ratio") else ()
    return model.feller_conditions or guess
