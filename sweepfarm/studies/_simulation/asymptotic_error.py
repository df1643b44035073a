"""Where the fast-scale asymptotic formula can be trusted: its error against simulation."""

from __future__ import annotations

from typing import Any

import numpy as np

from sweepfarm import models
from sweepfarm._core import InputError
from sweepfarm.farm import Output, study
from sweepfarm.studies._outputs import Outputs
from sweepfarm.studies._simulation.surfaces import Numbers, grid, on_grid

_SPOT = 100.0


@study(
    name="asymptotic-error",
    plots=[("plot_surface", {"output": "vol_error"})],
    outputs={
        "simulated_vol": Output("The exp-OU model's implied volatility, by simulation", "decimal"),
        "vol_error": Output("The asymptotic line, less the simulated volatility", "decimal"),
        "vol_se": Output("The standard error of both", "decimal"),
        "simulated_price": "The out-of-the-money option's price, with the spot at 100",
        "price_error": "The corrected price P0 + P1, less the simulated price",
        "uncorrected_price_error": "Black-Scholes at sigma_bar, less the simulated price",
        "price_se": "The standard error of the three prices",
        "trusted": "1 if vol_error is within tolerance, 0 if not, NaN if too noisy to tell",
        "trusted_share": "The share of options that are trusted",
        "undecided_share": "The share that needs more paths",
        "trusted_from": Output("The maturity from which every option is trusted, if any", "years"),
    },
    headline=("trusted_share", "undecided_share", "trusted_from"),
)
def asymptotic_error(
    rng: np.random.Generator,
    alpha: float,
    rho: float,
    sigma_bar: float = 0.2,
    nu: float = 0.4,
    tau: Numbers = (0.02, 0.05, 0.1, 0.25, 0.5, 1.0),
    moneyness: Numbers = (-2.0, -1.0, 0.0, 1.0, 2.0),
    rate: float = 0.0,
    vol0: float | None = None,
    equity_premium: float = 0.0,
    volatility_premium: float = 0.0,
    paths: int = 100_000,
    steps_per_year: float | None = None,
    tolerance: float = 0.005,
) -> Outputs:
    """The fast-scale formula's error against simulated exp-OU prices, by maturity and moneyness.

    `moneyness` is log(strike/forward) in standard deviations, sigma_bar·√tau. An option is
    trusted if its error in implied volatility is within `tolerance` by two standard errors.
    Volatility starts from `vol0`, which the formula ignores, or else from its stationary law.
    """
    maturities, standard_moneyness, labels = grid(tau, moneyness, "moneyness")
    if not (tolerance > 0 and np.all(maturities > 0)):
        raise InputError("tolerance and every tau must be positive.")
    model = models.ExpOU(sigma_bar=sigma_bar, alpha=alpha, nu=nu, rho=rho, vol0=vol0)
    formula = models.FastScale.from_exp_ou(
        model, risk_premium=volatility_premium, excess_return=equity_premium
    )
    log_moneyness = standard_moneyness * sigma_bar * np.sqrt(maturities)
    strike = _SPOT * np.exp(rate * maturities + log_moneyness)
    kind = np.where(standard_moneyness < 0, "put", "call")
    terms: dict[str, Any] = {"spot": _SPOT, "rate": rate, "kind": kind}
    premium = models.RiskPremium(equity=equity_premium, volatility=volatility_premium)
    run = models.simulate_prices(
        model,
        strike,
        maturities,
        seed=rng,
        paths=paths,
        steps_per_year=steps_per_year,
        premium=premium,
        **terms,
    )

    error = formula.implied_vol(strike, maturities, spot=_SPOT, rate=rate) - run.implied_vol
    margin = 2 * run.implied_vol_se
    inside, outside = abs(error) + margin <= tolerance, abs(error) - margin > tolerance
    each_tau = np.broadcast_to(maturities, np.shape(error))
    beyond_doubt = each_tau[each_tau > each_tau[~inside].max(initial=0)]
    uncorrected = models.BlackScholes(sigma_bar).price(strike, maturities, **terms)
    surfaces = {
        "simulated_vol": run.implied_vol,
        "vol_error": error,
        "vol_se": run.implied_vol_se,
        "simulated_price": run.price,
        "price_error": formula.price(strike, maturities, **terms) - run.price,
        "uncorrected_price_error": uncorrected - run.price,
        "price_se": run.price_se,
        "trusted": np.select([inside, outside], [1.0, 0.0], np.nan),
    }
    return on_grid(surfaces, labels) | {
        "trusted_share": np.mean(inside),
        "undecided_share": np.mean(~inside & ~outside),
        "trusted_from": beyond_doubt.min() if beyond_doubt.size else np.nan,
    }
