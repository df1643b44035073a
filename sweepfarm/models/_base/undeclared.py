"""Compatibility: what is assumed of a user's model that was written before the declarations.

This is the only place that knows another model's parameter by its name. Add nothing to it.
"""

from sweepfarm.models._base.model import Model
from sweepfarm.models._base.parameters import Role

_STATE: dict[str, Role] = {"v0": "variance", "vol0": "volatility", "sigma": "volatility"}
_TERM_STRUCTURE = {"v0", "vol0", "kappa", "theta"}
_FELLER = ("kappa", "theta", "xi")


def _roles(model: type[Model]) -> dict[str, Role]:
    return {name: each.role for name, each in model.declared_parameters().items() if each.role}


def current_state(model: type[Model]) -> dict[str, Role]:
    """The parameters that are today's "variance" or "volatility", or a factor's."""
    if roles := _roles(model):
        return {name: role for name, role in roles.items() if role in ("variance", "volatility")}
    return dict([each for each in _STATE.items() if each[0] in model.declared_parameters()][:1])


def term_structure(model: type[Model]) -> set[str]:
    """The parameters that one expiry cannot tell apart."""
    return set(_roles(model)) or _TERM_STRUCTURE


def feller_conditions(model: type[Model]) -> tuple[tuple[str, str, str], ...]:
    """Those declared, or else a guess, which the caller must hold against `feller_ratio`."""
    has_names = model.declared_parameters().keys() >= set(_FELLER)
    guess = (_FELLER,) if has_names and hasattr(model, "feller_ratio") else ()
    return model.feller_conditions or guess
