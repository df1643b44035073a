"""Drawing one resample of a fit, by any of the schemes."""

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np

from sweepfarm._core import Floats, Indices, InputError, unknown_name
from sweepfarm.calibration._errors.jackknife import FEWEST_EXPIRIES
from sweepfarm.calibration._errors.linear import LinearFit, cross, whitening
from sweepfarm.calibration._errors.smile_errors import SmileErrors
from sweepfarm.calibration._evaluation.refits import Linearised, Refit
from sweepfarm.inference import BootstrapInterval, bootstrap_interval
from sweepfarm.inference._internal import Draws, check_interval, is_pinned
from sweepfarm.models._internal import SimulatedModel

SCHEMES = ("pairs", "residual", "wild", "gaussian", "expiries", "wild-expiries", "smiles")
_FEWEST_TO_REUSE = 4
# With fewer, too many draws hold only an expiry or two.
_FEWEST_TO_DRAW = 8
# Webb's weights: with few expiries, signs alone would give too few distinct resamples.
_SIX_POINTS = np.sqrt([0.5, 1.0, 1.5, 0.5, 1.0, 1.5]) * [-1, -1, -1, 1, 1, 1]
_SAME_DRAWS = (
    "Every resample is priced on the fit's own draws, so these intervals leave out the Monte Carlo "
    "error, which the fit's standard errors include. To see it, fit again with another fixed_seed; "
    "to lessen it, with more fixed_paths."
)


def check_scheme(scheme: object) -> None:
    if scheme not in ("auto", *SCHEMES):
        raise unknown_name("bootstrap scheme", scheme, ("auto", *SCHEMES))


class QuoteResampler:
    """Each draw gives the parameters, and their jackknife standard errors for bootstrap-t.

    The jackknife leaves out an expiry in the schemes by expiry, and otherwise a quote. It is exact
    for a least-squares regression, and one Gauss-Newton step for any other fit.
    """

    default_interval = "t"

    def __init__(self, refit: Refit, scheme: str) -> None:
        check_scheme(scheme)
        self._refit, self.names, self.model_name = refit, refit.names, refit.model.name
        self.caveat = _SAME_DRAWS if isinstance(refit.model, SimulatedModel) else ""
        original = refit.original
        size = len(original.errors)
        if not 0 < len(self.names) < size:
            raise InputError(
                f"a bootstrap needs a free parameter, and more quotes than parameters; this fit "
                f"has {size} quotes and {len(self.names)} free parameters."
            )
        self._left, self._right = whitening(original.instruments, original.design)
        if not self._right.size:
            raise InputError(f"at this fit, the quotes say nothing of {', '.join(self.names)}.")
        self._white = (
            _times(original.instruments, self._left),
            _times(original.design, self._right),
        )
        # A parameter that can move without changing the fit has no standard error.
        recovered = self._right @ cross(self._white[0], original.design)
        self._is_fixed_by_quotes = np.abs(recovered.diagonal() - 1) < 1e-3
        expiry = refit.chain.expiry
        self.scheme, self._by_quote = self._chosen(scheme, expiry)
        self._group = np.arange(size) if self._by_quote else expiry
        self._once = np.ones(self._group.max() + 1)

        _, shifts, covariance = self._leave_out(original, self._group, self._once)
        values, jacobians = refit.parameters(original.point[None])
        self.estimate = values[0]
        self.standard_errors = self._errors(jacobians, covariance[None])[0]
        self._jackknife = self.estimate + _times(shifts, (jacobians[0] @ self._right).T)
        self._pool = self._errors_to_draw(shifts)

    def draw(self, streams: Iterable[np.random.Generator]) -> Draws:
        """The parameters and their errors, as [stream, parameter]; NaN where a resample failed."""
        solved = [self._solve(*self._resample(rng)) for rng in streams]
        values, errors = np.full((2, len(solved), len(self.names)), np.nan)
        if done := [index for index, each in enumerate(solved) if each]:
            points, steps, covariances = map(np.array, zip(*filter(None, solved), strict=True))
            if self._refit.is_linear:
                points += _products(steps[:, None], self._right.T)[:, 0]
            values[done], jacobians = self._refit.parameters(points)
            errors[done] = self._errors(jacobians, covariances)
            # A jackknife over quotes cannot see the errors that this scheme draws.
            if self.scheme == "smiles" and self._by_quote:
                errors[done] = self.standard_errors
        # A resample that is fitted exactly has only rounding for an error.
        errors[errors < 1e-9 * self.standard_errors] = np.nan
        return Draws(values, errors)

    def _resample(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """How often each group is drawn, and each quote's error."""
        groups, errors = len(self._once), self._pool
        if self.scheme in ("pairs", "expiries"):
            return np.bincount(_choose(rng, groups, groups), minlength=groups).astype(float), errors
        if self.scheme == "smiles":
            return self._once, self._smile_errors.draw(rng)
        if self.scheme == "residual":
            return self._once, errors[_choose(rng, groups, groups)]
        if self.scheme == "wild":
            return self._once, errors * np.copysign(1.0, rng.random(groups) - 0.5)
        if self.scheme == "gaussian":
            return self._once, errors * rng.standard_normal(groups)
        return self._once, errors * _SIX_POINTS[_choose(rng, 6, groups)][self._group]

    @functools.cached_property
    def _smile_errors(self) -> SmileErrors:
        original = self._refit.original
        tamed = original.errors * np.sqrt(self._refit.robust_weights)
        return SmileErrors(LinearFit.of(original.design, original.design, tamed), self._refit.chain)

    def _solve(self, counts: Floats, errors: Floats) -> tuple[Floats, Floats, Floats] | None:
        """A point, the linear step from it and the covariance; None if a search cannot succeed."""
        refit, recounted = self._refit, counts is not self._once
        if recounted and not refit.is_linear and not self._is_identified(counts):
            return None
        found = refit.again(counts[self._group] if recounted else None, errors, self._by_quote)
        if found is None:
            return None
        step, _, covariance = self._leave_out(found, self._group, counts)
        return found.point, step, covariance

    def intervals(self, draws: Draws, method: str, level: float) -> dict[str, BootstrapInterval]:
        """They stop at the limits of each parameter, or at the bounds that the fit was given.

        Reflecting the draws about an estimate on a bound would leave an interval of no width, so
        such a parameter gets the percentile interval. A bound nearby cuts off one tail of every
        parameter's draws, so a reflected interval then takes its longer side both ways.
        """
        check_interval(method, level)
        declared = self._refit.model.declared_parameters()
        (values, errors), found = draws, {}
        pinned = is_pinned((values - self.estimate).T)
        is_cut = any(_piles_up(each, (1 - level) / 2) for each in values.T)
        for index, name in enumerate(self.names):
            each = bootstrap_interval(
                self.estimate[index],
                values[:, index],
                method="percentile" if pinned[index] else method,
                level=level,
                standard_error=self.standard_errors[index],
                replicate_errors=None if errors is None else errors[:, index],
                jackknife=self._jackknife[:, index],
            )
            ends = np.array([each.lower, each.upper])
            if is_cut and each.method in ("t", "basic"):
                ends = each.estimate + np.abs(ends - each.estimate).max() * np.array([-1.0, 1.0])
            valid = declared[name].lower, declared[name].upper
            ends = np.clip(ends, *self._refit.bounds.get(name, valid))
            found[name] = dataclasses.replace(each, lower=ends[0], upper=ends[1])
        return found

    def _chosen(self, scheme: str, expiry: Indices) -> tuple[str, bool]:
        """The scheme, and whether its jackknife leaves out quotes in place of expiries."""
        if scheme in ("pairs", "residual", "wild", "gaussian"):
            return scheme, True
        count = expiry.max() + 1
        shifts = self._leave_out(self._refit.original, expiry, np.ones(count))[1]
        can_spare = count >= FEWEST_EXPIRIES and np.isfinite(shifts).all()
        if scheme == "auto":
            scheme = "expiries" if can_spare and count >= _FEWEST_TO_DRAW else "smiles"
        if scheme != "smiles" and not (can_spare and count >= _FEWEST_TO_REUSE):
            raise InputError(
                f"the scheme {scheme!r} needs at least {_FEWEST_TO_REUSE} expiries, and a fit "
                f"that can spare any one of them; there are {count}. Use 'smiles'."
            )
        return scheme, not can_spare

    def _errors_to_draw(self, shifts: Floats) -> Floats:
        """A fit absorbs part of each error, so residuals are enlarged before they are reused."""
        errors, (instruments, design) = self._refit.original.errors, self._white
        if self.scheme in ("pairs", "expiries", "smiles"):
            return errors
        if self.scheme == "wild-expiries":  # The errors of a fit that did not see the expiry.
            unseen: Floats = errors - (design * shifts[self._group]).sum(axis=1)
            return unseen
        leverage = np.clip((instruments * design).sum(axis=1), 0.0, 0.99)
        enlarged: Floats = errors / np.sqrt(1 - leverage)
        return enlarged - enlarged.mean() if self.scheme == "residual" else enlarged

    def _is_identified(self, counts: Floats) -> bool:
        return bool(
            np.isfinite(self._leave_out(self._refit.original, self._group, counts)[0]).all()
        )

    def _leave_out(
        self, at: Linearised, group: Indices, counts: Floats
    ) -> tuple[Floats, Floats, Floats]:
        from sweepfarm.calibration._evaluation.jackknife_kernels import solve_and_leave_out

        original, (instruments, design) = self._refit.original, self._white
        if at.design is not original.design:
            design = _times(at.design, self._right)
        if at.instruments is not original.instruments:
            is_same = at.instruments is at.design
            instruments = design if is_same else _times(at.instruments, self._left)
        size = design.shape[1]
        found = np.empty(size), np.empty((len(counts), size)), np.empty((size, size))
        solve_and_leave_out(instruments, design, at.errors, group, counts, *found)
        return found

    def _errors(self, jacobians: Floats, covariances: Floats) -> Floats:
        mapping = _products(jacobians, self._right)
        variances = _products(_products(mapping, covariances), mapping.swapaxes(1, 2))
        errors = np.sqrt(np.abs(variances.diagonal(axis1=1, axis2=2)))
        return np.where(self._is_fixed_by_quotes, errors, np.nan)


def _piles_up(values: Floats, tail: float) -> bool:
    """Whether more than a tail of the draws, though not all, end at one extreme, as on a bound."""
    values = values[np.isfinite(values)]
    if len(values) < 3:
        return False
    most = max(np.sum(values == values.min()), np.sum(values == values.max()))
    return bool(max(tail * len(values), 1) < most < len(values))


def _products(left: Floats, right: Floats) -> Floats:
    """left @ right for stacks of small matrices, rounded alike however many there are."""
    terms = (left[..., i, None] * right[..., None, i, :] for i in range(left.shape[-1]))
    return functools.reduce(np.add, terms)


def _times(tall: Floats, small: Floats) -> Floats:
    product: Floats = np.einsum("ni,ij->nj", tall, small, order="C")
    return product


def _choose(rng: np.random.Generator, options: int, size: int) -> Indices:
    """`rng.integers` takes longer to start than a small fit takes to solve."""
    return (rng.random(size) * options).astype(np.intp)
