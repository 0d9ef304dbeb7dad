"""What a command was asked to do, checked before anything slow is imported."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

from qcjax.cli.outputs import FIGURES, Outputs
from qcjax.config.preflight import CHECKS
from qcjax.config.schema import Config, load
from qcjax.core.errors import InputError, unknown_name

DATA_SUFFIXES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods")
# The file by which each command's results are known.
MAIN_FILES = {
    "simulate": "trajectory.csv",
    "classify": "verdict.txt",
    "boundary": "boundaries.csv",
    "sweep": "result.zarr",
    "fit": "summary.txt",
}


class Request(NamedTuple):
    """`source` is the config's folder, to which the files that it names are relative."""

    config: Config
    source: Path
    folder: Path
    overwrite: bool
    figure: str

    @classmethod
    def checked(
        cls,
        command: str,
        path: Path,
        out: Path | None,
        overwrite: bool,
        format: str | None,
        **how: Any,
    ) -> Self:
        format = (format or "png").lower()
        if format not in FIGURES:
            raise unknown_name("format", format, FIGURES)
        config = _config_at(path)
        CHECKS[command](config, **how)
        folder = _default_folder(command, path) if out is None else out
        return cls(config, path.parent, folder, overwrite, FIGURES[format])

    def outputs(self, names: Iterable[str]) -> Outputs:
        return Outputs(self.folder, names, self.overwrite)


def _config_at(path: Path) -> Config:
    try:
        return load(path)
    except InputError as error:
        if path.suffix.lower() not in DATA_SUFFIXES:
            raise
        # A text file may well be a config, with a mistake in it.
        problem = (
            f"{error}. If it holds"
            if path.suffix.lower() == ".txt"
            else f"{path} is no config. To fit"
        )
        raise InputError(
            f"{problem} data, run 'qcjax example fit > fit.toml', and then "
            f"'qcjax fit fit.toml --data {path}'"
        ) from None


def _default_folder(command: str, config: Path) -> Path:
    """The first command run on a config gets results/NAME, and others results/NAME-COMMAND."""
    shared, own = Path("results", config.stem), Path("results", f"{config.stem}-{command}")
    users = [name for name, file in MAIN_FILES.items() if (shared / file).exists()]
    return own if command not in users and (users or own.exists()) else shared
