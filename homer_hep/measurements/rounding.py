"""Covariance matrices whose numbers were rounded for print, which spoils their smallest eigenvalues."""

import numpy as np

from homer_hep.numerics.arrays import Array

# Numbers with more digits count as exact.
_DIGITS = 7
# Rounding is fine while its noise is below this part of each bin's variance.
_FINE = 0.1
_EXACT = 1e-6


def printed_steps(matrix: Array) -> Array:
    """What each number was rounded to, whether to decimal places or to significant digits.

    >>> printed_steps(np.array([12.3, 0.5, 0.0456])), printed_steps(np.array([12.34, 0.05]))
    (array([0.1   , 0.001 , 0.0001]), array([0.01, 0.01]))
    """
    sizes = np.abs(matrix[matrix != 0])
    leading = np.floor(np.log10(sizes) + 1e-12)
    digits = np.full(len(sizes), _DIGITS + 1)
    for count in range(_DIGITS, 0, -1):
        whole = sizes / 10.0 ** (leading - count + 1)
        digits[np.abs(whole - whole.round()) < 1e-13 * whole] = count
    steps = np.zeros(matrix.shape)
    if len(sizes) and digits.max() <= _DIGITS:
        last = (leading - digits + 1).min()
        steps[...] = 10.0**last
        steps[matrix != 0] = 10.0 ** np.maximum(leading - digits.max() + 1, last)
    return steps


def _noise(size: int, step: float) -> float:
    return 2 * step * float(np.sqrt(size / 12))


def clear_of_rounding(matrix: Array, step: float, variances: Array) -> Array:
    """A positive definite covariance from one that was rounded to `step`, whose true diagonal is `variances`.

    Rounding adds a random matrix with eigenvalues up to 2 √(n / 12) steps. Modes above twice that are kept.
    The others are unknown, so each bin gets that noise as an independent variance: at most its own whole
    variance, and at least what the kept modes leave of it.
    """
    noise = _noise(len(matrix), step)
    sizes, modes = np.linalg.eigh(matrix)
    kept = (modes * np.where(sizes > 2 * noise, sizes, 0)) @ modes.T
    return kept + np.diag(np.maximum(variances - np.diag(kept), np.minimum(noise, variances)))


def positive(matrix: Array, steps: Array, variances: Array) -> Array:
    """`matrix` itself, or a mended one if rounding to `steps` hides its smallest eigenvalues.

    `variances` are the table's own. A ValueError says that rounding is not what is wrong with it.
    """
    errors = np.sqrt(np.diag(matrix))
    # A bin with no error has no correlations, unless its variance was rounded to 0.
    scale = np.divide(1, errors, out=np.zeros_like(errors), where=errors > 0)
    sizes, modes = np.linalg.eigh(matrix * np.outer(scale, scale) + np.diag(errors == 0))
    consistent = not matrix[errors == 0].any()
    noise = 2 * np.sqrt(np.sum((steps * np.outer(scale, scale)) ** 2, axis=1).max() / 12)
    if consistent and noise < _FINE and -2 * noise <= sizes[0] < noise / 2 and abs(sizes[0]) > 1e-12:
        # A mode that is left near 0 would claim a precision that the digits do not have.
        raised = (modes * np.maximum(sizes, noise / 2)) @ modes.T
        scale = errors / np.sqrt(np.diag(raised))
        return raised * np.outer(scale, scale)
    if consistent and sizes[0] > -_EXACT:
        return matrix
    # Rounding to decimal places is coarse for the bins with small errors.
    step = float(steps.min())
    if np.linalg.eigvalsh(matrix)[0] < -_noise(len(matrix), step):
        raise ValueError("has negative eigenvalues that the rounding of its numbers does not explain")
    return clear_of_rounding(matrix, step, np.where(np.abs(variances - errors**2) <= step, variances, errors**2))
