"""How often the residuals of GARCH, EWMA and HAR raise a doubt, on true models and on real stocks.

python -m benchmarks.residual_doubts [WINDOWS]

Each figure is the share of fits with the doubt `poor-fit`; in brackets, the share whose 99% and
99.9% values at risk draw a warning. Samples have 250 to 2,500 days.
"""

import sys
import warnings
from functools import partial

import numpy as np

from benchmarks.garch import LENGTHS, real_windows
from sweepfarm import estimators
from sweepfarm.models import Garch, GarchT

FITTERS = {
    "garch": estimators.fit_garch,
    "garch, t": partial(estimators.fit_garch, shocks="t"),
    "gjr-garch": estimators.fit_gjr_garch,
    "arch(1)": estimators.fit_arch,
    "ewma": estimators.fit_ewma,
    "har": partial(estimators.fit_har, measure="squared"),
}


def simulated(model, count):
    return [model.simulate_returns(LENGTHS[seed % 4], seed=seed)[0] for seed in range(count)]


def warns(fit, level):
    with warnings.catch_warnings(record=True, action="always") as said:
        fit.value_at_risk(level)
    return bool(said)


def shares(fitter, samples):
    fits = [fitter(each) for each in samples]
    words = f"{np.mean([any(e.code == 'poor-fit' for e in fit.doubts) for fit in fits]):.1%}"
    if hasattr(fits[0], "measured"):  # HAR's value at risk is from the sample's own shocks.
        return words
    risks = (f"{np.mean([warns(fit, level) for fit in fits]):.1%}" for level in (0.99, 0.999))
    return f"{words} ({', '.join(risks)})"


def main(count=1000):
    count = int(count)
    samples = {
        "GARCH": simulated(Garch(2e-6, 0.06, 0.92), count),
        "GARCH, t(4)": simulated(GarchT(2e-6, 0.06, 0.92, 4.0), count),
        "real": [each / 100 for each in real_windows(count)],
    }
    print("| Fit |", " | ".join(samples), "|")
    for name, fitter in FITTERS.items():
        print(f"| {name} |", " | ".join(shares(fitter, each) for each in samples.values()), "|")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(*sys.argv[1:])
