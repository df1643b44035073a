"""A fit to first order, in coordinates in which it is well conditioned."""

from typing import NamedTuple

import numpy as np

from sweepfarm._core import Floats

RANK = 1e-11


def cross(left: Floats, right: Floats) -> Floats:
    """leftᵀ·right. BLAS would round differently with different numbers of threads."""
    product: Floats = np.einsum("ni,nj->ij", left, right)
    return product


def _unit_columns(matrix: Floats) -> tuple[Floats, Floats]:
    """Each column's length, and the columns divided by it."""
    lengths = np.sqrt((matrix**2).sum(axis=0)) + 1e-150
    return lengths, matrix / lengths


def whitening(instruments: Floats, design: Floats) -> tuple[Floats, Floats]:
    """S and T with (HS)ᵀ(XT) = I. They lack a column for each direction that is not identified."""
    columns, unit_design = _unit_columns(design)
    rows, unit = (columns, unit_design) if instruments is design else _unit_columns(instruments)
    left, values, right = np.linalg.svd(cross(unit, unit_design))
    kept = values > RANK * values.max(initial=0.0)
    root = np.sqrt(values[kept])
    return left[:, kept] / root / rows[:, None], right[kept].T / root / columns[:, None]


class LinearFit(NamedTuple):
    """The solution of Hᵀ(errors − X·step) = 0, in coordinates in which HᵀX = I.

    Attributes
    ----------
    instruments, design
        H and X, as [direction, quote]. They are one array for least squares.
    step, residuals
        The solution, which is zero at an optimum that nothing constrains, and what it leaves.
    basis
        The directions in the original coordinates, as [coordinate, direction].
    """

    instruments: Floats
    design: Floats
    step: Floats
    residuals: Floats
    basis: Floats

    @classmethod
    def of(cls, instruments: Floats, design: Floats, errors: Floats) -> "LinearFit":
        """From H and X as [quote, coordinate]."""
        left, right = whitening(instruments, design)
        white = np.einsum("ni,ij->jn", design, right, order="C")
        other = white if instruments is design else np.einsum("ni,ij->jn", instruments, left)
        step = np.einsum("in,n->i", other, errors)
        return cls(other, white, step, errors - np.einsum("in,i->n", white, step), right)
