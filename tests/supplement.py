"""The supplement's equations for queen control in plain NumPy, sharing no code with qcjax."""

from math import comb

import numpy as np


def field(X, n, p, r, p_mut, r_mut, dominant):
    """dX/dt on the paper's clock, and φ."""
    AA, Aa, aa = np.reshape(X, (3, n + 1))
    m = np.arange(n + 1)
    p_het, r_het = (p_mut, r_mut) if dominant else (p, r)

    x_AA = np.sum((n - m) / n * r * AA + (n - m) / (2 * n) * r_het * Aa)
    x_Aa = np.sum(m / n * r * AA + r_het * Aa / 2 + (n - m) / n * r_mut * aa)
    x_aa = np.sum(m / (2 * n) * r_het * Aa + m / n * r_mut * aa)
    y_A = np.sum(
        (2 * n - m * (1 - p)) / (2 * n) * r * AA
        + (3 * n - 2 * m + (2 * m - n) * p_het) / (4 * n) * r_het * Aa
        + (n - m) * (1 - p_mut) / (2 * n) * r_mut * aa
    )
    y_a = np.sum(
        m * (1 - p) / (2 * n) * r * AA
        + (2 * m + n + (n - 2 * m) * p_het) / (4 * n) * r_het * Aa
        + (n + m + (n - m) * p_mut) / (2 * n) * r_mut * aa
    )
    phi = (x_AA + x_Aa + x_aa) * (y_A + y_a) ** n
    matings = np.array([comb(n, k) for k in m]) * y_A ** (n - m) * y_a**m
    return np.concatenate([x * matings for x in (x_AA, x_Aa, x_aa)]) - phi * X, phi
