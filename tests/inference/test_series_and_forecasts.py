import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from sweepfarm._core.errors import InputError
from sweepfarm.inference import compare_proportions, diebold_mariano, regress, series_tests


def autoregression(rng, memory, count=80):
    return lfilter([1], [1, -memory], rng.standard_normal(200 + count))[200:]


def test_the_classical_tests_agree_with_scipy():
    values = np.random.default_rng(1).gamma(3, size=80) - 2.7
    found = series_tests(values, seed=0, null=0.1, level=0.9, replicates=99)
    t, normality = stats.ttest_1samp(values, 0.1), stats.jarque_bera(values)
    assert tuple(vars(found.tests["t"]).values()) == pytest.approx(
        (t.statistic, t.pvalue, *t.confidence_interval(0.9))
    )
    assert found.tests["jarque-bera"].statistic == pytest.approx(normality.statistic)
    assert found.tests["jarque-bera"].p_value == pytest.approx(normality.pvalue)
    sign = stats.binomtest(int((values > 0.1).sum()), 80)
    assert found.tests["sign"].p_value == pytest.approx(sign.pvalue)


def test_the_bootstrap_t_agrees_with_arch():
    from arch.bootstrap import IIDBootstrap

    values = np.random.default_rng(2).exponential(size=40)
    theirs = IIDBootstrap(values, seed=1).conf_int(
        lambda x: np.array([x.mean()]),
        4000,
        method="studentized",
        std_err_func=lambda _, x: np.array([x.std(ddof=1) / np.sqrt(40)]),
    )
    ours = series_tests(values, seed=0).tests["bootstrap-t"]
    assert [ours.lower, ours.upper] == pytest.approx(theirs.ravel(), abs=0.03)


def test_only_the_block_bootstrap_covers_the_mean_of_a_persistent_series():
    rng = np.random.default_rng(0)
    runs = [series_tests(autoregression(rng, 0.8), seed=rng, replicates=199) for _ in range(300)]

    def coverage(name):
        return np.mean([run.tests[name].lower < 0 < run.tests[name].upper for run in runs])

    assert coverage("t") < 0.6
    assert coverage("bootstrap-t") < 0.6
    assert 0.86 < coverage("block-bootstrap") < 0.98
    rejected = np.mean([run.tests["block-bootstrap"].p_value <= 0.05 for run in runs])
    assert rejected == pytest.approx(1 - coverage("block-bootstrap"), abs=0.02)


def test_missing_values_are_counted():
    found = series_tests([*range(10), np.nan], seed=0, replicates=99)
    assert (found.count, found.missing, found.mean) == (10, 1, 4.5)
    assert "1 missing" in repr(found)


@pytest.mark.parametrize(
    ("counts", "sizes", "printed"),
    [
        ((299, 266), (628, 626), 1.825),
        ((219, 115), (628, 626), 6.730),
        ((80, 151), (628, 626), -5.253),
        ((215, 193), (446, 444), 1.421),
        ((73, 133), (446, 444), -4.864),
        ((84, 73), (182, 182), 1.166),
        ((77, 55), (182, 182), 2.418),
        ((7, 18), (182, 182), -2.294),
        ((99, 81), (216, 216), 1.762),
        ((86, 39), (216, 216), 5.134),
        ((13, 42), (216, 216), -4.272),
    ],
)
def test_table_4(counts, sizes, printed):
    """Fiorentini, León and Rubio (2000), at the sample sizes that its proportions imply."""
    found = compare_proportions(counts[0], sizes[0], counts[1], sizes[1])
    assert found.statistic == pytest.approx(printed, abs=0.005)
    assert found.p_value == pytest.approx(2 * stats.norm.sf(abs(printed)), abs=0.001)


def test_diebold_mariano_against_a_t_test_and_statsmodels():
    from statsmodels.regression.linear_model import OLS

    rng = np.random.default_rng(3)
    ours, theirs = autoregression(rng, 0.5) ** 2, 2 * autoregression(rng, 0.5) ** 2
    paired, plain = stats.ttest_rel(ours, theirs), diebold_mariano(ours, theirs, lags=0)
    assert (plain.statistic, plain.p_value) == pytest.approx((paired.statistic, paired.pvalue))
    newey_west = OLS(ours - theirs, np.ones(80)).fit(cov_type="HAC", cov_kwds={"maxlags": 6})
    correction = np.sqrt((80 + 1 - 6 + 6 / 80) / 80)
    found = diebold_mariano(ours, theirs, horizon=3)
    assert found.statistic == pytest.approx(newey_west.tvalues[0] * correction)
    assert np.isnan(diebold_mariano(ours, ours).statistic)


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
        (lambda: series_tests([1, 2, 3], seed=0), "at least 8"),
        (lambda: series_tests(np.ones(20), seed=0), "not all equal"),
        (lambda: series_tests(np.arange(20), seed=0, block=10), "a third"),
        (lambda: series_tests([np.inf] * 20, seed=0), "infinite"),
        (lambda: compare_proportions(5, 4, 1, 4), "more than its total"),
        (lambda: diebold_mariano(np.ones(9), np.ones(8)), "same periods"),
        (lambda: diebold_mariano(np.ones(9), np.ones(9), horizon=5), "needs 20"),
        (lambda: regress(np.ones(9), {"x": np.ones(8)}), "x has 8"),
        (lambda: regress([1, 2], {"x": [1, 3]}), "too few"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
