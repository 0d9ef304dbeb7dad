"""Run a page of the manual as a reader would. As a script, it brings the pages named up to date.

A `python` block is executed, and so is each line of a `console` block. A block whose title is a
file's name is saved as that file. An `output` block holds what the block before it prints, or
the last lines of that if it begins with "…". An image whose title is a path is a copy of the file
that the page writes there.
"""

import contextlib
import io
import math
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from qcjax.cli.app import app

BLOCK = re.compile(r'(?<!<!-- not run -->\n)^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.M | re.S)
IMAGE = re.compile(r'!\[.*?\]\((\S+) "(.*?)"\)')
NUMBER = re.compile(r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)")


def blocks(page, language):
    return [text for kind, _, text in BLOCK.findall(page.read_text("utf-8")) if kind == language]


def run(page):
    """Each output block with what was really printed, and all that was, in the current folder."""
    for data in page.parent.glob("*.csv"):
        shutil.copy(data, ".")
    namespace, printed, outputs = {"__name__": page.stem}, [], []
    for block in BLOCK.finditer(page.read_text("utf-8")):
        language, title, text = block.groups()
        if language == "output":
            tail = printed[-1].splitlines(keepends=True)[1 - text.count("\n") :]
            outputs.append((block, "".join(["…\n", *tail]) if text[0] == "…" else printed[-1]))
        elif title:
            Path(title).write_text(text, "utf-8")
        elif language in ("python", "console"):
            with contextlib.redirect_stdout(io.StringIO()) as said:
                if language == "python":
                    exec(compile(text, page.name, "exec"), namespace)
                for line in text.splitlines() if language == "console" else ():
                    assert not app(shlex.split(line)[1:], standalone_mode=False)
            printed.append(re.sub(r" +$", "", said.getvalue(), flags=re.M))
    return outputs, "".join(printed)


def says_the_same(shown, printed):
    """The same words, and numbers within 0.2% or a unit in the last place: processors differ."""
    shown, printed = (NUMBER.split(text) for text in (shown, printed))
    if [words.split() for words in shown[::2]] != [words.split() for words in printed[::2]]:
        return False
    return all(
        math.isclose(float(a), float(b), rel_tol=2e-3, abs_tol=_last_place(a))
        for a, b in zip(shown[1::2], printed[1::2], strict=True)
    )


def _last_place(number):
    _, decimals, exponent = re.fullmatch(r"([-+]?\d+)\.?(\d*)e?(.*)", number).groups()
    unit = 10.0 ** (int(exponent or 0) - len(decimals))
    return max(1.01 * unit, 1e-12) if len(decimals) > 1 else 0


if __name__ == "__main__":
    for page in (Path(name).absolute() for name in sys.argv[1:]):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = page.read_text("utf-8")
            for block, printed in reversed(run(page)[0]):
                text = text[: block.start(3)] + printed + text[block.end(3) :]
            page.write_text(text, "utf-8")
            for copy, original in IMAGE.findall(text):
                shutil.copy(original, page.parent / copy)
