import warnings
from pathlib import Path

import numpy as np
import pytest

import sweepfarm
from sweepfarm._core.errors import InputError, SweepfarmWarning
from sweepfarm.models import Heston

JOBS = Path(__file__).parents[3] / "jobs"
HESTON = {"v0": 0.04, "kappa": 2.0, "theta": 0.04, "xi": 0.5, "rho": -0.7}
QUIET = {"workers": 0, "progress": False}


def gathered(study, across, **fixed):
    return {"study": study, "inputs": {"runs": {"from": "runs", "across": across}}, "fixed": fixed}


def run(runs, summary):
    return sweepfarm.run({"seed": 1, "stages": {"runs": runs, "summary": summary}}, **QUIET)


def test_the_surface_job_pools_to_the_formula_on_common_random_numbers():
    settings = {
        "stages.runs.fixed.paths": 2000,
        "stages.runs.over.xi": [0.6, 0.61],
        "stages.runs.over.rho": [-0.5],
    }
    tree = sweepfarm.run(JOBS / "surface-sweep.toml", settings=settings, **QUIET)
    pooled = tree["surface"].to_dataset().sel(xi=0.6, rho=-0.5)
    model = Heston(**HESTON | {"xi": 0.6, "rho": -0.5})
    terms = {"strike": pooled.strike.values, "tau": pooled.tau.values[:, None], "spot": 100}
    assert pooled.paths == 8000
    assert (abs(pooled.price - model.price(**terms)) < 4 * pooled.price_se).all()
    assert (abs(pooled.implied_vol - model.implied_vol(**terms)) < 4 * pooled.implied_vol_se).all()
    runs = tree["runs"].to_dataset().sel(strike=100, tau=1)
    np.testing.assert_allclose(
        pooled.price_se.sel(strike=100, tau=1), runs.price_se.mean() / 2, rtol=0.03
    )
    assert runs.price.diff("xi").std() < runs.price_se.mean() / 20


def test_pooling_reads_the_market_from_axes_and_gives_barriers_no_volatility():
    fixed = {"model": "black-scholes", "sigma": 0.3, "tau": 0.5, "paths": 100, "kind": "put"}
    runs = {"study": "simulated-surface", "fixed": fixed, "replicates": 2}
    runs["over"] = {"strike": [90, 120], "rate": [0.0, 0.05]}
    pooled = gathered("pooled-surface", ["replicate"])
    np.testing.assert_allclose(run(runs, pooled)["summary"].implied_vol, 0.3, rtol=1e-12)
    fixed["upper_barrier"] = 130
    assert run(runs, pooled)["summary"].implied_vol.isnull().all()


def test_a_misspelt_or_invalid_parameter_is_refused_before_any_work():
    fixed = {"strike": 100, "tau": 1, **HESTON}
    with pytest.raises(InputError, match="Did you mean 'kappa'"):
        sweepfarm.sweep("simulated-surface", fixed=fixed | {"kapa": 1}, **QUIET)
    with pytest.raises(InputError, match="rho must be"):
        sweepfarm.sweep("formula-surface", fixed=fixed | {"rho": 3}, **QUIET)


def test_the_sensitivity_job():
    tree = sweepfarm.run(
        JOBS / "sensitivity.toml", settings={"stages.sampled.over.point.saltelli": 32}, **QUIET
    )
    base, bumped = (
        Heston(**HESTON | {"xi": xi}).price([90, 100, 110], 0.5, spot=100) for xi in (0.5, 0.55)
    )
    np.testing.assert_allclose(tree["bumps"].relative_change.sel(case="xi+10%"), bumped / base - 1)
    assert tree["sobol"].total.sel(strike=100).idxmax("factor") == "v0"


def test_sobol_indices_of_a_users_study_count_its_failures():
    def ishigami(x, y, z):
        if y > 3.13:
            raise ValueError("out of range")
        return np.nan if y < -3.13 else np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)

    design = {"saltelli": 2048, "bounds": {name: [-np.pi, np.pi] for name in "xyz"}}
    with pytest.warns(SweepfarmWarning):
        tree = run(
            {"study": ishigami, "over": {"point": design}},
            gathered("sobol-indices", ["point"], output="value"),
        )
    indices = tree["summary"].to_dataset().sel(factor=list("xyz"))
    assert indices.failures == (abs(tree["runs"].y) > 3.13).sum() > 0
    np.testing.assert_allclose(indices.first_order, [0.3139, 0.4424, 0], atol=0.02)
    assert (
        (indices.total_low < [0.5576, 0.4424, 0.2437])
        & (indices.total_high > [0.5576, 0.4424, 0.2437])
    ).all()


def test_bumps_of_a_noisy_study_have_paired_standard_errors():
    def noisy(rng, a, b):
        return {"y": a * rng.normal(1, 2) + b}

    runs = {"study": noisy, "replicates": 400, "common": ["case"]}
    runs["over"] = {"case": {"bump": 0.1, "base": {"a": 1, "b": 5}}}
    effects = run(runs, gathered("bump-effects", ["case", "replicate"], output="y"))["summary"]
    np.testing.assert_allclose(
        effects.change_se.sel(case=["a+10%", "b+10%"]), [0.01, 0], rtol=0.1, atol=1e-12
    )
    np.testing.assert_allclose(effects.change.sel(case="b+10%"), 0.5)


def test_the_trust_map_trusts_fast_reversion_and_long_maturities():
    settings = {
        "stages.error.over": {"alpha": [5, 100], "rho": [-0.25]},
        "stages.error.fixed.tau": [0.02, 0.5],
        "stages.error.fixed.paths": 10_000,
    }
    found = sweepfarm.run(JOBS / "asymptotic-trust.toml", settings=settings, **QUIET)["error"]
    found = found.to_dataset().squeeze()
    np.testing.assert_array_equal(found.trusted_from, [np.nan, 0.5])
    assert (found.trusted.sel(tau=0.02, moneyness=0) == 0).all()
    best = found.sel(alpha=100, tau=0.5)
    assert abs(best.price_error).max() < abs(best.uncorrected_price_error).max()


def test_a_barriers_cells_are_dead_beyond_it_and_doubted_at_long_steps():
    fixed = HESTON | {"xi": 2.0, "strike": 100, "tau": 0.25, "upper_barrier": 105}
    runs = {"study": "simulated-surface", "fixed": fixed | {"steps_per_year": 16}, "replicates": 2}
    runs["over"] = {"spot": [100, 105, 110]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SweepfarmWarning)
        tree = run(runs, gathered("pooled-surface", ["replicate"]))
    assert (tree["summary"].price.values > 0).tolist() == [True, False, False]
    assert tree["summary"].doubts.values.tolist() == ["step-bias", "", ""]
    assert "Give a steps_per_year of" in tree["runs"].doubt_messages.values[0, 0]
