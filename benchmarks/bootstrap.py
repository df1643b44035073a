"""Bootstraps of a fast-scale and of a Heston fit, beside arch's and QuantLib's.

    python -m benchmarks.bootstrap [QUOTE_FILE]

Times are CPU seconds in this process, warm, except for the job, which is timed by the clock from
start to finish on two workers.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from arch.bootstrap import IIDBootstrap

import sweepfarm
from benchmarks._timing import SPX_2019, best_time
from benchmarks.heston import quick_quantlib_calibration
from sweepfarm.calibration import bootstrap_calibration, fit_fast_scale
from sweepfarm.calibration._evaluation.resampling import _choose
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.studies._sources.printed_quotes import printed_calls

RESAMPLES = 10_000


def compare_fast_scale(label, quotes, sigma_bar):
    """arch resamples pairs and solves the line; ours also finds each resample's jackknife error."""

    def ours(scheme="pairs"):
        options = {"sigma_bar": sigma_bar, "replicates": RESAMPLES, "scheme": scheme}
        return bootstrap_calibration(fit_fast_scale, quotes, seed=1, **options)

    seconds, found = best_time(ours, 2)
    ratio = np.log(quotes["strike"] / quotes["forward"]) / quotes["tau"]
    sample = np.c_[ratio, np.ones(len(quotes))], found.fit.market_vol
    peer_seconds, lines = best_time(
        lambda: IIDBootstrap(*sample, seed=1).apply(
            lambda x, y: np.linalg.solve(x.T @ x, x.T @ y), RESAMPLES
        ),
        2,
    )
    quartiles = np.nanquantile([found.values["v3"], -lines[:, 0] * sigma_bar**3], [0.25, 0.75], 1)
    assert np.isclose(*np.diff(quartiles, axis=0)[0], rtol=0.06, atol=0)
    print(
        f"Fast scale, {label}, {RESAMPLES:,} resamples: pairs {seconds:.2f} s, arch "
        f"{peer_seconds:.2f} s ({peer_seconds / seconds:.1f}x); "
        f"the default scheme {best_time(lambda: ours('auto'), 2)[0]:.2f} s"
    )


def compare_heston(day):
    """QuantLib fits only the first resample, starting as we do from the whole day's fit."""
    seconds, found = best_time(
        lambda: bootstrap_calibration("heston", day, seed=1, replicates=100, scheme="pairs"), 1
    )
    start = time.process_time()
    resample = day.iloc[_choose(np.random.default_rng(1), len(day), len(day))]
    theirs = quick_quantlib_calibration(resample, nodes=24, start=dict(found.fit.parameters))
    peer_seconds = time.process_time() - start
    first = [each[0] for each in found.values.values()]
    assert np.allclose(first, list(theirs.parameters.values()), rtol=2e-3, atol=0)
    print(
        f"Heston, {len(day):,} quotes, one resample: {10 * seconds:.1f} ms, QuantLib "
        f"{peer_seconds:.1f} s ({100 * peer_seconds / seconds:.0f}x)"
    )


def time_default_scheme(day):
    seconds, found = best_time(lambda: bootstrap_calibration("heston", day, seed=1), 1)
    print(f"Heston, 1,000 resamples by {found.scheme}: {seconds:.2f} s; {found.failures} failed")


def time_job(entry):
    settings = {"data.market": entry}
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        store = Path(folder) / "bootstrap.zarr"
        results = sweepfarm.run("bootstrap-panel", settings=settings, store=store, workers=2)
        seconds = time.perf_counter() - start
        done = int(results["spread"].converged.sum())
    print(f"The job bootstrap-panel: {done:,} Heston resamples in {seconds:.1f} s on two workers")


def main():
    path = sys.argv[1] if sys.argv[1:] else min(map(str, SPX_2019.glob("*")), default=None)
    day = prepare_quotes(path or simulate_quotes(1))
    telemar = printed_calls("almeida-dana-2005").assign(forward=23.6 * np.exp(0.23 * 24 / 252))
    compare_fast_scale("Almeida and Dana's 7 quotes", telemar, 0.432)
    compare_fast_scale(f"{len(day):,} quotes", day, 0.15)
    compare_heston(day)
    time_default_scheme(day)
    time_job({"quotes": path} if path else {"simulated_quotes": {"days": 1}})


if __name__ == "__main__":
    main()
