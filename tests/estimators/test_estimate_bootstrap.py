import numpy as np
import pytest

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.estimators import HistoryFit, bootstrap_estimate, prepare_returns, simulate_history
from sweepfarm.estimators._bootstrap import resimulate
from sweepfarm.inference._internal import stationary_blocks
from sweepfarm.models import ExpOU, Garch, Heston, simulate_paths

DT = 1 / (252 * 14)
TRUE = ExpOU(0.432, 120.0, 0.32)


def test_only_the_residual_bootstrap_is_too_narrow(telemar):
    def spread(scheme):
        options = {"dt": DT, "seed": 1, "method": "variogram", "scheme": scheme}
        return bootstrap_estimate(telemar()[0], **options).intervals()["alpha"].se / 252

    with pytest.warns(SweepfarmWarning, match="too narrow"):
        assert spread("residual") == pytest.approx(0.068, rel=0.5)
    assert spread("parametric") == pytest.approx(0.275, rel=0.4)
    assert spread("block") == pytest.approx(0.275, rel=0.4)


def test_the_residual_bootstrap_covers_under_half_the_time(telemar, quiet):
    options = {"dt": DT, "seed": 1, "method": "variogram", "scheme": "residual", "replicates": 99}
    found = [
        bootstrap_estimate(p, **options).intervals("percentile")["alpha"] for p in telemar(150)
    ]
    assert np.mean([each.lower < 120 < each.upper for each in found]) == pytest.approx(
        0.44, abs=0.1
    )


def test_resimulated_paths_share_the_datas_grid_pattern_and_ticks():
    returns = prepare_returns(simulate_history(pattern=3.7, tick=0.05))
    again = resimulate(returns, TRUE, np.random.default_rng(0))
    np.testing.assert_array_equal(again.times, returns.times)
    np.testing.assert_allclose(again.pattern, returns.pattern, rtol=0.2)
    assert not np.array_equal(again.pattern, returns.pattern)
    zeros = [np.mean(each.log_returns == 0) for each in (again, returns)]
    assert zeros[0] == pytest.approx(zeros[1], abs=0.03)


@pytest.mark.parametrize("options", [{"decimate": 3}, {"step": "150min", "average": True}])
def test_resimulated_paths_are_distorted_as_the_data_were(options):
    returns = prepare_returns(simulate_history(bars=28_000), **options)[100:]
    again = resimulate(returns, TRUE, np.random.default_rng(0))
    first, second = (np.corrcoef(r[1:], r[:-1])[0, 1] for r in map(np.asarray, (returns, again)))
    assert len(again) == len(returns)
    assert min(first, second) > 0.1
    assert second == pytest.approx(first, abs=0.1)


def test_the_basic_interval_mirrors_the_percentile_one_in_the_logarithm(telemar):
    found = bootstrap_estimate(telemar()[0], dt=DT, seed=1, method="variogram", replicates=39)
    plain, mirrored = found.intervals()["alpha"], found.intervals("basic")["alpha"]
    assert mirrored.lower * plain.upper == pytest.approx(plain.estimate**2)


def test_degenerate_resamples_are_counted(quiet):
    one_move = 0.01 * (np.arange(260) == 7)
    found = bootstrap_estimate(one_move, model="garch", scheme="block", seed=1, replicates=20)
    assert 0 < found.failures == np.isnan(found.values["beta"]).sum()


def test_blocks_have_the_mean_length_asked_for():
    rows = stationary_blocks(100_000, 25, np.random.default_rng(0))
    assert np.mean(np.diff(rows) % 100_000 != 1) == pytest.approx(1 / 25, rel=0.05)


@pytest.fixture(scope="module")
def heston_returns():
    model, times = Heston(0.04, 3, 0.04, 0.35, -0.6), np.arange(5001) / 252
    return simulate_paths(model, times, seed=1, substeps=4).log_returns[0]


def test_hestons_blocks_span_its_time_scale(heston_returns, quiet):
    options = {"model": "heston", "scheme": "block", "replicates": 19, "length": 10_000}
    kappa = bootstrap_estimate(heston_returns, dt=1 / 252, seed=1, **options).intervals()["kappa"]
    assert kappa.lower < kappa.estimate < kappa.upper
    assert kappa.lower < 3 < kappa.upper


def test_blocks_follow_the_returns_where_no_time_scale_is_declared(heston_returns):
    def memory(returns):
        sizes = np.abs(returns)
        parameters = {"correlation": np.corrcoef(sizes[60:], sizes[:-60])[0, 1]}
        return HistoryFit(parameters=parameters, dt=returns.dt, returns_used=len(returns))

    def kept(**options):
        drawn = bootstrap_estimate(
            heston_returns, dt=1 / 252, model=memory, scheme="block", seed=1, **options
        )
        return drawn.values["correlation"].mean() / drawn.fit.parameters["correlation"]

    # A pair 60 steps apart stays in one block of mean length L with chance exp(−60/L).
    assert kept(block_days=np.sqrt(5000)) == pytest.approx(0.43, abs=0.1)
    assert kept() == pytest.approx(0.94, abs=0.1)


@pytest.mark.parametrize("scheme", ["parametric", "block"])
def test_garch_resamples_agree_with_its_standard_errors_and_repeat(scheme):
    returns = Garch(0.05, 0.1, 0.85).simulate_returns(4000, seed=1)[0]
    first, second = (
        bootstrap_estimate(returns, model="garch", scheme=scheme, seed=5) for _ in range(2)
    )
    np.testing.assert_array_equal(first.values["beta"], second.values["beta"])
    lower, upper = first.fit.interval("alpha")
    found = first.intervals()["alpha"]
    assert (found.lower, found.upper) == pytest.approx((lower, upper), abs=(upper - lower) / 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "blocks"}, "Did you mean 'block'"),
        ({"scheme": "residual", "method": "whittle"}, "variogram"),
        ({"model": "arch"}, "cannot be simulated"),
        ({"model": "garch", "lags": 3}, "no option 'lags'"),
    ],
)
@pytest.mark.filterwarnings("ignore:The residuals contradict")  # ARCH(1) forgets too soon.
def test_bad_bootstraps_are_refused(telemar, options, message):
    with pytest.raises(InputError, match=message):
        bootstrap_estimate(telemar()[0], dt=DT, seed=0, **options)
