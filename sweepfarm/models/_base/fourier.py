"""The base of every model that is given by its characteristic function."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Complexes, Flags, Floats, InputError
from sweepfarm.models._base.model import Model
from sweepfarm.models._base.undeclared import current_state
from sweepfarm.models._pricing.black import Greeks
from sweepfarm.models._pricing.options import Options

_RELATIVE_STEP = 1e-6
_LOG_OF_ZERO = -1e4
# On larger arrays numpy reuses temporaries, which changes how complex products round.
_NODES_AT_ONCE = 4096


@dataclass(frozen=True)
class FourierModel(Model):
    """A model priced by Fourier inversion. A subclass defines `log_characteristic`.

    The integration checks its own error, and aims at 1e-10 of the spot.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        shortcuts = "has_moment", "_exponent", "_log_envelope", "_windows"
        cls._drop_shortcuts("log_characteristic", FourierModel, *shortcuts)

    def log_characteristic(self, u: Complexes, tau: Floats) -> Complexes:
        """log E[exp(iuX)] for X = log(S_tau / forward), element by element.

        `u` is complex, with an imaginary part between −1 and 0 unless `has_moment` allows more, and
        `tau` is in years. X has no carry, so the result is 0 at u = 0 and at u = −i.
        """
        raise InputError(f"{type(self).__name__} must define log_characteristic(self, u, tau).")

    def has_moment(self, p: Floats, tau: Floats) -> Flags:
        """Whether E[S_tau^p] is known to be finite, for the powers `p` at `tau` years.

        Defining it is optional: it gives implied volatilities to options worth less than 1e-9
        of the spot, which are otherwise NaN.
        """
        return (p >= 0) & (p <= 1) & (tau >= 0)

    def price_options(self, options: Options) -> Floats:
        from sweepfarm.models._pricing.inversion import prices

        return prices(options, self._values(options))

    def vol_options(self, options: Options) -> Floats:
        from sweepfarm.models._pricing.inversion import vols

        return vols(options, self._values(options, wings=True))

    def _finer(self) -> dict[str, int]:
        """If `log_characteristic` is computed on a mesh: the fields that would refine it."""
        return {}

    def _values(self, options: Options, *, wings: bool = False) -> Floats:
        """Out-of-the-money prices over D√(FK), each on as fine a mesh as its expiry needs."""
        from sweepfarm.models._pricing.inversion import normalised_values
        from sweepfarm.models._pricing.refinement import fine_enough

        if not self._finer():
            values: Floats = normalised_values(self, options, wings=wings)[0]
            return values
        values = np.empty(len(options))
        for model, rows in fine_enough(self, options.tau):
            values[rows] = normalised_values(model, options.take(rows), wings=wings)[0]
        return values

    def _greeks(self, options: Options) -> Greeks:
        from sweepfarm.models._pricing.fourier_greeks import greeks
        from sweepfarm.models._pricing.refinement import fine_enough

        if type(self).price_options is not FourierModel.price_options:
            return super()._greeks(options)
        state = current_state(self.declared_parameters()).items()
        parts = {n: getattr(self, n) ** (1 if role == "variance" else 2) for n, role in state}
        total, per_vol = sum(parts.values()), {}
        for name, role in state:
            share = parts[name] / total if total else 1 / len(parts)
            per_vol[name] = 2 * math.sqrt(total) * share if role == "variance" else math.sqrt(share)
        meshes = [model for model, _ in fine_enough(self, options.tau)] if self._finer() else []
        return greeks(meshes[-1] if meshes else self, options, per_vol)

    def _exponent(self, nodes: Floats, by: tuple[str, ...] = ()) -> Floats:
        """log E[(S/F)^(p + iu)] at rows (p, u, tau), and its derivative by each of `by`.

        The result is [row, real or imaginary, node].
        """
        result = np.empty((1 + len(by), 2, nodes.shape[1]))
        value = self._evaluate(nodes)
        vanished = value.real < _LOG_OF_ZERO
        result[0] = np.where(vanished, [[_LOG_OF_ZERO], [0.0]], [value.real, value.imag])
        for row, name in enumerate(by, start=1):
            neighbour, step = self._nudged(name)
            with np.errstate(invalid="ignore"):
                change = np.where(vanished, 0.0, neighbour._evaluate(nodes) - value)
                turns = np.rint(change.imag / (2 * np.pi))
                result[row] = change.real / step, (change.imag - 2 * np.pi * turns) / step
        return result

    def _evaluate(self, nodes: Floats) -> Complexes:
        value = np.empty(nodes.shape[1], dtype=np.complex128)
        # Far out, a correct formula underflows; anything worse is caught by the integration.
        with np.errstate(all="ignore"):
            for first in range(0, len(value), _NODES_AT_ONCE):
                p, u, tau = nodes[:, first : first + _NODES_AT_ONCE]
                value[first : first + _NODES_AT_ONCE] = self.log_characteristic(u - 1j * p, tau)
        return value

    def _log_envelope(self, nodes: Floats) -> Floats:
        """An upper bound on the exponent's real part that falls as u grows."""
        modulus: Floats = self._exponent(nodes)[0, 0]
        return modulus

    def _nudged(self, name: str) -> tuple["FourierModel", float]:
        value = getattr(self, name)
        step = _RELATIVE_STEP * max(abs(value), 0.01)
        try:
            return dataclasses.replace(self, **{name: value + step}), step
        except InputError:
            return dataclasses.replace(self, **{name: value - step}), -step

    def _windows(self, expiries: Floats, tolerance: float) -> Floats:
        """A first guess, per expiry, at the log-moneyness beyond which prices are negligible."""
        p = np.array([[1e-9], [1 - 1e-9], [0.5]])
        nodes = np.array(np.broadcast_arrays(p, 0.0, expiries)).reshape(3, -1)
        at_zero, at_one, at_half = self._exponent(nodes)[0, 0].reshape(3, -1)
        if (np.abs([at_zero, at_one]) > 1e-6 + 1e-4 * np.abs(at_half)).any():
            raise InputError(
                f"{type(self).__name__}.log_characteristic must be 0 at u = 0 and at u = −i, but "
                f"is {at_zero[-1]:.3g} and {at_one[-1]:.3g}. Return the logarithm of the function, "
                "for log(S/forward), with the drift that makes the price a martingale."
            )
        deviation = np.sqrt(np.fmax(-8 * at_half, 1e-14))
        reach: Floats = np.minimum(deviation[:, None] * [24.0, 16.0], -2 * np.log(tolerance / 4))
        return reach * [-1.0, 1.0]
