import numpy as np
import pytest

from sweepfarm import InputError
from sweepfarm.inference import regress


def test_regression_errors_follow_the_sandwich_formulas():
    rng = np.random.default_rng(4)
    day = np.repeat(np.arange(30), 10)
    market, contract = rng.standard_normal(30)[day], 1e4 * rng.standard_normal(300)
    y = 1 + 2 * market + rng.standard_normal(30)[day] + 0.3 * rng.standard_normal(300)
    found = regress(y, {"market": market, "contract": contract}, clusters=day)
    design = np.column_stack([np.ones(300), market, contract])
    bread = np.linalg.inv(design.T @ design)
    coefficients = bread @ design.T @ y
    scores = design * (y - design @ coefficients)[:, None]
    by_day = scores.reshape(30, 10, 3).sum(axis=1)
    white, clustered = (np.diag(bread @ s.T @ s @ bread) for s in (scores, by_day))
    assert list(found.coefficients.values()) == pytest.approx(coefficients)
    assert list(found.white_errors.values()) == pytest.approx(np.sqrt(white))
    clustered = np.sqrt(clustered * 30 / 29 * 299 / 297)
    assert list(found.clustered_errors.values()) == pytest.approx(clustered)
    assert found.clustered_errors["market"] > 2 * found.white_errors["market"]


def test_redundant_regressors_and_incomplete_rows_are_reported():
    x = np.append(np.arange(20.0), np.nan)
    found = regress(3 * x + np.sin(x), {"zero": 0 * x, "x": x, "twice": 2 * x + 1})
    assert (found.redundant, found.missing) == (("zero", "twice"), 1)
    assert found.coefficients["x"] == pytest.approx(3, abs=0.1)
    assert np.isnan([found.coefficients["twice"], found.clustered_errors["x"]]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: regress(np.ones(9), {"x": np.ones(8)}), "x has 8"),
        (lambda: regress([1, 2], {"x": [1, 3]}), "too few"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
