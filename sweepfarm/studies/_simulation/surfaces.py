"""Price surfaces over a grid of model parameters, by simulation or by formula."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepfarm import inference, models
from sweepfarm._core import Floats, InputError, doubt_outputs, doubts_in
from sweepfarm.farm import Output, study
from sweepfarm.models import _internal as model_tools
from sweepfarm.studies._gathered import DONE, FAILED, require_outputs
from sweepfarm.studies._outputs import Outputs, labelled, quietly

if TYPE_CHECKING:
    import xarray as xr

Numbers = float | Sequence[float]

_SIMULATED: dict[str, Output | str] = {
    "price": "The mean discounted payoff",
    "price_se": "Its standard error",
    "implied_vol": Output("Implied volatility; NaN for barrier options", "decimal"),
    "implied_vol_se": Output("Its standard error", "decimal"),
    "paths": "Number of paths",
}


def _check_surface(given: Mapping[str, Any]) -> None:
    """Refuse a mistake in the model's name or parameters before any work."""
    own = inspect.signature(simulated_surface).parameters
    parameters = {name: value for name, value in given.items() if name not in own}
    model_tools.check_parameters(models.model_class(given.get("model", "heston")), parameters)


def grid(tau: Numbers, across: Numbers, name: str) -> tuple[Floats, Floats, dict[str, Floats]]:
    """The two as arrays that broadcast, and the labels of whichever are lists."""
    maturities, columns = np.asarray(tau, dtype=float), np.asarray(across, dtype=float)
    if maturities.ndim > 1 or columns.ndim > 1:
        raise InputError(f"tau and {name} must each be a number or a flat list of numbers.")
    labels = {dim: each for dim, each in [("tau", maturities), (name, columns)] if each.ndim}
    return maturities.reshape(maturities.shape + (1,) * columns.ndim), columns, labels


def on_grid(outputs: Mapping[str, object], labels: Mapping[str, Floats]) -> Outputs:
    """Outputs along the grid's dimensions, if it has any."""
    return labelled(outputs, **labels) if labels else dict(outputs)


def _has_no_biased_barrier(settings: Mapping[str, Sequence[object]]) -> bool:
    """Version 1 left the Brownian bridge's bias in, which these models do not have."""
    barriers = [*settings.get("lower_barrier", ()), *settings.get("upper_barrier", ())]
    is_exact = set(settings.get("model", ["heston"])) <= {"black-scholes", "garch", "nagarch"}
    return is_exact or all(each is None for each in barriers)


def _has_no_wild_call(settings: Mapping[str, Sequence[Any]]) -> bool:
    """Version 2 averaged Heston's and Bates's calls even where no path reaches their tail.

    The settings do not say which values share a cell, so the worst of each are put together.
    """

    def values(name: str, default: float = 0.0) -> Floats:
        return np.hstack([np.ravel(each) for each in settings.get(name, [default])])

    names = {str(each).rpartition(":")[2].lower() for each in settings.get("model", ["heston"])}
    has_barrier = any(None not in settings.get(f"{e}_barrier", [None]) for e in ("lower", "upper"))
    if has_barrier or not names & {"heston", "bates"}:
        return True
    kappa = values("kappa").min() + values("volatility_premium").min()
    if not model_tools.has_wild_calls(kappa, values("xi").max(), values("rho").max()):
        return True
    # Puts were averaged as they are: those asked for, or conditionally those out of the money.
    growth = (values("rate").min() - values("dividend").max()) * values("tau")
    are_below = values("strike").max() < values("spot", 100.0).min() * np.exp(growth.min())
    are_puts = set(settings.get("kind", ["call"])) == {"put"}
    return all(are_below if each else are_puts for each in settings.get("conditional", [True]))


def _simulated_alike(version: int, settings: Mapping[str, Sequence[object]]) -> bool:
    return (version > 1 or _has_no_biased_barrier(settings)) and _has_no_wild_call(settings)


@study(
    name="simulated-surface",
    version=3,
    still_valid=_simulated_alike,
    outputs=_SIMULATED | {"steps": "Time steps on each path"},
    headline=("price", "price_se", "implied_vol"),
    check=_check_surface,
)
def simulated_surface(
    rng: np.random.Generator,
    strike: Numbers,
    tau: Numbers,
    model: str = "heston",
    spot: float = 100.0,
    rate: float = 0.0,
    dividend: float = 0.0,
    kind: str = "call",
    paths: int = 100_000,
    steps_per_year: float | None = None,
    scheme: str | None = None,
    antithetic: bool = True,
    conditional: bool = True,
    lower_barrier: float | None = None,
    upper_barrier: float | None = None,
    equity_premium: float = 0.0,
    volatility_premium: float = 0.0,
    slow_volatility_premium: float = 0.0,
    **parameters: float,
) -> Outputs:
    """Monte Carlo prices over maturity and strike, from one set of paths.

    Give the model's parameters by name, under `fixed` or `over`. Lists of `tau` and `strike`
    become dimensions. For common random numbers, name the axes in `common` and fix
    `steps_per_year`.
    """
    maturities, strikes, labels = grid(tau, strike, "strike")
    with quietly():
        run = models.simulate_prices(
            model_tools.build_model(model, parameters),
            strikes,
            maturities,
            spot=spot,
            seed=rng,
            rate=rate,
            dividend=dividend,
            kind=kind,
            paths=paths,
            steps_per_year=steps_per_year,
            premium=models.RiskPremium(
                equity=equity_premium,
                volatility=volatility_premium,
                slow_volatility=slow_volatility_premium,
            ),
            scheme=scheme,
            antithetic=antithetic,
            conditional=conditional,
            lower_barrier=lower_barrier,
            upper_barrier=upper_barrier,
        )
    surfaces = {name: getattr(run, name) for name in _SIMULATED if name != "paths"}
    doubts = doubt_outputs(run.doubts) if run.doubts else {}
    return on_grid(surfaces, labels) | {"paths": run.paths, "steps": run.steps, **doubts}


@study(
    name="formula-surface",
    outputs={"price": "The model's price", "implied_vol": Output("Implied volatility", "decimal")},
    check=_check_surface,
)
def formula_surface(
    strike: Numbers,
    tau: Numbers,
    model: str = "heston",
    spot: float = 100.0,
    rate: float = 0.0,
    dividend: float = 0.0,
    kind: str = "call",
    **parameters: float,
) -> Outputs:
    """A model's own prices over maturity and strike.

    Give the model's parameters by name, under `fixed` or `over`. Lists of `tau` and `strike`
    become dimensions.
    """
    built = model_tools.build_model(model, parameters)
    maturities, strikes, labels = grid(tau, strike, "strike")
    market = {"spot": spot, "rate": rate, "dividend": dividend}
    price = built.price(strikes, maturities, kind=kind, **market)
    vol = built.implied_vol(strikes, maturities, **market)
    return on_grid({"price": price, "implied_vol": vol}, labels)


@study(
    name="pooled-surface",
    plots=[("plot_surface", {"output": "implied_vol"})],
    outputs=_SIMULATED
    | {
        "largest_se": "The largest price_se",
        "failures": "Replicates that failed, and are left out",
    },
    headline=("price", "price_se", "implied_vol", "paths", "largest_se", "failures"),
)
def pooled_surface(runs: xr.Dataset) -> Outputs:
    """Pool the replicates of simulated-surface into what one run of all their paths would give.

    Gather `runs` across `replicate`. The implied volatility is that of the pooled price, since a
    mean of implied volatilities is biased.
    """
    if runs["status"].dims != ("replicate",):
        raise InputError('gather the runs with across = ["replicate"], and no other axis.')
    require_outputs(runs, "price", "price_se", "paths")
    done = runs.isel(replicate=(runs["status"] == DONE).to_numpy())
    pooled = inference.pool_replicates(done["price"], done["price_se"], sizes=done["paths"], axis=0)

    signature = inspect.signature(simulated_surface).parameters
    terms = {name: each.default for name, each in signature.items()} | runs.attrs["fixed"]
    terms |= {name: each.to_numpy()[()] for name, each in runs.coords.items()}
    maturities, strikes, labels = grid(terms["tau"], terms["strike"], "strike")
    market = {name: terms[name] for name in ("spot", "rate", "dividend", "kind")}
    vol, vol_se = model_tools.vol_with_error(pooled.value, pooled.se, strikes, maturities, **market)
    if terms["lower_barrier"] is not None or terms["upper_barrier"] is not None:
        vol = vol_se = np.full_like(vol, np.nan)
    surfaces = {
        "price": pooled.value,
        "price_se": pooled.se,
        "implied_vol": vol,
        "implied_vol_se": vol_se,
    }
    counts = {
        "paths": done["paths"].sum().item(),
        "failures": (runs["status"] == FAILED).sum().item(),
    }
    doubted = doubts_in({"doubts": np.ravel(done.get("doubt_messages", []))})
    doubts = doubt_outputs(doubted[:1]) if doubted else {}
    return on_grid(surfaces, labels) | counts | {"largest_se": pooled.se.max(), **doubts}
