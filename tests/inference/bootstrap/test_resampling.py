import numpy as np
import pytest

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm._core import Doubt, Fit
from sweepfarm.calibration import BootstrapFit
from sweepfarm.inference import bootstrap_interval
from sweepfarm.inference._internal import Draws, replicate_streams, run_bootstrap

SAMPLE = np.random.default_rng(0).normal(size=400)
FIT = Fit(doubts=(Doubt("on-bound", "Widen it."),))


class OfTheMean:
    """Every tenth resample fails. The second parameter is never resampled."""

    model_name, names, scheme = "normal", ("mean", "other"), "pairs"
    default_interval, caveat = "percentile", ""

    def draw(self, streams):
        values = np.array([[rng.choice(SAMPLE, len(SAMPLE)).mean(), np.nan] for rng in streams])
        values[::10] = np.nan
        return Draws(values)

    def intervals(self, draws, method, level):
        mean = bootstrap_interval(SAMPLE.mean(), draws.values[:, 0], method=method, level=level)
        return {"mean": mean}


def test_any_resampler_gives_the_one_result_with_its_own_default_interval():
    result = run_bootstrap(FIT, OfTheMean(), replicate_streams(1, 2000))
    assert isinstance(result, BootstrapFit)
    assert (result.fit, result.failures) == (FIT, 200)
    interval = result.intervals()["mean"]
    assert interval.method == "percentile"
    assert interval.se == pytest.approx(SAMPLE.std() / 20, rel=0.05)
    assert "2,000 resamples (pairs), 200 failed" in repr(result)
    assert repr(result).endswith("on-bound: Widen it.")


def test_a_caveat_is_warned_of_and_shown():
    resampler = OfTheMean()
    resampler.caveat = "Too narrow."
    with pytest.warns(SweepfarmWarning, match="Too narrow"):
        assert repr(run_bootstrap(FIT, resampler, replicate_streams(1, 99))).endswith("narrow.")


@pytest.mark.parametrize(("seed", "count", "name"), [(-1, 9, "seed"), (0, 1, "replicates")])
def test_bad_input(seed, count, name):
    with pytest.raises(InputError, match=f"{name} must be a whole number"):
        replicate_streams(seed, count)
