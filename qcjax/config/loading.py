"""A model is rebuilt here from wherever it was written down: a config, or a sweep's result."""

import os
from collections.abc import Mapping

import xarray as xr

from qcjax.config.objects import build_model
from qcjax.config.schema import Config
from qcjax.config.syntax import read_config
from qcjax.core.errors import InputError
from qcjax.core.files import user_path
from qcjax.models.base import Model
from qcjax.sweeps.reading import open_result, recorded_config
from qcjax.tables.sections import parse


def load_model(source: str | os.PathLike[str] | xr.Dataset | Mapping[str, object]) -> Model:
    """Return the built-in model that a config describes, or with which a sweep was run.

    Args:
        source: A config file, such as the model.toml of a fit, or a [model] table as a dict. Or a
            sweep's Dataset, its store, or the folder that has its result.zarr. A swept parameter
            has the model's own value, unless one has been chosen, as in `result.sel(n=2)`.

    Raises:
        InputError: If the file cannot be read, a key or a value is wrong, or the sweep's model was
            your own.

    Examples:
        With `regimes` from the example of `qcjax.sweep`:

        >>> qc.load_model(regimes.sel(p=0))
        QueenControl(n=1, dominance=1, p=0, r=1, p_mut=1, r_mut=0.866)
    """
    if isinstance(source, xr.Dataset):
        return _swept_model(source)
    if isinstance(source, Mapping):
        return build_model({str(key): value for key, value in source.items()})
    if (path := user_path(source)).is_dir():
        return _swept_model(open_result(path))
    return build_model(parse(Config, read_config(path), "").model)


def has_built_in_model(result: xr.Dataset) -> bool:
    """Return whether a result surely records a built-in model. A user's class may share a name."""
    # qcjax 0.1.0 did not say so, but it gave a probe to any store with a user's code.
    is_ours = result.attrs.get("built_in_model", "probe" not in result.attrs)
    return bool(is_ours) and "model" in recorded_config(result)


def _swept_model(result: xr.Dataset) -> Model:
    if "model" not in recorded_config(result):
        raise InputError("this Dataset records no model: it has lost the attributes of its sweep")
    if not has_built_in_model(result):
        raise InputError(
            "this sweep ran code of your own, which it knows only by name. If its model and curves "
            "were all built in, give load_model this table: "
            f"{recorded_config(result)['model']}"
        )
    model = build_model(recorded_config(result)["model"])
    chosen = {name: result[name] for name in model.parameters if name in result.coords}
    return model.replace({name: float(at) for name, at in chosen.items() if at.ndim == 0})
