"""The exception that a user's mistake raises."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A value, name or file is not what qcjax needs. The message names it and says why."""


class ConfigError(InputError):
    """One whose message already begins with the config's key."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest right one."""
    known = list(known)
    nearest = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}")
