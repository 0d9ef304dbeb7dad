"""One row per worker into one row per colony."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qcjax.core.errors import InputError
from qcjax.core.rules import broken
from qcjax.tables.columns import Readout

# The count that each of these is a part of.
WHOLES = {
    "sterile_workers": "workers",
    "laying_workers": "workers",
    "queen_sons": "males",
    "worker_sons": "males",
}


def group_rows(
    readout: Readout, keys: Sequence[str], summed: Sequence[str], rows_as: str | None
) -> Readout:
    """Add up the `summed` columns within each group; the others must not vary within it.

    Args:
        readout: The rows, with the text columns `keys` among their columns.
        keys: The columns whose values, in any letter case, name a group.
        summed: The columns to add up. A row that lacks one of them, or a key, is left out.
        rows_as: A name under which to give the number of rows in each group.
    """
    table = pd.DataFrame(readout.columns)
    usable = (table[list(keys)] != "").all(axis=1) & table[list(summed)].notna().all(axis=1)
    table = table[usable]
    if table.empty:
        raise InputError("every row lacks a value that is needed to group it")
    _check_summed(table, summed, readout.places, one_each=rows_as is not None)
    groups = table.groupby([table[key].str.casefold() for key in keys], sort=False)
    places = [f"the group {', '.join(labels)}" for labels in groups[list(keys)].first().to_numpy()]

    columns = {} if rows_as is None else {rows_as: groups.size().to_numpy(float)}
    for name in table.columns.drop(list(keys)):
        if name not in summed and (varying := groups[name].nunique().to_numpy() > 1).any():
            raise InputError(
                f"{name} differs among the rows of {places[varying.argmax()]}. Correct it or, if "
                "the rows are to be added up, set its combine to 'sum'."
            )
        columns[name] = (groups[name].sum() if name in summed else groups[name].first()).to_numpy(
            float
        )

    notes = [*readout.notes, f"grouped {len(table):,} rows into {len(places):,} groups"]
    if not usable.all():
        notes.append(f"left out {np.sum(~usable):,} rows with a missing value")
    return Readout(columns, places, notes)


def _check_summed(
    table: pd.DataFrame, summed: Sequence[str], places: list[str], one_each: bool
) -> None:
    """A sum would hide an impossible row."""
    for name in summed:
        values = table[name]
        rules = {"0 or more": values >= 0}
        if name.endswith("_workers") and one_each:
            rules["0 or 1, as each row is one worker"] = values.isin([0, 1])
        whole = WHOLES.get(name)
        if whole in summed:
            rules[f"no more than {whole}"] = values <= table[whole]
        for expected, holds in rules.items():
            if not holds.all():
                row = holds.idxmin()
                raise broken(name, values[row], expected, f" at {places[row]}")
