"""How often the default 95% intervals hold the truth: the tables of docs/bootstrap.md.

    python -m benchmarks.coverage [errors] [options] [bootstrap] [spx] [--trials N]

Every trial is a real fit, to simulated quotes. An entry is the share of intervals that cover, in
percent, over all parameters; then the least and the most for any one. With 400 trials, one
parameter's share has a standard error of 1.1. Heston's bootstrap gets a quarter of the trials.
All four tables take about ten minutes.
"""

import argparse
import dataclasses
import functools
import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks._timing import SPX_2019
from sweepfarm import InputError
from sweepfarm.calibration import (
    bootstrap_calibration,
    calibrate,
    fit_fast_scale,
    fit_risk_premium,
    fit_two_scale,
)
from sweepfarm.market import prepare_quotes
from sweepfarm.models import FastScale, Heston, Options, TwoScale
from sweepfarm.models._internal import price_at_vol

HESTON = Heston(v0=0.04, kappa=2.0, theta=0.05, xi=0.6, rho=-0.7)
FAST = FastScale(v2=-0.002, v3=0.0002, sigma_bar=0.2)
TWO = TwoScale(v0=-0.002, v1=0.0005, v2=-0.002, v3=0.0002, sigma_bar=0.2)
NOISE, DEVIATIONS = 0.002, np.linspace(-2, 1.5, 11)
_APART = np.abs(np.subtract.outer(DEVIATIONS, DEVIATIONS))
# The correlation of the errors within a smile.
LAWS = {
    "independent": 1.0 * (_APART == 0),
    "correlated": np.exp(-_APART / 2),
    "shifted": 0.5 + 0.5 * (_APART == 0),
    "smooth": 0.99 * np.exp(-(_APART**2) / 2) + 0.01 * (_APART == 0),
}


@functools.cache
def exact_quotes(true, expiries, back):
    """The options, so many days back, and their volatilities."""
    true = dataclasses.replace(true, v0=true.v0 + 0.002 * back) if back else true
    tau = np.rint(np.geomspace(14, 365, expiries))[:, None] / 365
    options = Options.of(100 * np.exp(0.2 * tau**0.5 * DEVIATIONS), tau + back / 365, spot=100)
    return options, true.vol_options(options)


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A true model, and a way to fit it. `model` is what `bootstrap_calibration` takes."""

    true: object
    model: object = "heston"
    options: dict = dataclasses.field(default_factory=dict)
    days: int = 1
    outliers: float = 0.0

    def quotes(self, rng, law, expiries):
        """Calls from two weeks to a year. Errors have the correlation 0.9 from day to day."""
        root = np.linalg.cholesky(LAWS[law])
        shape = (expiries, len(DEVIATIONS))
        errors, tables = rng.standard_normal(shape) @ root.T, []
        for back in range(self.days):
            options, vol = exact_quotes(self.true, expiries, back)
            gross = rng.random(shape) < self.outliers
            noise = NOISE * (errors + 20 * gross * rng.standard_normal(shape))
            price = price_at_vol(options, np.abs(vol + noise.ravel()))
            date = np.datetime64("2020-01-10") - back
            tables.append(
                pd.DataFrame(
                    {"strike": options.strike, "tau": options.tau, "price": price, "date": date}
                    | {"spot": 100.0, "kind": "call"}
                )
            )
            errors = 0.9 * errors + 0.19**0.5 * rng.standard_normal(shape) @ root.T
        return pd.concat(tables[::-1], ignore_index=True)

    def settings(self, expiries):
        """One smile cannot fix Heston's term structure."""
        is_short = self.model == "heston" and expiries == 1
        return self.options | ({"fixed": {"kappa": 2.0, "theta": 0.05}} if is_short else {})

    def default_intervals(self, quotes, rng):
        fitter = functools.partial(calibrate, self.model) if self.model == "heston" else self.model
        fit = fitter(quotes, **self.settings(quotes.tau.nunique()))
        errors = {k: v for k, v in fit.standard_errors.items() if k in fit.parameters}
        return {k: fit.parameters[k] + np.array([-1.96, 1.96]) * v for k, v in errors.items()}

    def bootstrap_intervals(self, quotes, rng):
        options = self.settings(quotes.tau.nunique())
        found = bootstrap_calibration(self.model, quotes, seed=rng, replicates=79, **options)
        return {name: (each.lower, each.upper) for name, each in found.intervals().items()}


def _premium(quotes):
    return fit_risk_premium(dataclasses.replace(HESTON, kappa=2.5, theta=0.04), quotes)


MODELS = {
    "Heston": Case(HESTON),
    "Fast scale": Case(FAST, fit_fast_scale, {"sigma_bar": 0.2}),
    "Two scales, in two steps": Case(TWO, fit_two_scale, {"sigma_bar": 0.2}),
}
OPTIONS = {
    "Errors in price": Case(HESTON, options={"loss": "price"}),
    "Weights by vega": Case(HESTON, options={"weights": "vega"}),
    "Robust, 2% gross errors": Case(HESTON, options={"robust": True}, outliers=0.02),
    "Robust regression": Case(
        FAST, fit_fast_scale, {"sigma_bar": 0.2, "robust": True}, outliers=0.02
    ),
    "A window of five days": Case(HESTON, options={"window": 5}, days=5),
    "κ just inside a bound": Case(HESTON, options={"bounds": {"kappa": (1.9, 10)}}),
    "Feller's condition just met": Case(
        dataclasses.replace(HESTON, xi=0.44), options={"feller": True}
    ),
    "The risk premium": Case(HESTON, _premium),
}


def coverage(case, intervals, law, expiries, trials):
    """A parameter on a bound has no standard error, and is not counted."""
    truth = case.true.parameters | {"risk_premium": -0.5}
    if case.model == "heston" and intervals is Case.bootstrap_intervals:
        trials //= 4
    hits = []
    for seed in range(trials):
        rng = np.random.default_rng([seed, expiries])
        found = intervals(case, case.quotes(rng, law, expiries), rng)
        hits.append([np.nan if np.isnan(a) else a <= truth[k] <= b for k, (a, b) in found.items()])
    shares = 100 * np.nanmean(hits, axis=0)
    return f"{shares.mean():.0f} ({shares.min():.0f}–{shares.max():.0f})"


def table(cases, intervals, laws, counts, trials):
    print("\n| Fit | Errors |", " | ".join(map(str, counts)), "|\n|" + "---|" * (len(counts) + 2))
    for name, case in cases.items():
        for law in laws:
            cells = []
            for expiries in counts:
                try:
                    cells.append(coverage(case, intervals, law, expiries, trials))
                except InputError:  # Two scales need two expiries.
                    cells.append("")
            print(f"| {name} | {law} |", " | ".join(cells), "|", flush=True)


def spx(cases=MODELS):
    """The default errors of each real day, over those of other methods."""
    days = [day for day in map(prepare_quotes, sorted(SPX_2019.glob("*"))) if len(day)]
    if not days:
        sys.exit(f"There are no quotes in {SPX_2019}.")
    for title, case in cases.items():
        rows = []
        for day in days:
            found = bootstrap_calibration(case.model, day, seed=1, replicates=199, **case.options)
            for name, each in found.intervals().items():
                others = {
                    "the bootstrap's": each.se,
                    "its interval/3.92": (each.upper - each.lower) / 3.92,
                    "independent": found.fit.independent_errors[name],
                }
                rows.append((found.fit.standard_errors[name] / pd.Series(others)).rename(name))
        ratios = pd.DataFrame(rows)
        summary = ratios.groupby(level=0, sort=False).agg(["median", "min", "max"])
        far = (np.abs(np.log(ratios["the bootstrap's"])) > np.log(1.5)).sum()
        print(f"\n{title}, {len(days)} days\n{summary.round(2).to_string()}")
        print(f"{far} of {len(rows)} differ from the bootstrap's by over a factor of 1.5")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["errors", "options", "bootstrap", "spx"])
    parser.add_argument("--trials", type=int, default=400)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    two_laws = ("independent", "correlated")
    tables = {
        "errors": (MODELS, Case.default_intervals, LAWS, (1, 2, 3, 4, 6, 12)),
        "options": (OPTIONS, Case.default_intervals, two_laws, (4, 8)),
        "bootstrap": (MODELS, Case.bootstrap_intervals, two_laws, (1, 2, 4, 6)),
    }
    for name in given.tables:
        spx() if name == "spx" else table(*tables[name], given.trials)


if __name__ == "__main__":
    main()
