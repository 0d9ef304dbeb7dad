"""The two kinds of target: data, and outcomes."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from qcjax.core import checks
from qcjax.core.checks import Number
from qcjax.core.rules import mates
from qcjax.models.base import Model

Extras = Mapping[str, Number]


class Extra(NamedTuple):
    """A parameter that a target brings with it, such as the spread of its errors."""

    name: str
    initial: float
    low: float
    high: float


class Target(eqx.Module):
    def __repr__(self) -> str:
        return self.summary()

    @abc.abstractmethod
    def summary(self) -> str:
        """The target in a line."""

    def check(self, model: Model) -> None:
        """Raise if this target makes no sense for the model."""

    def extras(self, model: Model) -> list[Extra]:
        return []


class Data(Target):
    """Observations. Their `sample` is the array that a bootstrap replicate draws afresh."""

    @abc.abstractmethod
    def cost(self, model: Model, extras: Extras, sample: Number) -> Number:
        """The negative log-likelihood."""

    @abc.abstractmethod
    def sample(self) -> np.ndarray:
        """The sample as it was observed. Unless `resample` is replaced, a weight for each row."""

    def resample(self, model: Model, extras: Extras, generator: Any, count: int) -> np.ndarray:
        """`count` samples that might have been observed: rows drawn with replacement."""
        rows = len(self.sample())
        picks = generator.integers(rows, size=(count, rows)) + rows * np.arange(count)[:, None]
        return np.bincount(picks.ravel(), minlength=count * rows).reshape(count, rows).astype(float)


class Condition(Target):
    """An outcome that the fitted model must have."""

    @abc.abstractmethod
    def constraints(self, model: Model, extras: Extras) -> tuple[list[Number], list[Number]]:
        """Values that must be 0, and values that must be 0 or less."""

    @abc.abstractmethod
    def is_met(self, model: Model) -> bool:
        """Whether the public verbs confirm the outcome."""


def own_n(n: Any) -> float | None:
    if n is None:
        return None
    number = checks.as_number("n", n)
    checks.enforce([mates(number)])
    return float(number)


def at_n(model: Model, n: float | None) -> Model:
    return model if n is None else model.replace({"n": n})


def for_n(n: float | None) -> str:
    return "" if n is None else f" for n = {n:g}"
