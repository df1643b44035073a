"""A resample's search may start where an expansion foretells its end, and must end alike."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

from sweepfarm.calibration import bootstrap_calibration, calibrate
from sweepfarm.calibration._evaluation.coverage import noisy_quotes
from sweepfarm.calibration._evaluation.refits import SearchRefit
from sweepfarm.calibration._evaluation.resampling import SCHEMES, _choose
from sweepfarm.calibration._search import expansion
from sweepfarm.calibration._search.losses import Residuals
from sweepfarm.models import Heston, implied_vol

HESTON = Heston(v0=0.04, kappa=2, theta=0.05, xi=0.6, rho=-0.7)


def quotes_of(seed=0):
    return pd.DataFrame(
        noisy_quotes(np.random.default_rng(seed), HESTON, "correlated", 10, 11, 2e-3)
    )


def resampled(quotes, **options):
    found = bootstrap_calibration("heston", quotes, seed=5, replicates=20, **options)
    return np.array(list(found.values.values()))


def refit_of(quotes, **options):
    return SearchRefit.of(calibrate("heston", quotes, **options), quotes, **options)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resamples_end_where_they_would_from_the_fit(scheme, monkeypatch):
    quotes, foretold, optimum = quotes_of(), [], expansion.Expansion.optimum

    def watched(*arguments):
        foretold.append(optimum(*arguments))
        return foretold[-1]

    monkeypatch.setattr(expansion.Expansion, "optimum", watched)
    quick = resampled(quotes, scheme=scheme)
    assert sum(each is not None for each in foretold) >= 18
    monkeypatch.setattr(SearchRefit, "_expansion", None)
    plain = resampled(quotes, scheme=scheme)
    assert (np.abs(quick - plain) < 0.01 * plain.std(axis=1, keepdims=True)).all()


def test_scipy_cannot_improve_on_a_resample():
    quotes, rng = quotes_of(1), np.random.default_rng(5)
    terms = {name: quotes[name] for name in ("strike", "tau", "spot")}
    market = implied_vol(quotes.price, **terms, kind=quotes.kind)
    values = resampled(quotes)
    for ours in values.T[:5]:
        root = np.sqrt(np.bincount(_choose(rng, 10, 10), minlength=10)).repeat(11)
        theirs = least_squares(
            lambda x, root=root: root * (Heston(*x).implied_vol(**terms) - market),
            list(HESTON.parameters.values()),
            x_scale="jac",
            diff_step=1e-5,
            gtol=1e-14,
            ftol=1e-12,
        )
        assert (np.abs(theirs.x - ours) < 0.01 * values.std(axis=1)).all()


def test_a_wrong_expansion_is_not_believed(monkeypatch):
    quotes = quotes_of()
    with monkeypatch.context() as patch:
        patch.setattr(SearchRefit, "_expansion", None)
        plain = resampled(quotes)
    monkeypatch.setattr(expansion.Expansion, "optimum", lambda self, *_: (self._centre + 0.1, 1.0))
    np.testing.assert_array_equal(resampled(quotes), plain)


def test_what_was_expanded_before_does_not_matter():
    first = resampled(quotes_of())
    resampled(quotes_of(1))
    np.testing.assert_array_equal([resampled(quotes_of()) for _ in range(2)], [first] * 2)


@pytest.mark.parametrize("free", range(1, 6))
def test_the_foretold_loss_is_the_true_one(free):
    refit = refit_of(quotes_of(), fixed=dict(list(HESTON.parameters.items())[free:]))
    counts, shift = np.tile([2.0, 0, 1, 1, 1], 2).repeat(11), 1e-3 * np.sin(np.arange(110))
    point, loss = refit._expansion.optimum(counts, shift, by_quote=False)
    assert counts @ (refit._problem.linearise(point)[0] - shift) ** 2 == pytest.approx(loss, 1e-3)


@pytest.mark.parametrize("options", [{"bounds": {"xi": (0.1, 0.5)}}, {"robust": True}])
def test_a_fit_on_a_bound_or_a_robust_one_is_not_expanded(options):
    assert refit_of(quotes_of(), **options)._expansion is None


def test_a_resample_prices_only_its_own_quotes_and_to_the_bit(monkeypatch):
    refit, wanted = refit_of(quotes_of()), np.random.default_rng(0).random(110) < 0.6
    wanted[:11] = False
    sizes, linearise = [], Residuals.linearise

    def watched(self, point):
        sizes.append(len(self._targets))
        return linearise(self, point)

    monkeypatch.setattr(Residuals, "linearise", watched)
    np.testing.assert_array_equal(refit._problem.only(wanted)(refit._start), refit._rows * wanted)
    assert sizes == [wanted.sum()]
