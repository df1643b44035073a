import math

import numpy as np
import pytest

from sweepfarm import SweepfarmWarning
from sweepfarm._core.errors import InputError
from sweepfarm.estimators import fit_heston, fit_nagarch, simulate_history
from sweepfarm.estimators._indirect.binding import Binding
from sweepfarm.models import Heston, Nagarch, simulate_paths

HOUR = 1 / 1512
# Fiorentini, León and Rubio (2000), table 2: column 3 in years and decimals, and note 1.
COLUMN_3 = Heston(v0=0.1192**2, kappa=0.034 / HOUR, theta=0.1192**2, xi=0.722, rho=0.02)
PRINTED = Nagarch(omega=0.00301, alpha=0.0768, beta=0.89025, gamma=-0.1225)
TRUTH = {"mu": 0.05, "kappa": 51.4, "theta": 0.0142, "xi": 0.722, "rho": -0.5}


def histories(paths, count=2450, seed=1):
    model = Heston(0.0142, 51.4, 0.0142, 0.722, -0.5)
    times = np.arange(count + 1) * HOUR
    return simulate_paths(model, times, seed=seed, paths=paths, drift=0.05, substeps=2).log_returns


def simulated_nagarch(scale):
    """NAGARCH in percent on a long path of column 3, with Itô's term for returns of this size."""
    variance = COLUMN_3.theta * HOUR * 1e4
    dispersion = 1 / COLUMN_3.feller_ratio
    point = np.array([0.0, math.log(0.034), math.log(variance), math.log(dispersion), 0.02])
    sizes = {"simulations": 1, "length": 300_000, "substeps": 10}
    binding = Binding(np.random.default_rng(0), scale=scale, start=np.zeros(5), **sizes)
    return fit_nagarch(binding.returns(point)[0]).model


def test_table_2_gives_the_printed_auxiliary_estimates():
    found = simulated_nagarch(scale=0.01)
    assert found.omega == pytest.approx(PRINTED.omega, abs=0.001)
    assert found.alpha == pytest.approx(PRINTED.alpha, abs=0.015)
    assert found.beta == pytest.approx(PRINTED.beta, abs=0.015)
    assert abs(found.gamma) < 0.04


def test_the_printed_asymmetry_comes_from_an_ito_term_in_the_wrong_units():
    assert simulated_nagarch(scale=1.0).gamma == pytest.approx(-0.108, abs=0.03)


def test_the_printed_auxiliary_model_leads_back_to_table_2_with_a_negative_rho():
    returns = PRINTED.simulate_returns(60_000, seed=3, mean=0.00412)[0] / 100
    found = fit_heston(returns, dt=HOUR, length=120_000).model
    assert found.kappa * HOUR == pytest.approx(0.039, abs=0.006)
    assert math.sqrt(found.theta) == pytest.approx(0.1183, abs=0.004)
    assert found.xi * 100 * math.sqrt(HOUR) == pytest.approx(1.83, abs=0.15)
    assert found.rho == pytest.approx(-0.118, abs=0.06)


def test_errors_are_of_the_stated_size():
    fits = [fit_heston(r, dt=HOUR, seed=i, length=7350) for i, r in enumerate(histories(40))]
    for name, true in TRUTH.items():
        intervals = np.array([fit.interval(name) for fit in fits])
        assert np.mean((intervals[:, 0] < true) & (true < intervals[:, 1])) >= 0.85, name
        errors = [(fit.parameters[name] - true) / fit.standard_errors[name] for fit in fits]
        assert 0.65 < np.std(errors) < 1.45, name


def test_daily_returns_that_break_fellers_condition():
    model = Heston(0.04, 4.0, 0.04, 0.6, -0.7)
    returns = simulate_paths(model, np.arange(5001) / 252, seed=2, substeps=4).log_returns[0]
    fit = fit_heston(returns, dt=1 / 252)
    for name in ("kappa", "theta", "xi", "rho"):
        low, high = fit.interval(name, 0.99)
        assert low < model.parameters[name] < high


@pytest.mark.parametrize(
    ("simulations", "substeps", "length"),
    [(1, 10, 2450), (10, 10, 2450), (1, 10, 24_500), (1, 50, 2450)],
)
def test_each_column_of_table_2_matches_the_auxiliary_estimates(simulations, substeps, length):
    returns = histories(1)[0]
    fit = fit_heston(returns, dt=HOUR, simulations=simulations, substeps=substeps, length=length)
    assert fit.converged
    assert fit.auxiliary == pytest.approx(fit_nagarch(returns).parameters, rel=1e-4)
    assert fit.simulated == pytest.approx(fit.auxiliary, rel=0.01, abs=1e-6)
    for name, true in TRUTH.items():
        assert abs(fit.parameters[name] - true) < 3.5 * fit.standard_errors[name]


def test_the_seed_alone_decides_the_draws():
    returns = histories(1, 1000)[0]
    first, again, other = (fit_heston(returns, dt=HOUR, seed=s).parameters for s in (4, 4, 5))
    assert first == again != other


def test_returns_that_no_heston_model_explains_are_reported():
    returns = Nagarch(1e-5, 0.7, 0.05, 0.0).simulate_returns(5000, seed=1)[0]
    returns[::97] *= 3
    with pytest.warns(SweepfarmWarning, match="No Heston model was found to match"):
        fit = fit_heston(returns, dt=1 / 252, length=5000, substeps=1)
    assert not fit.converged
    assert fit.mismatch > 0.1


@pytest.mark.parametrize("seed", range(4))
def test_constant_variance_is_reported(seed):
    returns = 0.01 * np.random.default_rng(seed).standard_normal(500)
    with pytest.warns(SweepfarmWarning, match="Constant variance"):
        assert "Constant variance" in repr(fit_heston(returns, dt=1 / 252, length=1000))


def test_percent_returns_are_noticed():
    with pytest.warns(SweepfarmWarning, match="decimals, not percent"):
        fit_heston(100 * histories(1, 1000)[0], dt=HOUR, length=2000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give dt"),
        ({"dt": HOUR, "substeps": 0}, "substeps"),
        ({"dt": HOUR, "length": 10}, "length"),
        ({"dt": HOUR, "simulations": 10**6}, "Lower one"),
        ({"dt": HOUR, "seed": -1}, "seed"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        fit_heston(histories(1, 200)[0], **options)


def test_the_estimate_command(cli, tmp_path):
    simulate_history(COLUMN_3, bars=1500, bars_per_day=6).to_csv(tmp_path / "prices.csv")
    store = tmp_path / "fit.zarr"
    ended = cli(
        "estimate", tmp_path / "prices.csv", "--model", "heston", "--workers", 0, "--store", store
    )
    assert ended.status == 0, ended.err
    assert "kappa" in ended.out
