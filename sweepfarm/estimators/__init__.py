"""Volatility dynamics estimated from a price history."""

from sweepfarm.estimators._arch import fit_arch
from sweepfarm.estimators._exp_ou import ExpOUFit, fit_exp_ou
from sweepfarm.estimators._garch import GarchFit, fit_garch, fit_nagarch
from sweepfarm.estimators._historical import (
    ewma_volatility,
    historical_volatility,
    windowed_volatility,
)
from sweepfarm.estimators._history import simulate_history
from sweepfarm.estimators._returns import Returns, prepare_returns
from sweepfarm.estimators._spot_variance import spot_variance

__all__ = [
    "ExpOUFit",
    "GarchFit",
    "Returns",
    "ewma_volatility",
    "fit_arch",
    "fit_exp_ou",
    "fit_garch",
    "fit_nagarch",
    "historical_volatility",
    "prepare_returns",
    "simulate_history",
    "spot_variance",
    "windowed_volatility",
]
