"""The papers' printed fits to option prices, beside ours from the same printed inputs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from sweepfarm import calibration, models
from sweepfarm._core import InputError
from sweepfarm.farm import study
from sweepfarm.models import _internal as model_tools
from sweepfarm.studies._outputs import Outputs, labelled
from sweepfarm.studies._quotes.calibrate import stored_model

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from sweepfarm.farm import Cell

_BESIDE = {
    "ours": "Computed here",
    "paper": "As printed",
    "remark": "Why they differ, where they do",
}
_NOT_PRINTED = float("nan")
Row = tuple[float, float, str]

# Tables 3 to 6, by number of strikes and estimator: V2, V3, SRMSE, and the errors of V2 and V3.
_ALMEIDA_DANA = {
    (7, "iv"): (-0.0248, 0.0015, 0.0244, 0.0083, 0.0007),
    (7, "ols"): (-0.0178, 0.0025, 0.0454, 0.0048, 0.0009),
    (7, "wrp"): (-0.0033, -0.0011, 0.0697, 0.0260, 0.0040),
    (4, "iv"): (-0.0139, 0.0034, 0.0060, 0.0096, 0.0007),
    (4, "ols"): (-0.0137, 0.0037, 0.0126, 0.0078, 0.0011),
    (4, "wrp"): (-0.0143, 0.0026, 0.0222, 0.0011, 0.0003),
}
_LIN_SIGMA = 0.194938616
# Table 3.3: days to expiry, then the slope and the intercept of that smile.
_GOMEZ_SMILES = (
    (17, -0.0603, 0.5048),
    (35, -0.0941, 0.4778),
    (97, -0.2866, 0.4554),
    (160, -0.2203, 0.4403),
)
# Section 6, by segment: σ̄, a, b, ν², μ, and the printed ρ and γ. α is about 155.
_FOUQUE_SEGMENTS = {
    1: (0.1015, -0.1009, 0.1410, 0.9153, -0.1428, -0.11, -4.97),
    2: (0.0994, -0.1270, 0.1286, 0.7835, 0.4170, -0.20, 2.36),
    4: (0.1030, -0.0888, 0.1457, 1.0794, -0.0695, -0.065, -4.07),
}


def _table(rows: Mapping[str, Row], **more: object) -> Outputs:
    """Ours beside the paper's, and any `more` columns, along `quantity`."""
    columns = dict(zip(_BESIDE, map(list, zip(*rows.values(), strict=True)), strict=True))
    return labelled(columns | more, quantity=rows)


def _printed(fit: Cell) -> tuple[float, ...]:
    key = int(fit["quotes_used"]), fit.get("method", "iv")
    if key not in _ALMEIDA_DANA or fit.get("spot") != 23.6:
        raise InputError("`fit` must be a fast-scale fit to Almeida and Dana's 7 or 4 strikes.")
    return _ALMEIDA_DANA[key]


@study(name="almeida-dana-fits", outputs=_BESIDE, headline=tuple(_BESIDE))
def almeida_dana_fits(fit: Cell) -> Outputs:
    """V2, V3 and SRMSE of Almeida and Dana (2005), tables 3 to 6."""
    v2, v3, srmse = _printed(fit)[:3]
    rounded = "paper rounds V2, V3 first" if round(fit["rmse"], 4) != srmse else ""
    return _table(
        {
            "V2": (fit["v2"], v2, ""),
            "V3": (fit["v3"], v3, ""),
            "SRMSE": (fit["rmse"], srmse, rounded),
        }
    )


@study(
    name="almeida-dana-errors",
    outputs={
        **_BESIDE,
        "ours": "The regression's error for iv and ols, and the residual bootstrap's for wrp",
        "residual": "The residual bootstrap's standard error",
        "gaussian": "The heteroscedastic Gaussian bootstrap's",
        "failures": "Number of resamples that failed",
    },
    headline=("ours", "paper", "residual", "gaussian", "remark"),
)
def almeida_dana_errors(fit: Cell, resamples: xr.Dataset) -> Outputs:
    """The standard errors in tables 3 and 5. `resamples` gathers across scheme and replicate."""
    from scipy.special import ndtri, stdtrit

    spread = resamples[["v2", "v3"]].std("replicate", ddof=1).to_dataarray("name")
    schemes = {each: spread.sel(scheme=each).to_numpy() for each in ("residual", "gaussian")}
    widening = stdtrit(fit["quotes_used"] - 2, 0.975) / ndtri(0.975)
    rows = {}
    for index, (name, paper) in enumerate(zip(("v2", "v3"), _printed(fit)[3:], strict=True)):
        # A stage of an earlier release has this figure as its only standard error.
        classical = fit.get(f"{name}_independent_se", fit[f"{name}_se"])
        ours = schemes["residual"][index] if fit["method"] == "wrp" else classical
        widened = round(ours * widening, 4) == paper
        remark = "paper's is ours × t/1.96" if widened else "not reproducible"
        if paper < ours and name == "v2":
            remark = "paper's fits residuals not enlarged for leverage"
        rows[f"se of {name.upper()}"] = ours, paper, remark
    failures = int((resamples.converged != 1).sum())
    return {**_table(rows, **schemes), "failures": failures}


@study(
    name="almeida-dana-binary",
    outputs={
        **_BESIDE,
        "ours": "The correction's share of the price",
        "paper": "The share that the paper says is exceeded",
        "price": "The corrected price of a binary call that pays 1",
        "black_scholes": "Its price at σ̄",
    },
    headline=("black_scholes", "price", *_BESIDE),
)
def almeida_dana_binary(quotes: pd.DataFrame, fit: Cell) -> Outputs:
    """The binary calls of section 4.1, at each quoted strike."""
    _printed(fit)
    model = stored_model(fit)
    assert isinstance(model, models.FastScale)
    terms = {name: quotes[name] for name in ("strike", "tau", "spot", "rate")}
    price = model.binary_price(**terms)
    plain = models.FastScale(v2=0, v3=0, sigma_bar=model.sigma_bar).binary_price(**terms)
    rows: dict[str, Row] = {}
    for strike, share in zip(quotes["strike"], 1 - plain / price, strict=True):
        claim = "over 10%, as claimed" if share > 0.1 else "the claim of over 10% fails"
        row = (share, 0.1, claim) if strike in (24, 26) else (share, _NOT_PRINTED, "")
        rows[f"strike {strike:g}"] = row
    return _table(rows, price=price, black_scholes=plain)


@study(name="lin-calibrations", outputs=_BESIDE, headline=tuple(_BESIDE))
def lin_calibrations(quotes: pd.DataFrame) -> Outputs:
    """The three least-squares fits of Lin (2002), section 7.4. None as printed is the optimum.

    The paper's sums of squares are computed here, at its printed parameters.
    """
    sigma, spot = _LIN_SIGMA, float(quotes["spot"].iloc[0])
    # With the spot as the unit, CEV's scale is the volatility at today's price, whatever β is.
    scaled = quotes.assign(**{name: quotes[name] / spot for name in ("strike", "price", "spot")})

    def sse(model: models.Model) -> float:
        terms = {name: scaled[name] for name in ("strike", "tau", "spot", "rate", "dividend")}
        return float(((model.price(**terms) - scaled["price"]) ** 2).sum()) * spot**2

    def best(name: str, fixed: dict[str, float], **bounds: tuple[float, float]) -> models.Model:
        return calibration.calibrate(name, scaled, loss="price", fixed=fixed, bounds=bounds).model

    cev = best("cev", fixed={"sigma": sigma}, beta=(0, 1))
    free = best("cev", fixed={"sigma": sigma})
    hull_white = best("hull-white", fixed={"sigma": sigma})
    heston = best("heston", fixed={"v0": sigma**2})
    printed = models.Heston(v0=sigma**2, kappa=0.719, theta=0.0164, xi=0.0183, rho=-1)
    return _table(
        {
            "CEV theta, in [0, 2]": (
                2 * cev.parameters["beta"],
                1.729,
                "likely from two misprinted formulas",
            ),
            "CEV sum of squares": (
                sse(cev),
                sse(models.CEV(sigma, 1.729 / 2)),
                "paper's is no minimum",
            ),
            "CEV theta, free": (2 * free.parameters["beta"], _NOT_PRINTED, ""),
            "CEV sum of squares, free": (sse(free), _NOT_PRINTED, ""),
            "Hull-White xi": (hull_white.parameters["xi"], 0.002, "the optimum is Black-Scholes"),
            "Hull-White sum of squares": (sse(hull_white), sse(models.HullWhite(sigma, 0.002)), ""),
            **{
                f"Heston {name}": (getattr(heston, name), getattr(printed, name), "")
                for name in ("kappa", "theta", "xi", "rho")
            },
            "Heston sum of squares": (
                sse(heston),
                sse(printed),
                "paper's is worse than Black-Scholes",
            ),
        }
    )


@study(name="gomez-smiles", outputs=_BESIDE, headline=tuple(_BESIDE))
def gomez_smiles(days_per_year: float = 252) -> Outputs:
    """Table 3.4 of Gómez (2010): the two-step fit to quotes on the four lines of table 3.3."""
    days, slope, intercept = np.repeat(_GOMEZ_SMILES, 3, axis=0).T
    tau, strike = days / days_per_year, np.tile([0.95, 1.0, 1.05], len(_GOMEZ_SMILES))
    total_vol = (slope * np.log(strike) / tau + intercept) * np.sqrt(tau)
    price = model_tools.black_price(1, strike, total_vol, True)
    quotes = {"strike": strike, "tau": tau, "price": price, "spot": 1.0, "kind": "call"}
    fit = calibration.fit_two_scale(quotes, sigma_bar=None)
    ours, clock = fit.coefficients, "needs days/252, which is not stated"
    return _table(
        {
            "a_eps": (ours["a_eps"], -0.0660, ""),
            "a_delta": (ours["a_delta"], -0.3242, clock),
            "b_delta": (ours["b_delta"], -0.1030, clock),
            "b_eps + sigma_bar": (ours["b_eps"] + fit.model.sigma_bar, 0.5011, ""),
        }
    )


@study(name="fouque-skew", outputs=_BESIDE, headline=tuple(_BESIDE))
def fouque_skew() -> Outputs:
    """ρ and γ from the volatility lines in section 6 of Fouque, Papanicolaou and Sircar (2000)."""
    rows = {}
    for segment, (sigma, a, b, nu_squared, mu, rho, gamma) in _FOUQUE_SEGMENTS.items():
        model = models.FastScale.from_line(a, b, sigma_bar=sigma)
        ours = model.to_exp_ou(alpha=155, nu=nu_squared**0.5, excess_return=mu)
        rows[f"segment {segment} rho"] = ours[0], rho, "paper doubles the exponents of its (29)"
        rows[f"segment {segment} gamma"] = ours[1], gamma, "follows from that rho"
    return _table(rows)
