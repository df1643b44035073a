"""Least squares with errors that allow for unequal variances and for groups."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import InputError
from sweepfarm.inference._series import one_series

_COLLINEAR = 1e-8  # of a regressor's size, left once the earlier ones are taken out


@dataclass(frozen=True, repr=False)
class Regression:
    """The result of `regress`.

    Attributes
    ----------
    coefficients
        By name, "constant" first.
    white_errors
        White's standard errors (1980), with no correction for degrees of freedom.
    clustered_errors
        Those that let a cluster's rows be correlated; NaN without clusters.
    r_squared
        The share of the response's variance that is explained.
    count, missing
        The rows that were used, and those left out for a NaN.
    redundant
        The regressors that follow from earlier ones. They are NaN throughout.
    """

    coefficients: dict[str, float]
    white_errors: dict[str, float]
    clustered_errors: dict[str, float]
    r_squared: float
    count: int
    missing: int
    redundant: tuple[str, ...]

    def __repr__(self) -> str:
        lines = [f"{self.count:,} rows ({self.missing:,} missing), R² {self.r_squared:.3f}"]
        lines.append(f"  {'':<16}{'coefficient':>12}{'White se':>12}{'clustered se':>14}")
        for name, value in self.coefficients.items():
            white, clustered = self.white_errors[name], self.clustered_errors[name]
            lines.append(f"  {name:<16}{value:>12.4g}{white:>12.3g}{clustered:>14.3g}")
        return "\n".join(lines)


def regress(
    response: ArrayLike, regressors: Mapping[str, ArrayLike], *, clusters: ArrayLike | None = None
) -> Regression:
    """Regress on a constant and named regressors, by least squares.

    Parameters
    ----------
    response
        One value for each row.
    regressors
        Columns by name.
    clusters
        A label for each row, such as its date. Rows with one label may be correlated.

    Returns
    -------
    Regression
        The coefficients, with White's and clustered standard errors.

    Examples
    --------
    >>> from sweepfarm.inference import regress
    >>> fit = regress([1.0, 3.1, 4.9, 7.0], {"x": [0, 1, 2, 3]})
    >>> round(fit.coefficients["x"], 2)
    1.98
    """
    from statsmodels.regression.linear_model import OLS

    y = one_series("response", response)
    if not hasattr(regressors, "keys") or "constant" in regressors:
        raise InputError("regressors must be columns by name, none of them named 'constant'.")
    columns = {"constant": np.ones(len(y))}
    columns |= {name: one_series(name, regressors[name]) for name in regressors}
    labels = np.zeros(len(y)) if clusters is None else np.asarray(clusters)
    for name, column in (*columns.items(), ("clusters", labels)):
        if column.shape != y.shape:
            raise InputError(f"{name} has {column.size:,} values, and the response {len(y):,}.")
    design = np.column_stack(list(columns.values()))
    complete = ~(np.isnan(y) | np.isnan(design).any(axis=1))
    design, groups = design[complete], np.unique(labels[complete], return_inverse=True)[1]
    if len(design) <= len(columns):
        raise InputError(
            f"{len(design)} complete rows are too few for {len(columns)} coefficients."
        )
    sizes = np.sqrt(np.sum(design**2, axis=0))
    design = design / np.where(sizes > 0, sizes, 1.0)
    kept: list[int] = []
    for index in range(len(columns)):
        triangle = np.asarray(np.linalg.qr(design[:, [*kept, index]], mode="r"))
        if abs(triangle[-1, -1]) > _COLLINEAR:
            kept.append(index)
    table = np.full((3, len(columns)), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):  # A perfect fit has errors of zero.
        fit = OLS(y[complete], design[:, kept], hasconst=True).fit(cov_type="HC0")
        table[0, kept], table[1, kept] = fit.params, fit.bse
        if groups.max() > 0:
            table[2, kept] = fit.get_robustcov_results("cluster", groups=groups).bse
        r_squared = float(fit.rsquared)
        values, white, clustered = (
            dict(zip(columns, row, strict=True)) for row in (table / sizes).tolist()
        )
    redundant = tuple(name for index, name in enumerate(columns) if index not in kept)
    missing = len(y) - len(design)
    return Regression(values, white, clustered, r_squared, len(design), missing, redundant)
