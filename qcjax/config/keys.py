"""Reading a config's tables, with errors that name the key. Nothing here needs JAX."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from qcjax.config.schema import Table
from qcjax.core.errors import ConfigError, InputError, unknown_name


@contextlib.contextmanager
def within(where: str) -> Iterator[None]:
    """Say which part of the config an error is about."""
    try:
        yield
    except ConfigError:
        raise
    except InputError as error:
        raise ConfigError(f"{where}: {error}") from None


def choose(kinds: Mapping[str, Any], table: Any, where: str) -> tuple[Any, Table]:
    """The class that a table's `kind` names, and the table's other keys."""
    if not isinstance(table, dict):
        raise ConfigError(
            f"{where} is {table!r}, but must be a table with a kind: {', '.join(kinds)}"
        )
    arguments = dict(table)
    if "kind" not in arguments:
        raise ConfigError(
            f"{where}.kind is missing among {', '.join(table)}. Choose from: {', '.join(kinds)}"
        )
    kind = str(arguments.pop("kind")).lower()
    if kind not in kinds:
        raise ConfigError(f"{where}: {unknown_name('kind', kind, kinds)}")
    return kinds[kind], arguments
