"""Two tables of the same colonies, side by side."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from qcjax.core.errors import InputError
from qcjax.tables.grouping import label_codes
from qcjax.tables.requests import Readout, first_few


def join(
    first: Readout, second: Readout, by: Mapping[str, str], name: str, match_case: bool
) -> Readout:
    """The rows of `first`, with the columns of `second`, which has one row for each colony.

    `by` maps the labels of the first to those of the second, and `name` is the second's in notes.
    """
    for quantity in sorted(first.columns.keys() & second.columns.keys()):
        raise InputError(f"both tables have {quantity}: name it under columns in the one to use")
    size = len(first.places)
    labels = {a: np.r_[first.labels[a], second.labels[b]] for a, b in by.items()}
    codes = label_codes(labels, match_case)
    named = np.all([labels[key] != "" for key in by], axis=0)
    spelt = np.array([", ".join(parts) for parts in zip(*labels.values(), strict=True)], object)
    for row in np.flatnonzero(pd.Index(codes[:size]).duplicated() & named[:size])[:1]:
        raise InputError(
            f"{first.places[np.argmax(codes == codes[row])]} and {first.places[row]} are both "
            f"{spelt[row]!r}, so they would share one row of {name}. Join by more columns, or "
            "make them one colony with group_by."
        )
    partner = pd.Index(codes[size:]).get_indexer(codes[:size])
    matched = partner >= 0
    if not matched.any():
        raise InputError(
            f"no colony is in both tables: the first has {first_few(list(spelt[:size]))}, and "
            f"{name} has {first_few(list(spelt[size:]))}"
        )

    notes = [f"joined {matched.sum():,} of the {size:,} colonies by {', '.join(by)}"]
    if not matched.all():
        notes.append(f"warning: {name} lacks {first_few(list(map(repr, spelt[:size][~matched])))}")
    respelt = np.flatnonzero(matched & (spelt[:size] != spelt[size:][partner]))
    if len(respelt):
        pairs = [f"{spelt[row]!r} to {spelt[size + partner[row]]!r}" for row in respelt]
        notes.append(f"warning: joined labels that differ in case or spacing: {first_few(pairs)}")
    alone = np.setdiff1d(np.arange(len(second.places)), partner)
    unused = second.left_out + [
        (second.places[row], "not among the first table's colonies") for row in alone
    ]
    added = {k: np.where(matched, values[partner], np.nan) for k, values in second.columns.items()}
    return dataclasses.replace(
        first,
        columns=first.columns | added,
        shares=first.shares | second.shares,
        notes=first.notes + second.notes + notes,
        left_out=first.left_out + [(f"{place} of {name}", why) for place, why in unused],
    )
