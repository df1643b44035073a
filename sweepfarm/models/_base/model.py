"""The interface that all models share."""

import dataclasses
import functools
import inspect
import math
import re
import traceback
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, InputError, SweepfarmWarning
from sweepfarm.models._base.parameters import Parameter
from sweepfarm.models._base.undeclared import current_state
from sweepfarm.models._pricing.black import Greeks, price_at_vol
from sweepfarm.models._pricing.difference_greeks import difference_greeks
from sweepfarm.models._pricing.implied_vol import vols_at_price
from sweepfarm.models._pricing.options import Options


@dataclass(frozen=True)
class Model:
    """Frozen, validated parameters, and the option prices that follow from them.

    A model is a frozen dataclass whose fields are declared with `parameter`. If it has a price
    formula it defines `price_options` or `vol_options`, and then works in `calibrate` and in
    sweeps, by its class or as "my_module:MyModel". It may also define `guess`, `other_guesses`,
    `feller_conditions`, `ordered_factors`, `expected_after`, and for paths `start_paths` and
    `step_paths`.

    Attributes
    ----------
    name
        The class's name in kebab case, such as "black-scholes", unless the class sets another.
    feller_conditions
        For each square-root factor, the names of the κ, θ and ξ for which 2κθ ≥ ξ² can be asked.
    ordered_factors
        Two factors that could trade places: the names of each one's parameters, like for like. The
        first name is of a positive parameter, which a fit keeps larger in the first factor.
    """

    name: ClassVar[str] = "model"
    feller_conditions: ClassVar[tuple[tuple[str, str, str], ...]] = ()
    ordered_factors: ClassVar[tuple[tuple[str, ...], ...]] = ()

    # The named methods of a built-in model's `_scheme`, and the premia that change its dynamics.
    _methods: ClassVar[tuple[str, ...]] = ()
    _premia: ClassVar[tuple[str, ...]] = ()
    # The fields, besides the parameters, that a fit sets and its stored cell holds.
    _fitted_fields: ClassVar[tuple[str, ...]] = ()
    # Whether a built-in model with a formula takes part in a comparison that names no models.
    _compared_by_default: ClassVar[bool] = True
    # Whether its searches are so long that each start is first followed on a sample of the quotes.
    _is_scouted: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = re.sub(r"(?<=[a-z])(?=[A-Z])", "-", cls.__name__).lower()
        cls._drop_shortcuts("price_options", Model, "vol_options")
        # Volatilities that are newer than the prices define the model, and the prices follow.
        defining = (
            each for each in cls.__mro__ if {"price_options", "vol_options"} & {*vars(each)}
        )
        if "price_options" not in vars(next(defining)):
            cls.price_options = Model._price_at_own_vols  # type: ignore[method-assign]

    @classmethod
    def has_formula(cls) -> bool:
        """Whether it gives prices without simulation, through `price_options` or `vol_options`."""
        return cls.price_options is not Model.price_options

    @classmethod
    def _drop_shortcuts(cls, formula: str, base: type, *shortcuts: str) -> None:
        """A class with its own `formula` must not inherit methods that assume its parent's."""
        if formula in vars(cls):
            for name in shortcuts:
                if name not in vars(cls):
                    setattr(cls, name, getattr(base, name))

    @classmethod
    def _warn_if_inherited(cls, member: str) -> None:
        """Say so if `member` was declared for a parent whose formula this class has changed."""
        depth = next((i for i, each in enumerate(cls.__mro__) if member in vars(each)), 0)
        parent, formulas = cls.__mro__[depth], {"price_options", "log_characteristic"}
        is_changed = any(formulas & vars(each).keys() for each in cls.__mro__[:depth])
        if is_changed and issubclass(parent, Model) and parent.has_formula():
            warnings.warn(
                f"{cls.__name__} changes its parent's formula but inherits {member}, which may no "
                f"longer hold. Define it in {cls.__name__}; to keep it, assign the parent's.",
                SweepfarmWarning,
                stacklevel=3,
            )

    def __post_init__(self) -> None:
        for name, declared in self.declared_parameters().items():
            value = declared.check(f"{type(self).__name__}'s {name}", getattr(self, name))
            object.__setattr__(self, name, value)

    @classmethod
    @functools.cache
    def declared_parameters(cls) -> dict[str, Parameter]:
        """Each parameter's valid values, calibration bounds and start, in the fields' order."""
        fields = dataclasses.fields(cls)
        return {each.name: each.metadata["parameter"] for each in fields if each.metadata}

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters' values by name."""
        return {name: getattr(self, name) for name in self.declared_parameters()}

    @property
    def time_scales(self) -> tuple[float, ...]:
        """The volatility's mean-reversion times in years, ascending; infinite at a rate of 0."""
        declared = self.declared_parameters().items()
        rates = [getattr(self, name) for name, each in declared if each.role == "reversion"]
        return tuple(sorted(1 / rate if rate > 0 else math.inf for rate in rates))

    @classmethod
    def guess(cls, options: Options, vols: Floats) -> dict[str, float]:
        """Starting values for any of the parameters, from a day's `options` and implied `vols`."""
        return {}

    @classmethod
    def other_guesses(cls, guess: dict[str, float]) -> list[dict[str, float]]:
        """Where the loss has several valleys: changes to `guess`, each the start of a search."""
        return []

    @classmethod
    def _units(cls, values: dict[str, float], spot: float) -> dict[str, float]:
        """The natural size of any parameter that scales with the price, for the search."""
        return {}

    @classmethod
    def _guess_within(
        cls, guess: Mapping[str, float], limits: Mapping[str, tuple[float, float]], spot: float
    ) -> Mapping[str, float]:
        """The guess, where a user's limits on one parameter must move another's start too."""
        return guess

    def expected_after(self, log_return: float, years: float, physical: "Model") -> "Model":
        """The model that is expected `years` later, given the `log_return`: by default, this one.

        `physical` has the parameters under which the state moves. It may be this model itself.
        """
        return self

    def _forecast_prices(self, options: Options) -> Floats:
        """The prices by which it is judged out of sample."""
        return self.price_options(options)

    def price_options(self, options: Options) -> Floats:
        """The price of each of the `options`. A formula defines this, `vol_options` or both."""
        raise InputError(
            f"{type(self).__name__} has no price formula; price it by simulation instead."
        )

    def vol_options(self, options: Options) -> Floats:
        """The implied volatility of each of the `options`; by default, by inverting its price."""
        # A price formula that asks for volatilities means its parent's, not its own inverse.
        parents = (vars(each).get("vol_options") for each in type(self).__mro__)
        formula = next((each for each in parents if each not in (None, Model.vol_options)), None)
        is_newest = type(self).vol_options is Model.vol_options
        if formula is not None and is_newest and self._is_called_from("price_options"):
            vols: Floats = formula(self, options)
            return vols
        # In the money, the intrinsic value would round the time value away.
        outside = dataclasses.replace(options, is_call=options.strike >= options.forward)
        return vols_at_price(outside, self.price_options(outside))

    def _is_called_from(self, *methods: str) -> bool:
        """Whether one of these methods of this very model is among the callers."""
        frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
        return any(f.f_code.co_name in methods and f.f_locals.get("self") is self for f in frames)

    def _price_at_own_vols(self, options: Options) -> Floats:
        """`price_options` for a model that is given by its volatilities; NaN at a negative one."""
        # A formula for volatilities that asks for prices means its parent's, not its own.
        is_newest = type(self).price_options is Model._price_at_own_vols
        if is_newest and self._is_called_from("vol_options"):
            parents = (vars(each).get("price_options") for each in type(self).__mro__)
            formula = next(each for each in parents if each not in (None, Model._price_at_own_vols))
            prices: Floats = formula(self, options)
            return prices
        with np.errstate(divide="ignore", invalid="ignore"):
            vols = np.where(options.tau > 0, self.vol_options(options), 0.0)
        return np.where(vols >= 0, price_at_vol(options, np.fmax(vols, 0.0)), np.nan)

    def price(
        self,
        strike: ArrayLike,
        tau: ArrayLike,
        *,
        spot: ArrayLike,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
        kind: ArrayLike = "call",
    ) -> Floats:
        """European option prices. All arguments broadcast.

        Parameters
        ----------
        strike
            In the units of the spot.
        tau
            The time to expiry, in years.
        spot
            The underlying's price today.
        rate, dividend
            The interest rate and the dividend yield, as continuously compounded decimals.
        kind
            "call" or "put".

        Returns
        -------
        ndarray
            Prices in the units of the spot; one number if every argument is one.

        Examples
        --------
        >>> from sweepfarm.models import BlackScholes
        >>> BlackScholes(0.2).price(100, 1.0, spot=100, rate=0.05, kind=["call", "put"]).round(4)
        array([10.4506,  5.5735])
        """
        options = Options.of(strike, tau, spot=spot, rate=rate, dividend=dividend, kind=kind)
        return options.reshape(self.price_options(options))

    def implied_vol(
        self,
        strike: ArrayLike,
        tau: ArrayLike,
        *,
        spot: ArrayLike,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
    ) -> Floats:
        """The model's Black-Scholes implied volatilities, per √year; NaN where there is none.

        `strike`, `tau`, `spot`, `rate` and `dividend` are as in `price`.
        """
        options = Options.of(strike, tau, spot=spot, rate=rate, dividend=dividend)
        return options.reshape(self.vol_options(options))

    def greeks(
        self,
        strike: ArrayLike,
        tau: ArrayLike,
        *,
        spot: ArrayLike,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
        kind: ArrayLike = "call",
    ) -> Greeks:
        """The `Greeks` of the options, with the parameters held.

        `strike`, `tau`, `spot`, `rate`, `dividend` and `kind` are as in `price`. Vega is the
        derivative by today's volatility, as the parameters' roles declare it, and NaN if none does.
        The variances of several factors add up, and move in proportion.
        """
        options = Options.of(strike, tau, spot=spot, rate=rate, dividend=dividend, kind=kind)
        return self._greeks(options)

    def _greeks(self, options: Options) -> Greeks:
        """By differences. A family with exact ones uses them only for its own price formula."""
        state = current_state(self.declared_parameters())
        powers = {name: 2 if role == "variance" else 1 for name, role in state.items()}

        def price_at_scale(scale: float) -> Floats:
            moved = {name: getattr(self, name) * scale**power for name, power in powers.items()}
            return dataclasses.replace(self, **moved).price_options(options)

        vol = math.sqrt(sum(getattr(self, name) ** (2 / power) for name, power in powers.items()))
        return difference_greeks(self.price_options, options, price_at_scale, vol)
