"""Linear algebra on small matrices: stacks of them, one for each resample, or a single patient's."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from operator import mul

import numpy as np

from qregime.regime.arrays import Floats, Mask
from qregime.regime.errors import QregimeError, fault, listed, refuse_any

_COLLINEAR = 1e-7  # the share of a column's spread that the earlier ones must leave unexplained; R's tolerance
_CLEARLY_INDEPENDENT = 1e-4
_SINGULAR = 1e-10


@dataclass(frozen=True)
class Whitening:
    """A change of basis that makes the data's own columns orthonormal.

    Normal equations square the condition number. In this basis every resample's are close to the identity, so they
    are as accurate as a QR decomposition of that resample, at a fraction of its cost.
    """

    centre: Floats
    matrix: Floats

    @classmethod
    def of(cls, columns: Floats, names: Sequence[str], location: str, among: str) -> "Whitening":
        """For (terms, patients) `columns` that go with an intercept. Refuses constant and collinear ones by name."""
        terms, patients = columns.shape
        if patients <= terms + 1:
            message = f"There are {patients} {among}, too few for {terms + 1} terms. Use fewer terms."
            raise QregimeError.at("not_estimable", location, message)
        centre = columns.mean(axis=1)
        centred = columns - centre[:, None]
        gram = centred @ centred.T / patients
        spread = np.sqrt(np.diagonal(gram))
        constant = [names[at] for at in np.flatnonzero(spread <= 1e-12 * np.abs(centre) + 1e-100).tolist()]
        refuse_any("not_estimable", [fault(location, f"{name!r} is constant among the {among}.") for name in constant])

        root = _cholesky(gram / np.outer(spread, spread))
        if (np.diagonal(root) < _CLEARLY_INDEPENDENT).any():
            root = np.linalg.qr(centred.T / (spread * np.sqrt(patients))).R.T
        if (dependent := np.flatnonzero(np.abs(np.diagonal(root)) < _COLLINEAR)).size:
            last = int(dependent[0])
            shares = np.abs(np.linalg.solve(root[:last, :last].T, root[last, :last]))
            involved = [names[at] for at in np.flatnonzero(shares > 1e-6 * shares.max()).tolist()]
            message = f"{names[last]!r} is collinear with {listed(involved)} among the {among}. Leave one out."
            raise QregimeError.at("not_estimable", location, message)
        return cls(centre, np.linalg.inv(root) / spread)

    def __call__(self, columns: Floats) -> Floats:
        return self.matrix @ (columns - self.centre[:, None])

    @cached_property
    def with_intercept(self) -> Floats:
        """The same change as one matrix, for columns whose first is the intercept."""
        top = np.eye(1, len(self.centre) + 1)
        return np.vstack([top, np.hstack([-(self.matrix @ self.centre)[:, None], self.matrix])])


def pivots(matrices: Floats) -> Floats:
    """The variance that each variable keeps given the earlier ones; 0 from the first that keeps none."""
    with suppress(np.linalg.LinAlgError):
        return np.square(diagonals(np.linalg.cholesky(matrices)))
    return np.array([np.square(np.diagonal(_cholesky(matrix))) for matrix in matrices])


def is_regular(grams: Floats) -> Mask:
    """For Gram matrices of whitened columns, whose pivots are all near 1 unless a resample lost a column."""
    largest = diagonals(grams).max(axis=1, initial=0.0)
    regular: Mask = pivots(grams).min(axis=1, initial=np.inf) > _SINGULAR * largest
    return regular


def solve(grams: Floats, crosses: Floats) -> tuple[Floats, Mask]:
    """Solve normal equations, and say which were regular. The other solutions mean nothing."""
    regular = is_regular(grams)
    return np.linalg.solve(or_identity(grams, regular), crosses), regular


def or_identity(matrices: Floats, keep: Mask) -> Floats:
    """Replace the matrices of failed resamples, so that one of them does not stop the rest of its block."""
    return matrices if keep.all() else np.where(keep[:, None, None], matrices, np.eye(matrices.shape[-1]))


def diagonals(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def correlation(covariance: Floats) -> Floats:
    """Variables without variance get a row of zeros."""
    spread = np.sqrt(np.abs(diagonals(covariance)))
    spread = np.where(spread > 0, spread, np.inf)
    return covariance / spread[..., :, None] / spread[..., None, :]


def square_root(covariance: Floats) -> Floats:
    """L with LL' = covariance, its largest direction first. The covariance may be singular."""
    variances, directions = np.linalg.eigh(correlation(covariance))
    root: Floats = np.sqrt(np.abs(np.diagonal(covariance)))[:, None] * directions * np.sqrt(np.maximum(variances, 0.0))
    return root[:, ::-1]


def dot(first: Iterable[float], second: Iterable[float]) -> float:
    """For one patient's few numbers, plain Python is quicker than a call to NumPy."""
    total: float = sum(map(mul, first, second))
    return total


def quadratic_form(matrix: Iterable[Sequence[float]], vector: Sequence[float]) -> float:
    """v'Mv for a covariance matrix M, so never below 0."""
    total = 0.0
    for row, value in zip(matrix, vector, strict=True):
        if value:
            total += value * sum(map(mul, row, vector))
    return max(total, 0.0)


def _cholesky(matrix: Floats) -> Floats:
    """The lower triangular root of the largest leading block that has one, padded with zeros."""
    root = np.zeros_like(matrix)
    for size in range(len(matrix), 0, -1):
        with suppress(np.linalg.LinAlgError):
            root[:size, :size] = np.linalg.cholesky(matrix[:size, :size])
            break
    return root
