"""What a fit by simulation owes to its draws, from the optimum priced again on others."""

import math
from collections.abc import Sequence

import numpy as np

from sweepfarm._core import Doubt, Floats
from sweepfarm.calibration._errors.standard_errors import StandardErrors
from sweepfarm.calibration._review import QUOTE_PRECISION
from sweepfarm.calibration._search.losses import Residuals
from sweepfarm.calibration._search.problem import Problem
from sweepfarm.models import Model, _internal as model_tools

_NOTABLE = 0.5  # of the fit's own errors


def with_simulation_error(
    found: StandardErrors,
    problem: Problem,
    models: Sequence[Model],
    errors: Floats,
    design: Floats,
    mapping: Floats,
) -> StandardErrors:
    """Add how far other draws would move each parameter. A formula's errors pass unchanged.

    `models` are each day's at the optimum, and `errors` their residuals.
    `design` and `mapping` are as in `standard_errors`, for the directions that no bound holds.
    """
    simulated = [each for each in models if isinstance(each, model_tools.SimulatedModel)]
    if not simulated:
        return found
    options, day = problem.targets.options, problem.day
    residuals = Residuals(problem.space, problem.targets, problem.loss)
    root, changes = np.sqrt(problem.robust_weights(errors)), []
    for fresh in zip(*(each._afresh() for each in simulated), strict=True):
        vol = np.empty(len(options))
        for at, model in enumerate(fresh):
            vol[day == at] = model.vol_options(options.take(day == at))
        price = model_tools.price_at_vol(options, np.nan_to_num(vol))
        changes.append(root * (residuals.of_values(price, vol) - errors))

    pulls = np.einsum("ni,sn->is", design, changes)
    moves = mapping @ np.linalg.pinv(np.einsum("ni,nj->ij", design, design)) @ pulls
    values = np.hypot(found.values, np.sqrt(np.mean(moves**2, axis=1)))

    change = np.mean(changes, axis=0)
    noise, before, after = (
        100 * math.sqrt(np.mean(each**2)) / problem.per_vol
        for each in (change, root * errors, root * errors + change)
    )
    note = (
        f"fresh draws move the prices by {noise:.2g} volatility points, and the typical error "
        f"from {before:.3g} to {after:.3g}"
    )
    doubts = found.doubts
    if noise > (allowed := max(_NOTABLE * after, 100 * QUOTE_PRECISION)):
        paths = 1000 * math.ceil(2 * simulated[-1].fixed_paths * (noise / allowed) ** 2 / 1000)
        remedy = f"fixed={{'fixed_paths': {paths}}} (--hold fixed_paths={paths})"
        message = (
            f"The fit may have followed its simulation's noise: {note}. Fit again with {remedy}, "
            "or keep fewer far strikes."
        )
        doubts += (Doubt("pricing-error", message),)
    return StandardErrors(values, (*found.notes, note), doubts)
