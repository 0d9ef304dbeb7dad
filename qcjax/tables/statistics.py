"""What a summary row may hold, and how easily another row holds the same by accident."""

import numpy as np

SPREADS = ("standard deviation", "standard error", "variance")
# An ordinary row often equals one of these.
COMMON = ("median", "minimum", "maximum", "number", "range")
STATISTICS = ("sum", "mean", *SPREADS, "standard deviation", *COMMON)


def chances_of(own: np.ndarray, error: np.ndarray, others: np.ndarray) -> np.ndarray:
    """By column, the chance that a row like the others is this close to a value, at its highest."""
    distances, count = np.sort(abs(others - own), axis=0), (~np.isnan(others)).sum(axis=0).clip(1)
    near = np.ceil(np.sqrt(count)).astype(int)
    nearby = near / count * error / (distances[near - 1, np.arange(len(own))] + error)
    width = np.fmax(np.fmax.reduce(others), own) - np.fmin(np.fmin.reduce(others), own)
    return np.fmax.reduce(
        [(distances <= error).sum(axis=0) / count, nearby, error / (width / 2 + error)]
    )


def statistics_of(block: np.ndarray) -> np.ndarray:
    """[STATISTICS, columns], without the missing values."""
    ordered, count = np.sort(block, axis=0), (~np.isnan(block)).sum(axis=0)
    columns = np.arange(block.shape[1])
    with np.errstate(all="ignore"):
        total = np.where(count, np.nansum(block, axis=0), np.nan)
        squares = np.nansum((block - total / count) ** 2, axis=0)
        variance = squares / np.where(count > 1, count - 1, np.nan)
        spreads = variance**0.5, (variance / count) ** 0.5, variance, (squares / count) ** 0.5
    median = (ordered[(count - 1) // 2, columns] + ordered[count // 2, columns]) / 2
    low, high = ordered[0], ordered[count - 1, columns]
    return np.array([total, total / count, *spreads, median, low, high, count, high - low])


def is_symmetric(block: np.ndarray) -> np.ndarray:
    """By column. Evenly spaced values have their mean among them, which is no evidence."""
    pairs = np.sort(block, axis=0) - np.sort(-block, axis=0)
    return np.asarray(np.isclose(np.fmin.reduce(pairs), np.fmax.reduce(pairs)))
