"""Which of a model's parameters are searched for, within what limits, and in what coordinates."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweepfarm._core import Floats, InputError, SweepfarmWarning, unknown_name
from sweepfarm._numerics import Region, Solution, nearest_inside
from sweepfarm.models import Model, _internal as model_tools

FELLER, ORDER = "feller", "order"
"""Their labels among the constraints that bind."""
_NEARLY_ZERO = 1e-6  # of the upper bound
_FELLER_MARGIN = 1e-10  # keeps rounding on the safe side
_TOUCHING = 1e-9


class SearchSpace:
    """Maps models to points and back.

    A parameter with a positive lower bound is searched in its logarithm, and any other in units
    of half its range. A step of 1 is then large for each, and both Feller's condition and the
    order of two factors are linear.
    """

    def __init__(
        self,
        model: type[Model],
        fixed: Mapping[str, object],
        bounds: Mapping[str, tuple[float, float]],
        feller: bool,
        *,
        starts: Mapping[str, float] | None = None,
        spot: float = 1.0,
    ) -> None:
        """`starts` supplies what is neither searched nor fixed. Without it, this only checks."""
        self.model = model
        self.fixed = _fixed_values(model, fixed, bounds, starts)
        self._spot, self._in_own_units = spot, set(bounds)
        limits = _checked_bounds(model, self.fixed, bounds)
        self.names = tuple(limits)
        self.given_bounds = {name: limits[name] for name in bounds if name in limits}
        self.ordered = _open_order(model, self.fixed, limits)
        """The parameter that is kept the larger, and the other; or nothing."""
        for name in limits.keys() & set(self.ordered):
            low, high = limits[name]
            limits[name] = low if low > 0 else _NEARLY_ZERO * high, high
        self._lower, self._upper = np.array(list(limits.values())).reshape(-1, 2).T
        self._logarithmic = self._lower > 0
        self._unit = (self._upper - self._lower) / 2
        self._low, self._high = self._coordinates(self._lower), self._coordinates(self._upper)
        identity = np.eye(len(self.names))
        self.region = Region(np.vstack([-identity, identity]), np.append(-self._low, self._high))
        self._safest: Floats | None = None
        if self.ordered:
            self._require_order(*self.ordered)
        self._feller = _feller_conditions(model) if feller else ()
        for condition in self._feller:
            self._require_feller(*condition)

    def inside(self, point: Floats) -> Floats:
        """The nearest feasible point."""
        point = np.clip(point, self._low, self._high)
        return point if self._safest is None else nearest_inside(point, self._safest, self.region)

    def scattered(self, centre: Floats, count: int) -> list[Floats]:
        """Points spread evenly about `centre`, by an additive recurrence: always the same ones."""
        size = len(centre)
        root = 2.0
        for _ in range(30):
            root = (1 + root) ** (1 / (size + 1))
        shares = (0.5 + np.outer(np.arange(1, count + 1), root ** -np.arange(1.0, size + 1))) % 1
        reach = np.where(self._logarithmic, 2.0, 0.9)
        low, high = np.maximum(centre - reach, self._low), np.minimum(centre + reach, self._high)
        return [self.inside(low + share * (high - low)) for share in shares]

    def _values(self, point: Floats) -> Floats:
        values = np.where(self._logarithmic, np.exp(point), point * self._unit)
        values = np.where(point <= self._low + 1e-13, self._lower, values)
        return np.where(point >= self._high - 1e-13, self._upper, values)

    def build(self, point: Floats) -> Model:
        model = self.model(**self.fixed, **self._parameters(point))
        if self._feller and hasattr(model, "feller_ratio"):
            _check_ratio(model, model.feller_ratio, self._feller)
        return model

    def derivatives(self, point: Floats) -> Floats:
        """Of the free parameters by the coordinates, as [coordinate, parameter]."""

        def parameters(at: Floats) -> Floats:
            return np.array(list(self._parameters(at).values()))

        if not self._units(self._parameters(point)):
            return np.diag(self.stretch(point))
        steps = np.diag(1e-8 * self.inward(point))
        return np.array(
            [(parameters(point + step) - parameters(point)) / step.sum() for step in steps]
        )

    def stretch(self, point: Floats) -> Floats:
        """The derivative of each parameter, in its units, by its coordinate."""
        return np.where(self._logarithmic, np.exp(point), self._unit)

    def inward(self, point: Floats) -> Floats:
        """For each coordinate, the sign of the direction with more room."""
        return np.where(point - self._low < self._high - point, 1.0, -1.0)

    def binding(self, solution: Solution) -> tuple[dict[str, str], Floats]:
        """The constraints that hold with equality: their description, and their normals."""
        labels = [(name, side) for side in ("lower", "upper") for name in self.names]
        labels += [(ORDER, "lower")] * bool(self.ordered) + [(FELLER, "lower")] * len(self._feller)
        touching = np.flatnonzero(self.region.slack(solution.point) < _TOUCHING)
        bounds = dict(labels[index] for index in touching)
        for wall in solution.walls:
            bounds[self.names[np.abs(wall).argmax()]] = "upper" if wall.sum() > 0 else "lower"
        return bounds, np.vstack([self.region.normals[touching], solution.walls])

    def _parameters(self, point: Floats) -> dict[str, float]:
        values = dict(zip(self.names, self._values(point).tolist(), strict=True))
        return values | {name: values[name] * unit for name, unit in self._units(values).items()}

    def _units(self, values: Mapping[str, float]) -> dict[str, float]:
        units = self.model._units({**values, **self.fixed}, self._spot)
        return {n: units[n] for n in units if n in self.names and n not in self._in_own_units}

    def start(self, given: Mapping[str, float], guessed: Mapping[str, float]) -> Floats:
        """The feasible point nearest to the user's values, completed by those from the quotes."""
        declared = self.model.declared_parameters()
        held = {name: (value, value) for name, value in self.fixed.items()}
        guessed = self.model._guess_within(guessed, self.given_bounds | held, self._spot)
        values = {}
        for name, low, high in zip(self.names, self._lower, self._upper, strict=True):
            candidates = given.get(name), guessed.get(name), declared[name].start, (low + high) / 2
            values[name] = next(v for v in candidates if v is not None and math.isfinite(v))
        for name, unit in self._units(values).items():
            if name in given:
                values[name] /= unit
            elif name in guessed:  # in the units that the rest of the guess implies
                values[name] /= self.model._units({**values, **guessed}, self._spot)[name]
        start = np.clip(np.array(list(values.values()), dtype=float), self._lower, self._upper)
        return self.inside(self._coordinates(start))

    def in_order(self, values: dict[str, float]) -> dict[str, float]:
        """The same values, with the factors' names exchanged if they came in the other order."""
        given = [values[name] for name in self.ordered if name in values and name in self.names]
        return self._exchanged(values) if len(given) == 2 and given[0] < given[1] else values

    def mirrored(self, point: Floats) -> Floats:
        """The nearest feasible point to this one with its factors exchanged."""
        return self.start(self._exchanged(self.build(point).parameters), {})

    def _exchanged(self, values: dict[str, float]) -> dict[str, float]:
        first, second = self.model.ordered_factors
        partner = dict(zip(first + second, second + first, strict=True))
        return {partner.get(name, name): value for name, value in values.items()}

    def _coordinates(self, values: Floats) -> Floats:
        logs = np.log(np.where(self._logarithmic, values, 1.0))
        return np.where(self._logarithmic, logs, values / self._unit)

    def _require_order(self, larger: str, smaller: str) -> None:
        """Add log smaller − log larger ≤ 0."""
        signs = {larger: -1.0, smaller: 1.0}
        normal = np.array([signs.get(name, 0.0) for name in self.names])
        limit = -sum(signs[n] * math.log(self.fixed[n]) for n in signs if n in self.fixed)
        self._safest = self._high - (normal > 0) * max(normal @ self._high - limit, 0.0)
        self._constrain(normal, limit)

    def _constrain(self, normal: Floats, limit: float) -> None:
        normals = np.vstack([self.region.normals, normal])
        self.region = Region(normals, np.append(self.region.limits, limit))

    def _require_feller(self, rate: str, level: str, noise: str) -> None:
        """Add 2 log ξ − log κ − log θ ≤ log 2."""
        powers = {rate: -1.0, level: -1.0, noise: 2.0}
        for name, is_logarithmic in zip(self.names, self._logarithmic, strict=True):
            if name in powers and not is_logarithmic:
                raise InputError(f"with feller, the lower bound of {name} must be positive.")
        if self.fixed.get(noise) == 0:
            return
        normal = np.array([powers.get(name, 0.0) for name in self.names])
        limit = math.log(2) - (_FELLER_MARGIN if normal.any() else -1e-15)
        for name in sorted(powers.keys() & self.fixed.keys()):
            limit -= powers[name] * math.log(max(self.fixed[name], 1e-300))
        so_far = self._high if self._safest is None else self._safest
        safest = np.where(normal > 0, self._low, so_far)
        if normal @ safest > limit:
            raise InputError(
                "no parameters within these fixed values and bounds meet Feller's condition "
                f"2·{rate}·{level} ≥ {noise}². Relax them, or leave out feller."
            )
        if normal.any():
            self._safest = safest
            self._constrain(normal, limit)


def _open_order(
    model: type[Model], fixed: Mapping[str, Any], limits: Mapping[str, tuple[float, float]]
) -> tuple[str, ...]:
    """The parameters that order the factors, unless held values or bounds already part them."""
    if not (factors := model.ordered_factors):
        return ()
    declared = model.declared_parameters().keys()
    is_pair = len(factors) == 2 and len(factors[0]) == len(factors[1]) > 0
    if not is_pair or {*factors[0], *factors[1]} - declared:
        raise InputError(
            f"{model.name}'s ordered_factors must name the parameters of two factors, like for "
            "like, as in (('kappa1', 'xi1'), ('kappa2', 'xi2'))."
        )
    names = factors[0][0], factors[1][0]
    if not all(name in limits or name in fixed for name in names):
        return ()
    lows, highs = zip(*(limits.get(name) or (fixed[name],) * 2 for name in names), strict=True)
    return names if lows[0] < highs[1] and lows[1] < highs[0] else ()


def _feller_conditions(model: type[Model]) -> tuple[tuple[str, str, str], ...]:
    conditions, declared = model_tools.feller_conditions(model), model.declared_parameters()
    if not conditions or any(len(each) != 3 or set(each) - declared.keys() for each in conditions):
        raise InputError(
            f"{model.name} declares no Feller condition on its parameters. Leave out feller, or "
            "name those for which 2κθ ≥ ξ², as in feller_conditions = (('kappa', 'theta', 'xi'),)."
        )
    if model.feller_conditions:
        model._warn_if_inherited("feller_conditions")
    return conditions


def _check_ratio(model: Model, own: object, conditions: tuple[tuple[str, str, str], ...]) -> None:
    """The search must not impose one condition while the model's `feller_ratio` states another."""
    factors = ([getattr(model, name) for name in each] for each in conditions)
    imposed = min(2 * kappa * theta / xi / xi if xi else math.inf for kappa, theta, xi in factors)
    if not math.isclose(np.min(np.asarray(own() if callable(own) else own)), imposed, rel_tol=1e-9):
        raise InputError(
            f"{model.name}'s feller_ratio is not the least 2κθ/ξ² of {conditions}, and feller can "
            "impose no other. Declare the right feller_conditions, or leave out feller."
        )


def _fixed_values(
    model: type[Model],
    fixed: Mapping[str, object],
    bounds: Mapping[str, object],
    starts: Mapping[str, float] | None,
) -> dict[str, Any]:
    declared = model.declared_parameters()
    fields = {field.name: field for field in dataclasses.fields(model) if field.init}
    checked = dict(fixed)
    for name, value in fixed.items():
        if name not in fields:
            raise unknown_name(f"parameter of {model.name} in fixed:", name, fields)
        if name in declared:
            checked[name] = declared[name].check(f"the fixed {name}", value)
    for name, field in fields.items():
        searched = name in bounds or (name in declared and declared[name].bounds)
        if searched or name in fixed:
            continue
        if starts and name in starts:
            checked[name] = starts[name]
        elif field.default is not dataclasses.MISSING:
            checked[name] = field.default
        elif starts is not None and field.default_factory is dataclasses.MISSING:
            raise InputError(
                f"{model.name}'s {name} is not calibrated: give it, as in fixed={{{name!r}: ...}}."
            )
    return checked


def _checked_bounds(
    model: type[Model], fixed: Mapping[str, Any], bounds: Mapping[str, tuple[float, float]]
) -> dict[str, tuple[float, float]]:
    declared = model.declared_parameters()
    limits = {name: each.bounds for name, each in declared.items()}
    for name, pair in bounds.items():
        if name not in declared:
            raise unknown_name(f"parameter of {model.name} in bounds:", name, declared)
        if np.shape(pair) != (2,):
            raise InputError(f"the bounds of {name} must be (lower, upper), not {pair!r}.")
        low, high = (declared[name].check(f"each bound of {name}", end) for end in pair)
        if not low < high:
            raise InputError(
                f"the lower bound of {name} must be below its upper one, not {pair!r}. "
                "To hold it at one value, use fixed."
            )
        if name in fixed and not low <= fixed[name] <= high:
            warnings.warn(
                f"{name} is held at {fixed[name]:g}, so its bounds of {low:g} to {high:g} are not "
                "kept. Leave out one or the other.",
                SweepfarmWarning,
                stacklevel=4,
            )
        limits[name] = low, high
    return {name: pair for name, pair in limits.items() if pair and name not in fixed}
