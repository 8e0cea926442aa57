"""Linear algebra on covariance matrices and on patients' rows."""

import numpy as np
from scipy.linalg.lapack import dpotrf

from qregime.regime.base.arrays import Floats

FEW_PATIENTS = 256
"""Up to this many, each patient's numbers are the same to the last digit whoever else is worked out with them."""


def times(columns: Floats, coefficients: Floats) -> Floats:
    """(patients, p) @ (p, m). BLAS rounds differently by size, so a few patients are multiplied one by one."""
    few = len(columns) <= FEW_PATIENTS
    product: Floats = np.vecmat(np.ascontiguousarray(columns), coefficients) if few else coefficients.T.dot(columns.T).T
    return product


def each_times(left: Floats, right: Floats) -> Floats:
    """(a, k, patients) by (k, b, patients), patient by patient. For a few, the sum runs in one order, as in `times`."""
    if left.shape[-1] > FEW_PATIENTS:
        product: Floats = np.einsum("akp,kbp->abp", left, right)
        return product
    product = np.zeros((len(left), *right.shape[1:]))
    for first, second in zip(left.swapaxes(0, 1), right, strict=True):
        product += first[:, None] * second
    return product


def pivots(covariance: Floats) -> Floats:
    """The variance that each variable keeps given the earlier ones; 0 from the first that keeps none."""
    root, failed_at = dpotrf(covariance)
    variances: Floats = root.diagonal() ** 2
    if failed_at:
        variances[failed_at - 1 :] = 0.0
    return variances


def correlation(covariance: Floats) -> Floats:
    """Of one matrix, or of a stack. Variables without variance get a row of zeros."""
    spread = np.sqrt(np.abs(covariance.diagonal(axis1=-2, axis2=-1)))
    spread = np.where(spread > 0, spread, np.inf)
    return covariance / spread[..., None] / spread[..., None, :]


def square_root(covariance: Floats) -> Floats:
    """L with LL' = covariance, its largest direction first. The covariance may be singular, or a stack."""
    variances, directions = np.linalg.eigh(np.nan_to_num(correlation(covariance)))
    spread = np.sqrt(np.abs(covariance.diagonal(axis1=-2, axis2=-1)))
    root: Floats = spread[..., None] * directions * np.sqrt(np.maximum(variances, 0.0))[..., None, :]
    return root[..., ::-1]


def unexplained(correlations: Floats, target: int, predictors: list[int]) -> tuple[float, int]:
    """1 - R², and the rank of the predictors."""
    links = correlations[predictors, target]
    slopes, _, rank, _ = np.linalg.lstsq(correlations[np.ix_(predictors, predictors)], links, rcond=1e-10)
    return float(correlations[target, target] - slopes @ links), int(rank)
