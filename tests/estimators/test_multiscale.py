import math

import numpy as np
import pytest
from scipy import stats

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.estimators import fit_multiscale, prepare_returns, simulate_history
from sweepfarm.estimators._factors.likelihood import FactorLikelihood
from sweepfarm.estimators._multiscale.power_law import fit_hurst
from sweepfarm.estimators._returns.prepare import as_returns
from sweepfarm.models import Multiscale, simulate_paths

TRUE = Multiscale(0.3, alpha_slow=252 / 20, nu_slow=0.4, alpha_fast=252 / 0.2, nu_fast=0.3)


def bars(count, seed=0, **options):
    prices = simulate_history(TRUE, bars=count, bars_per_day=78, degrees=6, seed=seed, **options)
    return prepare_returns(prices)


def test_the_filter_is_near_a_dense_one_over_two_factors():
    likelihood, rates, nus = FactorLikelihood(bars(300)), [0.3, 0.03], [0.3, 0.4]
    x = np.linspace(-5, 5, 61)
    moves = [
        stats.norm.pdf(x, k * x[:, None], math.sqrt(1 - k * k)) / 6
        for k in np.exp(-np.array(rates))
    ]
    law, total = np.outer(stats.norm.pdf(x), stats.norm.pdf(x)) / 36, 0.0
    scale = np.exp(-0.2 + nus[0] * x[:, None] + nus[1] * x) * math.sqrt(4 / 6)
    for each in likelihood.returns:
        law = law * stats.t.pdf(each, 6, scale=scale)
        total += math.log(law.sum())
        law = moves[0].T @ law @ moves[1] / law.sum()
    ours = likelihood.scores(np.array([-0.2, 1 / 6, *np.log([*rates, *nus])]))[0]
    assert ours == pytest.approx(total, abs=0.2)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_scores_are_the_likelihoods_derivatives(count):
    likelihood, rng = FactorLikelihood(bars(500, tick=0.02)), np.random.default_rng(count)
    point = np.array([-0.3, 0.15, *rng.uniform(-6, 0, count), *rng.uniform(-2, -0.5, count)])
    slopes = [
        (likelihood.scores(point + step)[0] - likelihood.scores(point - step)[0]) / 2e-5
        for step in 1e-5 * np.eye(len(point))
    ]
    np.testing.assert_allclose(likelihood.scores(point)[1].sum(axis=0), slopes, atol=1e-4)


def test_two_scales_are_recovered_through_a_pattern():
    fits = [fit_multiscale(bars(750 * 78, seed, pattern=3)) for seed in range(4)]
    assert {(fit.speeds, fit.fixed_scales) for fit in fits} == {(("fast", "slow"), ("slow",))}
    errors = np.log([fit.time_scales_days / [0.2, 20] for fit in fits])
    assert (np.sqrt(np.mean(errors**2, axis=0)) < [0.15, 0.4]).all()
    assert np.mean([fit.parameters["degrees"] for fit in fits]) == pytest.approx(6, rel=0.1)
    assert "fixes the slow time scale" in repr(fits[0])


def test_the_models_paths_have_their_moments_and_are_tracked():
    dt = 1 / (252 * 26)
    path = simulate_paths(TRUE, np.arange(30_001) * dt, seed=1, paths=20)
    assert path.log_returns.var() / dt == pytest.approx(0.09, rel=0.1)
    changes = np.log(path.vol[:, 5:] / path.vol[:, :-5])
    expected = sum(2 * nu**2 * -math.expm1(-5 * rate * dt) for rate, nu in TRUE.factors)
    assert changes.var() == pytest.approx(expected, rel=0.02)
    fit, true = fit_multiscale(path.log_returns[0], dt=dt), path.vol[0, :-1]
    assert np.corrcoef(fit.volatility, true)[0, 1] > 0.75
    assert fit.volatility.mean() == pytest.approx(true.mean(), rel=0.03)
    assert np.corrcoef(fit.factor_paths.sum(axis=0), np.log(fit.volatility))[0, 1] > 0.999


@pytest.mark.parametrize("hurst", [0.1, 0.3])
def test_the_hurst_exponent_of_fractional_brownian_motion(hurst):
    rng, lags = np.random.default_rng(0), np.arange(2**16 + 1.0)
    noise = (lags + 1) ** (2 * hurst) - 2 * lags ** (2 * hurst) + np.abs(lags - 1) ** (2 * hurst)
    root = np.sqrt(np.fft.rfft(np.append(noise, noise[-2:0:-1]) / 2).real)
    motion = np.fft.irfft(root * np.fft.rfft(rng.standard_normal(2**17)))[: 2**16].cumsum()
    returns = np.exp(0.7 * motion / motion.std()) * rng.standard_normal(2**16)
    found, error = fit_hurst(as_returns(returns, 1e-4, 50))
    assert abs(found - hurst) < 3 * error < 0.12


def test_needless_factors_are_not_passed_off_as_fixed():
    returns = prepare_returns(simulate_history(bars=1000, bars_per_day=1, parameters={"alpha": 10}))
    assert fit_multiscale(returns).speeds == ("slow",)
    with pytest.warns(SweepfarmWarning, match="slow time scale"):
        assert fit_multiscale(returns, factors=3).fixed_scales == ()


@pytest.mark.parametrize("factors", [0, 4, 1.5, "two"])
def test_a_bad_number_of_factors_is_refused(factors):
    with pytest.raises(InputError, match="factors"):
        fit_multiscale(bars(200), factors=factors)


def test_petrobras_slow_scale_holds_from_5_to_30_minutes(history):
    prices = history("petr4-5min")
    fits = [fit_multiscale(prepare_returns(prices, step=s)) for s in ("5min", "15min", "30min")]
    slow = [fit.time_scales_days[-1] for fit in fits]
    assert 20 < min(slow) <= max(slow) < 1.5 * min(slow)
    assert fits[0].fixed_scales == ("middle", "slow")
    assert abs(fits[0].hurst) < 0.1
