"""European options as flat, validated arrays: what every pricing formula receives."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Flags, Floats, Indices, InputError, unknown_name


@dataclass(frozen=True, eq=False)
class Options:
    """European options, one per element of equally long, contiguous, one-dimensional arrays.

    Build one with `Options.of`.

    Attributes
    ----------
    strike, tau, spot, rate, dividend
        As in `Model.price`: `tau` is in years, and the rates are continuously compounded decimals.
    is_call
        True for a call, and False for a put.
    shape
        That to which the caller's arguments broadcast.
    """

    strike: Floats
    tau: Floats
    spot: Floats
    rate: Floats
    dividend: Floats
    is_call: Flags
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls,
        strike: ArrayLike,
        tau: ArrayLike,
        *,
        spot: ArrayLike,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
        kind: ArrayLike = "call",
    ) -> "Options":
        """Broadcast and check `strike`, `tau`, `spot`, `rate`, `dividend` and `kind`."""
        given = {"strike": strike, "tau": tau, "spot": spot, "rate": rate, "dividend": dividend}
        numbers, calls, shape = broadcastable(given, kind, " For a surface, pass tau[:, None].")
        table = np.empty((len(numbers), *shape))
        for row, array in enumerate(numbers):
            table[row] = array
        table = table.reshape(len(numbers), -1)
        if table.size and not (table[:3].min() > 0 and np.isfinite(table).all()):
            _check_ranges(list(given), table)
        is_call = np.empty(shape, dtype=np.bool_)
        is_call[...] = calls
        return cls(table[0], table[1], table[2], table[3], table[4], is_call.reshape(-1), shape)

    def __len__(self) -> int:
        return len(self.strike)

    @cached_property
    def forward(self) -> Floats:
        """spot × exp((rate − dividend) tau)."""
        return self.spot * np.exp((self.rate - self.dividend) * self.tau)

    @cached_property
    def discount(self) -> Floats:
        """exp(−rate × tau)."""
        return np.exp(-self.rate * self.tau)

    @cached_property
    def log_moneyness(self) -> Floats:
        """log(strike / forward)."""
        return np.log(self.strike / self.forward)

    @cached_property
    def intrinsic(self) -> Floats:
        """The lower no-arbitrage bound: the discounted payoff at the forward."""
        gap = self.forward - self.strike
        return self.discount * np.maximum(np.where(self.is_call, gap, -gap), 0.0)

    @cached_property
    def _by_expiry(self) -> tuple[Indices, Floats, Indices]:
        """Their order by life; the distinct positive lives; and each one's range of that order."""
        from sweepfarm.models._pricing.trapezoid_kernels import group_expiries

        order = self.tau.argsort(kind="stable")
        return order, *group_expiries(self.tau, order)

    def take(self, rows: Indices | Flags) -> "Options":
        """The options that `rows`, an index array or a mask, selects."""
        columns = {each.name: getattr(self, each.name)[rows] for each in fields(self)[:-1]}
        return Options(**columns, shape=columns["strike"].shape)

    def reshape(self, values: Floats) -> Floats:
        """Give `values`, one per option, the caller's shape; a scalar if every argument was one."""
        return values.reshape(self.shape)[()]


def broadcastable(
    given: dict[str, ArrayLike], kind: ArrayLike, advice: str = ""
) -> tuple[list[Floats], Flags, tuple[int, ...]]:
    """The arguments as arrays, whether each option is a call, and the shape that they share."""
    numbers, calls = [as_floats(name, value) for name, value in given.items()], _call_flags(kind)
    try:
        return numbers, calls, np.broadcast(*numbers, calls).shape
    except ValueError:
        shapes = zip([*given, "kind"], [*numbers, calls], strict=True)
        listed = ", ".join(f"{name} {array.shape}" for name, array in shapes if array.ndim)
        raise InputError(f"the shapes do not broadcast: {listed}.{advice}") from None


def _call_flags(kind: ArrayLike) -> Flags:
    """True for "call" and False for "put", element by element."""
    if isinstance(kind, str) and kind in ("call", "put"):
        return np.array(kind == "call")
    kinds = np.asarray(kind)
    is_call = np.asarray(kinds == "call")
    others = kinds[~is_call]
    unknown = others[others != "put"]
    if unknown.size:
        raise unknown_name("option kind", unknown.tolist()[0], ["call", "put"])
    return is_call


def as_floats(name: str, value: ArrayLike) -> Floats:
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "mMc":
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        pass
    unit = " (in years)" if name == "tau" else ""
    raise InputError(f"{name} must be a number or an array of numbers{unit}, not {value!r}.")


def _check_ranges(names: list[str], table: Floats) -> None:
    extremes = zip(names, table.min(axis=1).tolist(), table.max(axis=1).tolist(), strict=True)
    for name, least, most in extremes:
        if not -np.inf < least <= most < np.inf:
            raise InputError(f"{name} holds a missing or infinite value; remove those options.")
        if name == "tau" and least < 0:
            raise InputError(f"tau must not be negative, but holds {least:g}.")
        if name in ("strike", "spot") and least <= 0:
            raise InputError(f"{name} must be positive, but holds {least:g}.")
