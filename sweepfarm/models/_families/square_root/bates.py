"""Bates's model: Heston's, with lognormal jumps in the price."""

from dataclasses import dataclass, replace

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm.models._base.parameters import parameter
from sweepfarm.models._families.square_root.heston import DIFFUSION_NAMES, SquareRootVariance
from sweepfarm.models._pricing.options import Options
from sweepfarm.models._simulation.scheme import Scheme, Setting, bind


@dataclass(frozen=True)
class Bates(SquareRootVariance):
    """Bates (1996): Heston's model, with independent lognormal jumps in the price.

    The drift is compensated, so that the forward is unchanged.

    Parameters
    ----------
    v0, kappa, theta, xi, rho
        As in `Heston`.
    jump_rate
        The expected jumps a year.
    jump_mean, jump_vol
        The mean and the standard deviation of a jump in log S.
    """

    jump_rate: float = parameter("Jumps", "per year", at_least=0, bounds=(1e-4, 50.0), start=0.2)
    jump_mean: float = parameter(
        "Mean jump in log price", "decimal", bounds=(-1.0, 1.0), start=-0.1
    )
    jump_vol: float = parameter(
        "Jump deviation", "decimal", at_least=0, bounds=(1e-3, 1.5), start=0.1
    )

    @classmethod
    def guess(cls, options: Options, vols: Floats) -> dict[str, float]:
        values = super().guess(options, vols)
        # Jumps of the skew's sign, which carry about a tenth of the variance.
        size = min(values["theta"] ** 0.5 / 2, 0.5)
        return {**values, "jump_mean": size if values["rho"] > 0 else -size, "jump_vol": size}

    @classmethod
    def other_guesses(cls, guess: dict[str, float]) -> list[dict[str, float]]:
        """Each kind of jump has its own valley, and a search seldom crosses to another."""
        size, sign = guess["jump_vol"], np.sign(guess["jump_mean"])
        rare_crashes = {"jump_rate": 0.02, "jump_mean": 0.5 * sign, "jump_vol": 0.4}
        either_way = {"jump_rate": 2.0, "jump_mean": 0.0, "jump_vol": size}
        of_one_size = {"jump_rate": 1.5, "jump_mean": size * sign / 1.5, "jump_vol": size / 5}
        less_diffusion = {name: guess[name] / 2 for name in ("v0", "theta")}
        return [either_way | less_diffusion, rare_crashes, of_one_size]

    def _exact_exponent(self, nodes: Floats, by: tuple[str, ...] = ()) -> Floats:
        of_diffusion = [row for row, name in enumerate(by, start=1) if name in DIFFUSION_NAMES]
        result = np.empty((1 + len(by), 2, nodes.shape[1]))
        result[[0, *of_diffusion]] = super()._exact_exponent(
            nodes, tuple(by[row - 1] for row in of_diffusion)
        )
        p, u, tau = nodes
        s, square = nodes[:2], np.array([p * p - u * u, 2 * p * u])
        log_jump = self.jump_mean * s + self.jump_vol**2 / 2 * square
        jump = np.exp(np.minimum(log_jump[0], 500)) * [np.cos(log_jump[1]), np.sin(log_jump[1])]
        growth = np.exp(self.jump_mean + self.jump_vol**2 / 2)
        per_jump = jump - [[1.0], [0.0]] - (growth - 1) * s
        count = self.jump_rate * tau
        result[0] += count * per_jump
        for row, name in enumerate(by, start=1):
            if name == "jump_rate":
                result[row] = tau * per_jump
            elif name == "jump_mean":
                result[row] = count * (_product(s, jump) - growth * s)
            elif name == "jump_vol":
                result[row] = count * self.jump_vol * (_product(square, jump) - growth * s)
        return result

    def _log_envelope(self, nodes: Floats) -> Floats:
        """Jumps of nearly one size make the modulus revive periodically; ignore their phase."""
        p, u, tau = nodes
        jump = np.expm1(
            np.minimum(self.jump_mean * p + self.jump_vol**2 / 2 * (p * p - u * u), 500)
        )
        drift = np.expm1(self.jump_mean + self.jump_vol**2 / 2)
        bound: Floats = super()._exact_exponent(nodes)[0, 0] + self.jump_rate * tau * (
            jump - drift * p
        )
        return bound

    def _windows(self, expiries: Floats, tolerance: float) -> Floats:
        from sweepfarm.models._families.square_root.heston_kernels import windows

        jumps = self.jump_rate, self.jump_mean, self.jump_vol
        return windows(expiries, tolerance, self._diffusion, jumps)

    def _scheme(self, setting: Setting) -> Scheme:
        from sweepfarm.models._families.square_root.heston_steps import add_jumps

        diffusion = self._variance_scheme(setting)
        jump = bind(add_jumps, self.jump_rate, self.jump_mean, self.jump_vol)

        def advance(*arrays: Floats | Flags) -> None:
            diffusion.advance(*arrays)
            jump(*arrays)

        return replace(diffusion, advance=advance, factors=2)


def _product(a: Floats, b: Floats) -> Floats:
    """Of complex numbers held as a row of real parts and a row of imaginary ones."""
    return np.array([a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]])
