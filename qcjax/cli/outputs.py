"""A command's folder of results."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qcjax.core.errors import InputError
from qcjax.core.files import replacing
from qcjax.tables.text import as_cell

# Matplotlib and the plots are imported where they are used, so that a dry run needs neither.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE = "figure.png"
PANEL_INCHES = (6.0, 4.5)


def results_folder(config: Path, folder: Path | None) -> Path:
    return Path("results", config.stem) if folder is None else folder


class Outputs:
    """Checks before any work is done that the files can be written, and that none would be lost."""

    def __init__(
        self, config: Path, folder: Path | None, names: Iterable[str], overwrite: bool
    ) -> None:
        self.folder = results_folder(config, folder)
        self.written: list[str] = []
        self.names = list(names)
        for name in self.names:
            if (self.folder / name).exists() and not overwrite:
                raise InputError(
                    f"{self.folder / name} exists: choose another --out, or add --overwrite"
                )
        nearest = next(path for path in (self.folder, *self.folder.parents) if path.exists())
        try:
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as error:
            reason = error.strerror if nearest.is_dir() else f"{nearest} is a file"
            raise InputError(f"cannot write to the folder {self.folder}: {reason}") from None

    def text(self, name: str, text: str) -> None:
        with self._replacing(name) as path:
            path.write_text(text, "utf-8")

    def table(self, name: str, table: pd.DataFrame) -> None:
        table = table.apply(_as_cells).rename(columns=lambda title: as_cell(str(title)))
        self.text(name, table.to_csv(index=False, na_rep="NA", lineterminator="\n"))

    def figure(self, figure: "Figure") -> None:
        with self._replacing(FIGURE) as path:
            figure.savefig(path, format="png", dpi=150)

    def finish(self) -> None:
        """Remove an overwritten run's other files, and say what is new."""
        for name in {*self.names} - {*self.written}:
            (self.folder / name).unlink(missing_ok=True)
        if self.written:
            print(f"wrote {', '.join(self.written)} in {self.folder}")

    def _replacing(self, name: str) -> Any:
        self.folder.mkdir(parents=True, exist_ok=True)
        self.written.append(name)
        return replacing(self.folder / name)


def _as_cells(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column
    return column.map(lambda value: as_cell(value) if isinstance(value, str) else value)


def panels(count: int, most_columns: int = 3) -> tuple["Figure", list[Any]]:
    """A figure with this many axes, made without pyplot so that it needs no screen."""
    from matplotlib.figure import Figure

    columns = 2 if count == 4 else min(count, most_columns)
    rows = -(-count // columns)
    size = np.multiply(PANEL_INCHES, (columns, rows)) * (1.0 if count <= 2 else 0.8)
    figure = Figure(figsize=tuple(size), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def model_title(model: Any, varying: Iterable[str] = ()) -> str:
    from qcjax.core.describe import goes_unsaid
    from qcjax.plots.style import model_words, symbol

    levels = [name for name in model._implied if not goes_unsaid(model, name)]
    fixed = [name for name in ("n", *model._dominances, *levels) if name not in varying]
    settings = (f"{symbol(name)} = {model.parameters[name]:g}" for name in fixed)
    return ", ".join([model_words(model).capitalize(), *settings])
