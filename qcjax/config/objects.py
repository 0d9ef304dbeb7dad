"""Models and curves are built from their tables, whose keys are their Python arguments."""

import contextlib
import re
from collections.abc import Iterator
from typing import get_args

import qcjax as qc
from qcjax import curves
from qcjax.config.keys import arguments_of, choose, classes_in, construct, within
from qcjax.core.errors import InputError
from qcjax.models.base import Model
from qcjax.tables.sections import TomlTable

MODELS = classes_in(qc, Model)
CURVES = classes_in(curves, curves.Curve)


def build_curve(entry: object, where: str) -> curves.Curve | float:
    """Return the curve that a table describes. A number is left for the model to make level."""
    if isinstance(entry, int | float):
        return entry
    return construct(*choose(CURVES, entry, where), where)


def build_model(table: TomlTable | None, where: str = "model") -> Model:
    if table is None:
        raise InputError(f"the config has no [{where}] section; 'qcjax example' lists some that do")
    cls, arguments = choose(MODELS, table, where)
    for name, argument in arguments_of(cls).items():
        if name in arguments and curves.Curve in (kind := argument.annotation, *get_args(kind)):
            arguments[name] = build_curve(arguments[name], f"{where}.{name}")
    return construct(cls, arguments, where)


@contextlib.contextmanager
def about_model(where: str) -> Iterator[None]:
    """Act as `within` does, and call each class of model by its kind, as a config does."""

    def as_kind(word: re.Match[str]) -> str:
        kind = re.sub(r"\B(?=[A-Z])", "_", word[0]).lower()
        return kind if kind in MODELS else word[0]

    with within(where):
        try:
            yield
        except InputError as error:
            # What is in quotes is the user's own.
            raise type(error)(re.sub(r"(?<!')\b[A-Z]\w+", as_kind, str(error))) from None
