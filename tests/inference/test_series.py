import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from sweepfarm._core.errors import InputError
from sweepfarm.inference import series_tests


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
    ("call", "message"),
    [
        (lambda: series_tests([1, 2, 3], seed=0), "at least 8"),
        (lambda: series_tests(np.ones(20), seed=0), "not all equal"),
        (lambda: series_tests(np.arange(20), seed=0, block=10), "a third"),
        (lambda: series_tests([np.inf] * 20, seed=0), "infinite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
