"""The two kinds of target, and the checks that their columns share."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from qcjax.core import checks
from qcjax.core.checks import Number, Rule
from qcjax.core.errors import InputError
from qcjax.models.base import MAX_MATES, Model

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
    checks.enforce([mates_rule(number)])
    return float(number)


def mates_rule(n: Number) -> Rule:
    return Rule("n", n, (n >= 1) & (n <= MAX_MATES), f"between 1 and {MAX_MATES}")


def at_n(model: Model, n: float | None) -> Model:
    return model if n is None else model.replace({"n": n})


def for_n(n: float | None) -> str:
    return "" if n is None else f" for n = {n:g}"


class Columns(dict[str, np.ndarray]):
    """Columns of equal length, in which NaN or None is a missing value. Errors name the row."""

    def __init__(self, given: Mapping[str, Any], places: Sequence[str] | None) -> None:
        arrays = {
            name: _column(name, values) for name, values in given.items() if values is not None
        }
        lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
        if len(set(lengths.values())) > 1:
            raise InputError(f"the columns must be equally long, but their lengths are {lengths}")
        self.rows = max(lengths.values(), default=1)
        self.places = places
        super().__init__({k: np.broadcast_to(v, self.rows).copy() for k, v in arrays.items()})
        self.require(*(checks.finite(name, values) for name, values in self.items()))

    def place(self, row: int) -> str:
        return f"index {row}" if self.places is None else self.places[row]

    def require(self, *rules: Rule) -> None:
        for name, values, holds, expected in rules:
            for row in np.flatnonzero(~holds & ~np.isnan(values))[:1]:
                raise checks.broken(name, values[row], expected, f" at {self.place(row)}")

    def require_counts(self, *names: str) -> None:
        for name in filter(self.__contains__, names):
            whole = (self[name] >= 0) & (self[name] % 1 == 0)
            self.require(Rule(name, self[name], whole, "a count: a whole number, 0 or more"))


def _column(name: str, values: Any) -> np.ndarray:
    if isinstance(values, list | tuple):
        values = [np.nan if value is None else value for value in values]
    array = checks.as_floats(name, values)
    return checks.as_vector(name, array) if array.ndim else array
