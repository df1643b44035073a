"""Black-Scholes, corrected to first order for a fast and for a slow factor of volatility."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, InputError, unknown_name
from sweepfarm.models._base.at_the_money import AtTheMoney
from sweepfarm.models._base.model import Model
from sweepfarm.models._base.parameters import effective_vol, parameter
from sweepfarm.models._families.exp_ou import ExpOU, TwoScaleExpOU
from sweepfarm.models._pricing.black import price_at_vol
from sweepfarm.models._pricing.options import Options

_GROUP_BOUNDS = (-10.0, 10.0)


@dataclass(frozen=True, kw_only=True)
class Asymptotic(Model):
    """What the two expansions share. Their prices are first-order, and far from the money or close
    to expiry can leave the no-arbitrage bounds; they are returned as they are.
    """

    v2: float = parameter("Fast correction to the level", bounds=_GROUP_BOUNDS, start=0.0)
    v3: float = parameter("Fast correction to the skew", bounds=_GROUP_BOUNDS, start=0.0)
    sigma_bar: float = effective_vol()

    @property
    def v2_gomez(self) -> float:
        """V2 as Gómez (2010) defines it: v2 − 2·v3."""
        return self.v2 - 2 * self.v3

    @classmethod
    def guess(cls, options: Options, vols: Floats) -> dict[str, float]:
        return {"sigma_bar": float(AtTheMoney.of(options, vols).vol.mean())}

    def vol_options(self, options: Options) -> Floats:
        """The first-order volatility, which differs at second order from that of the price."""
        tau = np.where(options.tau > 0, options.tau, np.nan)
        level, slope = self._operator(tau)
        sigma = self.sigma_bar
        return sigma - (level + slope * (0.5 + options.log_moneyness / (sigma**2 * tau))) / sigma

    def price_options(self, options: Options) -> Floats:
        density = self._lognormal(options)[2]
        vega = options.discount * options.strike * density * np.sqrt(options.tau)
        correction = vega * (self.vol_options(options) - self.sigma_bar)
        return price_at_vol(options, self.sigma_bar) + np.where(options.tau > 0, correction, 0.0)

    def binary_price(
        self,
        strike: ArrayLike,
        tau: ArrayLike,
        *,
        spot: ArrayLike,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
        kind: ArrayLike = "call",
    ) -> Floats:
        """Prices of options that pay 1 if the price ends above the strike (calls) or not (puts).

        This is equation (30) of Almeida and Dana (2005). `strike`, `tau`, `spot`, `rate`,
        `dividend` and `kind` are as in `price`.
        """
        from scipy.special import ndtr

        options = Options.of(strike, tau, spot=spot, rate=rate, dividend=dividend, kind=kind)
        d1, d2, density = self._lognormal(options)
        level, slope = self._operator(options.tau)
        total_vol = d1 - d2
        correction = density * (level * d1 + slope * (1 - d1 * d2) / total_vol) / self.sigma_bar**2
        sign = np.where(options.is_call, 1.0, -1.0)
        expired = (options.spot > options.strike) == options.is_call
        chance = np.where(options.tau > 0, ndtr(sign * d2) + sign * correction, expired)
        return options.reshape(options.discount * chance)

    def knock_out_price(
        self,
        strike: ArrayLike,
        tau: ArrayLike,
        *,
        barrier: ArrayLike,
        spot: ArrayLike,
        direction: ArrayLike | None = None,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
        kind: ArrayLike = "call",
    ) -> Floats:
        """Prices of calls and puts that die, with no rebate, when the price touches `barrier`.

        The barrier is watched continuously. `direction` is "down" or "up", and broadcasts; an
        option already beyond its barrier is worth zero. By default it is the side of the spot on
        which the barrier lies, so give it if the spot may cross: one barrier with spots on both
        sides is refused without it. A knock-in is `price` less this.

        `strike`, `tau`, `spot`, `rate`, `dividend` and `kind` are as in `price`.
        """
        from sweepfarm.models._pricing.corrected_density import knock_out

        for each in [] if direction is None else np.ravel(direction).tolist():
            if each not in ("down", "up"):
                raise unknown_name("direction", each, ["down", "up"])
        level = np.asarray(barrier, dtype=np.float64)
        if not ((level > 0) & (level < np.inf)).all():
            raise InputError(f"barrier must be positive and finite, not {barrier!r}.")
        is_down = np.asarray(direction) == "down"
        spot = np.add(spot, np.zeros_like(level)) + np.zeros(np.shape(is_down))
        options = Options.of(strike, tau, spot=spot, rate=rate, dividend=dividend, kind=kind)
        level = np.broadcast_to(level, options.shape).ravel()
        above, below = options.spot > level, options.spot < level
        if direction is not None:
            alive = np.where(np.broadcast_to(is_down, options.shape).ravel(), above, below)
        elif len(crossed := np.intersect1d(level[above], level[below])):
            raise InputError(
                f"the spots lie on both sides of the barrier {crossed[0]:g}, so they do not show "
                'which contract is meant. Give direction="down" or "up".'
            )
        else:
            alive = above | below
        prices = np.where(alive, options.intrinsic, 0.0)
        rows = np.flatnonzero(alive & (options.tau > 0))
        for some in np.array_split(rows, len(rows) // 1024 + 1):
            prices[some] = options.discount[some] * knock_out(
                options.take(some),
                level[some],
                self.sigma_bar,
                (self.v2_gomez, self.v3),
                self._slow,
            )
        return options.reshape(prices)

    def payoff_price(
        self,
        payoff: Callable[[float], float],
        tau: ArrayLike,
        *,
        spot: ArrayLike,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
    ) -> Floats:
        """The price of any European `payoff`, given as a function of the final price.

        It may have kinks and jumps; a spike narrower than σ̄√τ/100 can be missed. `tau`, `spot`,
        `rate` and `dividend` are as in `price`.
        """
        from sweepfarm.models._pricing.corrected_density import expected_payoff

        options = Options.of(1.0, tau, spot=spot, rate=rate, dividend=dividend)
        level, slope = self._operator(options.tau)
        total_vol = self.sigma_bar * np.sqrt(options.tau)
        cases = zip(
            options.forward, total_vol, options.tau * level, options.tau * slope, strict=True
        )
        values = np.array([expected_payoff(payoff, *case) for case in cases])
        return options.reshape(options.discount * values)

    @property
    def _slow(self) -> tuple[float, float]:
        return 0.0, 0.0

    def _operator(self, tau: Floats) -> tuple[Floats, Floats]:
        """For European payoffs, the slow factor only adds τ(V0, V1) to Gómez's (V2, V3)."""
        return self.v2_gomez + tau * self._slow[0], self.v3 + tau * self._slow[1]

    def _lognormal(self, options: Options) -> tuple[Floats, Floats, Floats]:
        """d1, d2 and the normal density at d2; NaN at expiry."""
        total_vol = self.sigma_bar * np.sqrt(np.where(options.tau > 0, options.tau, np.nan))
        d2 = -options.log_moneyness / total_vol - total_vol / 2
        return d2 + total_vol, d2, np.exp(-d2 * d2 / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True, kw_only=True)
class FastScale(Asymptotic):
    """Fast mean-reverting volatility (Fouque, Papanicolaou and Sircar 2000, section 3).

        P = P₀ − τ (v2 x² ∂²P₀/∂x² + v3 x³ ∂³P₀/∂x³)

    P₀ is Black-Scholes at `sigma_bar`, and x the spot. Implied volatility is a line in log(K/S)/τ.
    Prices are first-order: far from the money or close to expiry they can leave the no-arbitrage
    bounds.

    Parameters
    ----------
    v2, v3
        The corrections to the level and to the skew, per year.
    sigma_bar
        The long-run root mean square volatility, per √year.
    """

    def line(self, *, rate: float = 0.0, dividend: float = 0.0) -> tuple[float, float]:
        """The slope a and the intercept b of implied volatility in log(K/S)/τ (equation 18).

        `rate` and `dividend` are as in `price`.
        """
        slope, offset = _to_line(self.v2_gomez, self.v3, self.sigma_bar, rate - dividend)
        return slope, self.sigma_bar + offset

    @classmethod
    def from_line(
        cls,
        slope: float,
        intercept: float,
        *,
        sigma_bar: float,
        rate: float = 0.0,
        dividend: float = 0.0,
    ) -> "FastScale":
        """The model at `sigma_bar` whose `line` has this `slope` and `intercept`.

        That is the line at `rate` and `dividend` (equations 4 and 5).
        """
        v2, v3 = _from_line(slope, intercept - sigma_bar, sigma_bar, rate - dividend)
        return cls(v2=v2 + 2 * v3, v3=v3, sigma_bar=sigma_bar)

    @classmethod
    def from_exp_ou(
        cls, model: ExpOU, *, risk_premium: float = 0.0, excess_return: float = 0.0
    ) -> "FastScale":
        """The group parameters of an `ExpOU` `model` (equation 19).

        `risk_premium` is γ, the market price of volatility risk. `excess_return` is the stock's
        expected return above the interest rate, μ − r, dividends included.
        """
        sigma = model.sigma_bar
        slope = model.rho * _slope_per_correlation(model.alpha, model.nu)
        premium = risk_premium * model.nu * math.sqrt(2 * (1 - model.rho**2) / model.alpha)
        intercept = sigma * (1 - premium) + slope * (sigma**2 / 2 - excess_return)
        return cls.from_line(slope, intercept, sigma_bar=sigma)

    def to_exp_ou(
        self, *, alpha: float, nu: float, excess_return: float = 0.0
    ) -> tuple[float, float]:
        """The (ρ, γ) with which `from_exp_ou` gives this model (equations 29 and 30).

        `alpha` (per year) and `nu` are those of `ExpOU`, and `excess_return` is μ − r.
        """
        if not (0 < alpha < math.inf and 0 < nu < math.inf):
            raise InputError(f"alpha and nu must be positive, not {alpha!r} and {nu!r}.")
        sigma, (slope, intercept) = self.sigma_bar, self.line()
        rho = slope / _slope_per_correlation(alpha, nu)
        if not abs(rho) < 1:
            raise InputError(
                f"this skew needs rho = {rho:.3g} at alpha = {alpha:g} and nu = {nu:g}: no exp-OU "
                "model gives it. Check that alpha is per year; it must be smaller, or nu larger."
            )
        premium = 1 - (intercept - slope * (sigma**2 / 2 - excess_return)) / sigma
        return rho, premium / nu * math.sqrt(alpha / (2 * (1 - rho**2)))


@dataclass(frozen=True, kw_only=True)
class TwoScale(Asymptotic):
    """A fast and a slow factor of volatility (Gómez 2010, equation 3.52).

    The price is `FastScale`'s, less

        (τ/σ̄) (v0 ∂P₀/∂σ + v1 x ∂²P₀/∂x∂σ).

    Parameters
    ----------
    v2, v3, sigma_bar
        As in `FastScale`. So `v2` is Fouque's; see `v2_gomez` and `from_gomez`.
    v0, v1
        The slow factor's corrections to the level and to the skew.
    """

    v0: float = parameter("Slow correction to the level", bounds=_GROUP_BOUNDS, start=0.0)
    v1: float = parameter("Slow correction to the skew", bounds=_GROUP_BOUNDS, start=0.0)

    @classmethod
    def from_gomez(
        cls, *, v0: float, v1: float, v2: float, v3: float, sigma_bar: float
    ) -> "TwoScale":
        """The model with these `v0`, `v1`, `v3` and `sigma_bar`, and a `v2` as Gómez defines it."""
        return cls(v0=v0, v1=v1, v2=v2 + 2 * v3, v3=v3, sigma_bar=sigma_bar)

    @classmethod
    def from_exp_ou(cls, model: TwoScaleExpOU) -> "TwoScale":
        """The group parameters of `model` with no risk premium, at its `slow_vol0`."""
        sigma = model.slow_vol0 or model.sigma_bar
        fast = FastScale.from_exp_ou(ExpOU(sigma, model.alpha, model.nu, model.rho))
        # The slow factor sees the mean of the fast volatility, σ̄ exp(−ν²/2).
        leverage = model.rho_slow * model.nu_slow * math.sqrt(2 * model.delta)
        v1 = -(sigma**3) * math.exp(-(model.nu**2) / 2) * leverage / 2
        return cls(v0=0.0, v1=v1, v2=fast.v2, v3=fast.v3, sigma_bar=sigma)

    def coefficients(self, *, rate: float = 0.0, dividend: float = 0.0) -> dict[str, float]:
        """Those of I = σ̄ + b_eps + b_delta τ + (a_eps + a_delta τ) log(K/S)/τ (equation 3.65).

        `rate` and `dividend` are as in `price`.
        """
        a_eps, b_eps = _to_line(self.v2_gomez, self.v3, self.sigma_bar, rate - dividend)
        a_delta, b_delta = _to_line(self.v0, self.v1, self.sigma_bar, rate - dividend)
        return {"a_eps": a_eps, "b_eps": b_eps, "a_delta": a_delta, "b_delta": b_delta}

    @classmethod
    def from_coefficients(
        cls,
        *,
        a_eps: float,
        b_eps: float,
        a_delta: float,
        b_delta: float,
        sigma_bar: float,
        rate: float = 0.0,
        dividend: float = 0.0,
    ) -> "TwoScale":
        """The model at `sigma_bar` whose `coefficients` at `rate` and `dividend` are these.

        They are `a_eps`, `b_eps`, `a_delta` and `b_delta`.
        """
        v2, v3 = _from_line(a_eps, b_eps, sigma_bar, rate - dividend)
        v0, v1 = _from_line(a_delta, b_delta, sigma_bar, rate - dividend)
        return cls.from_gomez(v0=v0, v1=v1, v2=v2, v3=v3, sigma_bar=sigma_bar)

    @property
    def _slow(self) -> tuple[float, float]:
        return self.v0, self.v1


def _to_line(level: float, slope: float, sigma: float, carry: float) -> tuple[float, float]:
    a = -slope / sigma**3
    return a, -level / sigma - a * (carry - sigma**2 / 2)


def _from_line(a: float, b: float, sigma: float, carry: float) -> tuple[float, float]:
    return -sigma * (b + a * (carry - sigma**2 / 2)), -a * sigma**3


def _slope_per_correlation(alpha: float, nu: float) -> float:
    if nu == 0:
        return 0.0
    return math.exp(-(nu**2) / 2) * math.expm1(2 * nu**2) / (nu * math.sqrt(2 * alpha))
