"""The interface that all models share."""

import dataclasses
import functools
import importlib
import math
import re
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, InputError, unknown_name
from sweepfarm.models._base.parameters import Parameter, Role
from sweepfarm.models._pricing.implied_vol import implied_vol
from sweepfarm.models._pricing.options import Options


@dataclass(frozen=True)
class Model:
    """Frozen, validated parameters, and the option prices that follow from them.

    A model is a frozen dataclass whose fields are declared with `parameter`. If it has a price
    formula it defines `price_options`, and then works in `calibrate` and in sweeps, by its class
    or as "my_module:MyModel". It may also refine `guess` and `vol_options`.
    """

    name: ClassVar[str] = "model"
    """The class's name in kebab case, such as "black-scholes", unless the class sets another."""

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = re.sub(r"(?<=[a-z])(?=[A-Z])", "-", cls.__name__).lower()
        cls._drop_shortcuts("price_options", Model, "vol_options")

    @classmethod
    def _drop_shortcuts(cls, formula: str, base: type, *shortcuts: str) -> None:
        """A class with its own `formula` must not inherit methods that assume its parent's."""
        if formula in vars(cls):
            for name in shortcuts:
                if name not in vars(cls):
                    setattr(cls, name, getattr(base, name))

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
        rates = self._in_role("reversion").values()
        return tuple(sorted(1 / rate if rate > 0 else math.inf for rate in rates))

    def _in_role(self, role: Role) -> dict[str, float]:
        declared = self.declared_parameters().items()
        return {name: getattr(self, name) for name, each in declared if each.role == role}

    @classmethod
    def guess(cls, options: Options, vols: Floats) -> dict[str, float]:
        """Starting values for any of the parameters, from one day's implied volatilities."""
        return {}

    @classmethod
    def _units(cls, values: dict[str, float], spot: float) -> dict[str, float]:
        """The natural size of any parameter that scales with the price, for the search."""
        return {}

    def price_options(self, options: Options) -> Floats:
        """The price of each option: the one method that a model with a formula must define."""
        raise InputError(
            f"{type(self).__name__} has no price formula; price it by simulation instead."
        )

    def vol_options(self, options: Options) -> Floats:
        """The implied volatility of each option; by default, by inverting its price."""
        # In the money, the intrinsic value would round the time value away.
        outside = dataclasses.replace(options, is_call=options.strike >= options.forward)
        return implied_vol(
            self.price_options(outside),
            options.strike,
            options.tau,
            spot=options.spot,
            rate=options.rate,
            dividend=options.dividend,
            kind=np.where(outside.is_call, "call", "put"),
        )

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
        """European option prices. All arguments broadcast, `kind` ("call" or "put") too.

        `tau` is in years; `rate` and `dividend` are continuously compounded decimals.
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
        """The model's Black-Scholes implied volatilities; NaN where there is none."""
        options = Options.of(strike, tau, spot=spot, rate=rate, dividend=dividend)
        return options.reshape(self.vol_options(options))


def model_class(model: "str | type[Model]") -> type[Model]:
    """Find a model by a built-in name such as "heston", or by "my_module:MyModel"."""
    found: object = model
    if isinstance(model, str):
        found = _imported(model) if ":" in model else _built_in(model)
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise InputError(
            f"{model!r} is not a model's name or class. Give a name such as 'heston', or a "
            "subclass of sweepfarm.models.Model."
        )
    if "__dataclass_fields__" not in vars(found) and any(
        isinstance(value, dataclasses.Field) for value in vars(found).values()
    ):
        raise InputError(f"{found.__name__} needs the decorator @dataclass(frozen=True).")
    return found


def built_in_models() -> dict[str, type[Model]]:
    """The package's models by name."""
    package = importlib.import_module("sweepfarm.models")
    exported = (getattr(package, name) for name in package.__all__)
    classes = (each for each in exported if isinstance(each, type) and issubclass(each, Model))
    return {each.name: each for each in classes if each.declared_parameters()}


def _built_in(name: str) -> type[Model]:
    def letters(text: str) -> str:
        return re.sub(r"[-_ ]", "", text).lower()

    models = built_in_models()
    for known, model in models.items():
        if letters(known) == letters(name):
            return model
    raise unknown_name("model", name, models)


def _imported(reference: str) -> object:
    module_name, _, attribute = reference.partition(":")
    try:
        module = importlib.import_module(module_name)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"cannot import the model {reference!r}: {error}. Put its folder on PYTHONPATH."
        ) from error
    if not hasattr(module, attribute):
        classes = [name for name, value in vars(module).items() if isinstance(value, type)]
        raise unknown_name(f"class in {module_name}", attribute, classes)
    return getattr(module, attribute)
