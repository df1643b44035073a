import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from sweepfarm import InputError
from sweepfarm.inference import compare_proportions, diebold_mariano


def autoregression(rng, memory, count=80):
    return lfilter([1], [1, -memory], rng.standard_normal(200 + count))[200:]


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


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compare_proportions(5, 4, 1, 4), "more than its total"),
        (lambda: diebold_mariano(np.ones(9), np.ones(8)), "same periods"),
        (lambda: diebold_mariano(np.ones(9), np.ones(9), horizon=5), "needs 20"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
