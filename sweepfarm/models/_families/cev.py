"""Constant elasticity of variance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm.models._base.at_the_money import AtTheMoney
from sweepfarm.models._base.model import Model
from sweepfarm.models._base.parameters import parameter
from sweepfarm.models._families.black_scholes import BlackScholes
from sweepfarm.models._pricing.black import black_price
from sweepfarm.models._pricing.options import Options
from sweepfarm.models._simulation.scheme import Scheme, Setting, bind, fixed_start

# In standard deviations: beyond this, a probability underflows.
_OUT_OF_REACH = 40.0


@dataclass(frozen=True)
class CEV(Model):
    """Constant elasticity of variance: dS = (r − q) S dt + σ S^β dW, absorbed at zero.

    For β > 1 the price is only a local martingale; puts are expected payoffs, and calls follow by
    parity.

    Parameters
    ----------
    sigma
        The volatility per √year at a price of 1. At today's price it is σ × spot^(β − 1).
    beta
        Any real number; 1 is Black-Scholes. Lin's θ is 2β.
    """

    sigma: float = parameter("Volatility at a price of 1", above=0, bounds=(1e-3, 10.0), start=0.2)
    beta: float = parameter("Power of the price in its noise", bounds=(-25.0, 10.0), start=0.5)

    @classmethod
    def guess(cls, options: Options, vols: Floats) -> dict[str, float]:
        smiles = AtTheMoney.of(options, vols)
        beta = float(np.clip(1 + 2 * np.median(smiles.skew / smiles.vol), -8, 4))
        sigma = np.median(smiles.vol) * options.spot.mean() ** (1 - beta)
        return {"sigma": float(sigma), "beta": beta}

    @classmethod
    def _units(cls, values: dict[str, float], spot: float) -> dict[str, float]:
        return {"sigma": spot ** (1 - values["beta"])}

    @classmethod
    def _guess_within(
        cls, guess: Mapping[str, float], limits: Mapping[str, tuple[float, float]], spot: float
    ) -> Mapping[str, float]:
        """Keep today's volatility: far from it, prices are too flat for a search to move."""
        if "sigma" not in limits or {"sigma", "beta"} - guess.keys():
            return guess
        beta = float(np.clip(guess["beta"], *limits.get("beta", (-np.inf, np.inf))))
        wanted = guess["sigma"] * spot ** (guess["beta"] - beta)
        sigma = float(np.clip(wanted, *limits["sigma"]))
        if sigma > 0 and spot != 1:
            beta += math.log(wanted / sigma, spot)
        return {**guess, "sigma": sigma, "beta": beta}

    def price_options(self, options: Options) -> Floats:
        from scipy.special import exprel

        power = 1 - self.beta
        # Measured on the forward, carry only changes the clock.
        clock = options.tau * exprel(2 * power * (options.rate - options.dividend) * options.tau)
        log_vol = np.log(self.sigma) - power * np.log(options.forward)
        total_vol = np.exp(np.clip(log_vol, -150, 50)) * np.sqrt(clock)
        # This is 1/non-centrality; the expansion's error is about 1e-3 of it × total_vol⁴.
        distance = (power * total_vol) ** 2
        near = (distance * (1 + 100 * total_vol**4) < 1e-5) | (distance < 1e-8)
        k = options.log_moneyness
        values = np.empty(len(k))
        values[near] = _near_lognormal(power, total_vol[near], k[near])
        if not near.all():
            values[~near] = _by_chi_square(power, total_vol[~near], k[~near])
        time_value = np.clip(
            options.forward * values, 0, np.minimum(options.forward, options.strike)
        )
        return options.intrinsic + options.discount * time_value

    def _scheme(self, setting: Setting) -> Scheme:
        from sweepfarm.models._families.cev_steps import advance

        if self.beta == 1:
            return BlackScholes(self.sigma)._scheme(setting)
        start = fixed_start((self.sigma * setting.spot ** (self.beta - 1)) ** 2)
        step = bind(advance, self.beta, setting.drift)
        return Scheme(start, step, factors=2, least_steps=0, local=True, loses_mass=self.beta > 1)


def _by_chi_square(power: float, total_vol: Floats, k: Floats) -> Floats:
    """Schroder's out-of-the-money price over DF, from the tails that are small."""
    from scipy.stats import ncx2

    at_forward = (power * total_vol) ** -2
    at_strike = at_forward * np.exp(np.clip(2 * power * k, -300, 300))
    freedom = 1 / abs(power)
    shift = np.minimum(total_vol, np.sqrt(freedom + 2))
    reachable = np.abs(np.sqrt(at_strike) - np.sqrt(at_forward)) < _OUT_OF_REACH + shift
    share = at_strike, freedom + 2, at_forward
    cash = at_forward, freedom, at_strike
    if power < 0:
        share, cash = cash, share

    def tail(upper: bool, law: tuple[Floats, float, Floats], rows: Flags) -> Floats:
        point, degrees, centre = law
        probability: Floats = (ncx2.sf if upper else ncx2.cdf)(point[rows], degrees, centre[rows])
        return probability

    values = np.zeros(len(k))
    calls, puts = reachable & (k >= 0), reachable & (k < 0)
    values[calls] = tail(True, share, calls) - np.exp(k[calls]) * tail(False, cash, calls)
    values[puts] = np.exp(k[puts]) * tail(True, cash, puts) - tail(False, share, puts)
    return values


def _near_lognormal(power: float, total_vol: Floats, k: Floats) -> Floats:
    """The same from the implied volatility's short-time expansion, to second order.

    It takes over at large non-centrality, where the chi-square's series is slow and then fails.
    """
    from scipy.special import exprel

    leading = total_vol / exprel(np.clip(power * k, -300, 300))
    first = (power * leading) ** 2
    second = first * leading**2 * (27 * power**2 - 20)
    return black_price(1.0, np.exp(k), leading * (1 + first / 24 + second / 1920), k >= 0)
