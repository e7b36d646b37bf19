"""Fits a law, such as a straight line in the signal, to measured variances."""

import numpy as np

_ROUNDS = 3


def fit_variances(terms: np.ndarray, variances: np.ndarray, counts: np.ndarray) -> list[float]:
    """The factors on the (N, K) terms, none negative, by the relative errors. `counts` are the samples behind each."""
    from scipy.optimize import nnls  # Slow to import.

    expected = np.full_like(variances, variances.mean())
    for _ in range(_ROUNDS):
        weights = counts**0.25 / (expected + 1e-3 * variances.mean())
        factors = nnls(terms * weights[:, None], variances * weights)[0]
        expected = terms @ factors
    return factors.tolist()
