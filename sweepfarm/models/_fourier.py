"""The base of every model that is given by its characteristic function."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sweepfarm._errors import InputError
from sweepfarm.models._black_scholes import Greeks
from sweepfarm.models._model import Model
from sweepfarm.models._options import Floats, Options

Complexes = NDArray[np.complex128]

_RELATIVE_STEP = 1e-6
_LOG_OF_ZERO = -1e4


@dataclass(frozen=True)
class FourierModel(Model):
    """A model priced by Fourier inversion. A subclass defines `log_characteristic`.

    The integration checks its own error, and aims at 1e-11 of the spot.
    """

    def log_characteristic(self, u: Complexes, tau: Floats) -> Complexes:
        """log E[exp(iuX)] for X = log(S_tau / forward), element by element.

        `u` is complex, with an imaginary part between −1 and 0 unless `has_moment` allows more.
        X has no carry, so the result is 0 at u = 0 and at u = −i.
        """
        raise InputError(f"{type(self).__name__} must define log_characteristic(self, u, tau).")

    def has_moment(self, p: Floats, tau: Floats) -> NDArray[np.bool_]:
        """Whether E[S_tau^p] is known to be finite.

        Defining it is optional: it gives implied volatilities to options worth less than 1e-10
        of the spot, which are otherwise NaN.
        """
        return (p >= 0) & (p <= 1) & (tau >= 0)

    def price_options(self, options: Options) -> Floats:
        from sweepfarm.models._inversion import normalised_values, prices

        return prices(options, normalised_values(self, options)[0])

    def vol_options(self, options: Options) -> Floats:
        from sweepfarm.models._inversion import normalised_values, vols

        return vols(options, normalised_values(self, options, wings=True)[0])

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
        """Delta, gamma, vega, theta and rho, with the parameters held.

        Vega is the derivative by the current volatility: √v0, vol0 or sigma, whichever the model
        has, and NaN if it has none of them.
        """
        from sweepfarm.models._fourier_greeks import greeks

        options = Options.of(strike, tau, spot=spot, rate=rate, dividend=dividend, kind=kind)
        return greeks(self, options)

    def _exponent(self, nodes: Floats, by: tuple[str, ...] = ()) -> Floats:
        """log E[(S/F)^(p + iu)] at rows (p, u, tau), and its derivative by each of `by`.

        The result is [row, real or imaginary, node].
        """
        u, tau = nodes[1] - 1j * nodes[0], nodes[2]
        result = np.empty((1 + len(by), 2, len(u)))
        # Far out, a correct formula underflows; anything worse is caught by the integration.
        with np.errstate(all="ignore"):
            value = np.asarray(self.log_characteristic(u, tau), dtype=np.complex128)
            vanished = value.real < _LOG_OF_ZERO
            result[0] = np.where(vanished, [[_LOG_OF_ZERO], [0.0]], [value.real, value.imag])
            for row, name in enumerate(by, start=1):
                neighbour, step = self._nudged(name)
                change = np.where(vanished, 0.0, neighbour.log_characteristic(u, tau) - value)
                result[row, 0] = change.real / step
                result[row, 1] = (
                    change.imag - 2 * np.pi * np.rint(change.imag / (2 * np.pi))
                ) / step
        return result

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
