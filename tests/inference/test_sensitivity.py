import json

import numpy as np
import pytest
from SALib.analyze import sobol

from sweepfarm._core.errors import InputError, SweepfarmWarning
from sweepfarm.inference import bump_design, bump_effects, saltelli_design, sobol_indices

BOUNDS = dict.fromkeys(["x", "y", "z"], (-np.pi, np.pi))
# The Ishigami function's partial variances: x alone, y alone, and x with z.
X, Y, XZ = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
FIRST_ORDER, TOTAL = np.array([[X, Y, 0], [X + XZ, Y, XZ]]) / (X + Y + XZ)


def ishigami(x, y, z):
    return np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)


def test_ishigami_reference(shared):
    exact = json.loads((shared / "reference/ishigami.json").read_text())[
        "evaluated_from_closed_form"
    ]
    design = saltelli_design(BOUNDS, 2**14, seed=0)
    indices = sobol_indices(ishigami(**design), design)
    np.testing.assert_allclose(indices.first_order.value, exact["first_order"], atol=0.003)
    np.testing.assert_allclose(indices.total.value, exact["total"], atol=0.003)
    assert indices.variance == pytest.approx(exact["variance"], rel=0.002)


def test_indices_and_intervals_agree_with_salib():
    design = saltelli_design(BOUNDS, 1024, seed=1)
    outputs = 1e4 + ishigami(**design)
    ours = sobol_indices(outputs, design)
    problem = {"num_vars": 3, "names": list(BOUNDS), "bounds": list(BOUNDS.values())}
    peer = sobol.analyze(problem, outputs, calc_second_order=False, num_resamples=500, seed=1)
    for name, index in [("S1", ours.first_order), ("ST", ours.total)]:
        np.testing.assert_allclose(index.value, peer[name], atol=1e-3)
        np.testing.assert_allclose(1.96 * index.se, peer[f"{name}_conf"], rtol=0.12)


@pytest.mark.parametrize(("points", "least", "most"), [("sobol", 0.95, 1), ("random", 0.92, 0.975)])
def test_measured_coverage_of_the_intervals(points, least, most):
    rng, hits = np.random.default_rng(2), []
    from_b = np.array([[0, 1, 0, 0, 1], [0, 0, 1, 0, 1], [0, 0, 0, 1, 1]])[:, None]
    for _ in range(400):
        if points == "sobol":
            design = saltelli_design(BOUNDS, 256, seed=rng)
        else:
            columns = np.where(from_b, *rng.uniform(-np.pi, np.pi, (2, 3, 256, 1)))
            design = dict(zip(BOUNDS, columns.reshape(3, -1), strict=True))
        indices = sobol_indices(ishigami(**design), design)
        low, high = np.hstack([indices.first_order_interval, indices.total_interval])
        truth = np.r_[FIRST_ORDER, TOTAL]
        hits.append((low <= truth) & (truth <= high))
    assert least <= np.mean(hits) <= most


def test_failures_are_counted_for_each_element_of_an_array_output():
    design = saltelli_design(BOUNDS, 512, seed=3)
    clean = ishigami(**design)
    outputs = np.column_stack([clean, clean, np.full_like(clean, 0.1)])
    outputs[[0, 1, 17], 1] = np.nan, np.inf, np.nan
    with pytest.warns(SweepfarmWarning, match="3 of 7,680 outputs"):
        indices = sobol_indices(outputs, design)
    assert list(indices.failures) == [0, 3, 0]
    assert list(indices.samples_used) == [512, 510, 512]
    np.testing.assert_allclose(indices.total.value[:, 1], indices.total.value[:, 0], atol=0.02)
    assert np.isnan(indices.total.value[:, 2]).all()


def test_the_design_is_checked_and_its_names_may_come_in_any_order():
    design = saltelli_design(BOUNDS, 64, seed=4)
    outputs = ishigami(**design)
    turned = sobol_indices(outputs, {name: design[name] for name in "yzx"})
    np.testing.assert_array_equal(
        turned.total.value, sobol_indices(outputs, design).total.value[[1, 2, 0]]
    )
    with pytest.raises(InputError, match="Saltelli design"):
        sobol_indices(outputs, {name: np.roll(column, 1) for name, column in design.items()})
    with pytest.raises(InputError, match="NaN where it failed"):
        sobol_indices(outputs[1:], design)


def test_bumps_alone_and_combined():
    design = bump_design({"a": 2, "b": -3, "c": 5}, [0.1, -0.1], combinations=[("a", "b")])
    effects = bump_effects(design["a"] ** 2 * design["b"], design)
    assert effects.labels[:6] == ("base", "a+10%", "b+10%", "c+10%", "a+10% b+10%", "a-10%")
    np.testing.assert_allclose(effects.relative_change[:6], [0, 0.21, 0.1, 0, 0.331, -0.19])
    np.testing.assert_allclose(effects.elasticity[:6], [np.nan, 2.1, 1, 0, 3.31, 1.9])
    np.testing.assert_allclose(effects.interaction[3:5], [np.nan, -12 * 0.021])
    assert "a+10% b+10%  33.1%" in str(effects)


def test_bumps_report_failures_and_refuse_what_they_cannot_move():
    with pytest.warns(SweepfarmWarning, match="1 of 2"):
        assert bump_effects([1, np.nan], bump_design({"a": 1})).failures == 1
    with pytest.raises(InputError, match="rho is 0"):
        bump_design({"rho": 0})
    with pytest.raises(InputError, match="Did you mean 'kappa'"):
        bump_design({"kappa": 1, "xi": 2}, combinations=[("kapa", "xi")])
