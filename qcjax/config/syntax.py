"""Read TOML. An error quotes its line and, for the usual slips, shows that line put right."""

import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qcjax.core.errors import InputError

LONGEST_QUOTE = 160
_BEFORE_VALUE, _AFTER_VALUE = r"(?P<before>[=\[,]\s*)", r"(?=\s*(?:[,\]}#]|$))"
# A string or a comment, in which nothing is to be mended.
_LITERAL = r"""(?P<literal>"[^"]*"|'[^']*'|#.*)"""


def _values(pattern: str, mended: Callable[[str], str]) -> Callable[[str], str]:
    """A repair of each whole value that matches the pattern."""
    whole = re.compile(f"{_LITERAL}|{_BEFORE_VALUE}(?P<value>{pattern}){_AFTER_VALUE}")
    return lambda line: whole.sub(lambda m: m["literal"] or m["before"] + mended(m["value"]), line)


def _quoted(words: str) -> str:
    return words if words in ("true", "false", "inf", "nan") else f'"{words}"'


REPAIRS: dict[str, Callable[[str], str]] = {
    "Quotes must be straight, not curly": lambda line: re.sub("[“”„‘’]", '"', line),
    "Write true and false in lower case": _values("True|False|TRUE|FALSE", str.lower),
    "A decimal point needs a digit on each side": _values(
        r"[-+]?(?:\.\d+|\d+\.)(?:[eE][-+]?\d+)?",
        lambda number: re.sub(r"\.(?!\d)", ".0", re.sub(r"(?<!\d)\.", "0.", number)),
    ),
    "Write a decimal point, not a comma": lambda line: re.sub(
        r"^([^=]*=\s*-?\d+),(\d+)\s*(?=#|$)", r"\1.\2", line
    ),
    "Words need quotes": _values(r"[^\W\d](?:[\w./: -]*\w)?", _quoted),
    "Write a Windows path in single quotes": lambda line: re.sub(
        r'"([^"]*\\[^"]*)"', r"'\1'", line
    ),
}


def read_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip("\n").split("\n")
        number = _line_of(error, lines)
        line = lines[number - 1].strip()[:LONGEST_QUOTE]
        raise InputError(
            f"{path} is not valid TOML: {error}, in `{line}`{_hint(lines, number)}"
        ) from None


def _line_of(error: tomllib.TOMLDecodeError, lines: list[str]) -> int:
    """Before Python 3.14 the line is only in the message, which at the end of a file has none."""
    found = re.search(r"line (\d+)", str(error))
    return min(int(found[1]), len(lines)) if found else len(lines)


def _hint(lines: list[str], number: int) -> str:
    """Repairs are tried in turn, and offered only once they have cured the line."""
    line, advice = lines[number - 1], list[str]()
    if len(line) > 10 * LONGEST_QUOTE or re.fullmatch(r"\s*\[[^,]*", line):
        return ""
    for words, repair in REPAIRS.items():
        if repair(line) == line:
            continue
        line, advice = repair(line), [*advice, words]
        mended = [*lines[: number - 1], line, *lines[number:]]
        try:
            tomllib.loads("\n".join(mended))
        except tomllib.TOMLDecodeError as error:
            if _line_of(error, mended) <= number:
                continue
        return f". {'. '.join(advice)}: `{line.strip()}`"
    return ""
