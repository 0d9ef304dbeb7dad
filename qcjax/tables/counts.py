"""A colony's counts: how they belong together, and how a percentage becomes one."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qcjax.core import rules
from qcjax.core.errors import InputError
from qcjax.fitting.records import MALE_COUNTS, WORKER_COUNTS
from qcjax.tables.requests import Readout, first_few


class Tally(NamedTuple):
    """A number of individuals examined, and the two counts that it splits into."""

    individual: str
    whole: str
    parts: tuple[str, str]

    @property
    def names(self) -> tuple[str, ...]:
        return self.whole, *self.parts


WORKERS = Tally("worker", WORKER_COUNTS[0], WORKER_COUNTS[1:])
MALES = Tally("male", MALE_COUNTS[0], MALE_COUNTS[1:])
WHOLES = {part: tally.whole for tally in (WORKERS, MALES) for part in tally.parts}


def shares_to_counts(readout: Readout) -> Readout:
    """Each part that is a share, as a count of its whole where that is given."""
    for part, whole in WHOLES.items():
        if part in readout.shares and whole in readout.columns:
            counts, fits = _counts(readout, part, whole)
            for row in np.flatnonzero(~fits)[:1]:
                raise InputError(f"{_misfit(readout, part, whole, row)}. Correct one of them.")
            lost = np.flatnonzero(np.isnan(counts) & ~np.isnan(readout.columns[part]))
            places = first_few([readout.places[row] for row in lost])
            but = f", but could not at {places}, for want of their number" if places else ""
            readout = _with(readout, part, part, counts, f"as counts of {whole}{but}")
    return readout


def settle_shares(readout: Readout, given: Mapping[str, object]) -> Readout:
    """Shares as counts where the number examined is known, and else as z.

    `given` has the target's other arguments, such as a number examined that all colonies share.
    """
    exact_z, per_worker = given.get("exact_z"), given.get("per_worker")
    for whole in given.keys() & WHOLES.values():
        if (total := rules.known_floats(whole, given[whole])).shape in ((), (len(readout.places),)):
            columns = readout.columns | {whole: np.broadcast_to(total, len(readout.places))}
            readout = dataclasses.replace(readout, columns=columns)
    readout = shares_to_counts(readout)
    for part in sorted(readout.shares & WHOLES.keys()):
        if part in MALES.parts:
            raise InputError(
                f"{part} is a share, so columns.males must give the number of males typed: "
                "without it, 1 of 2 would weigh as much as 50 of 100"
            )
        if len(readout.columns.keys() & {"z", *WORKERS.parts}) > 1:
            raise InputError(f"{part} is a share, so give workers too, or no other column of z")
        share = _checked(readout, part)
        z = share if part == "sterile_workers" else np.round(1 - share, 15)
        readout = _with(readout, part, "z", z, "as an exact z, for want of the number of workers")

    if exact_z or readout.columns.keys() & {"z", *WORKERS.names} != {"z", "workers"}:
        return readout
    counts, fits = _counts(readout, "z", "workers")
    fits &= np.isnan(readout.columns["z"]) | (readout.columns["workers"] > 0)
    is_percent = "z" in readout.shares
    if fits.all() and (is_percent or not per_worker):
        return _with(readout, "z", "sterile_workers", counts, "as counts of workers")
    if is_percent:
        raise InputError(
            f"{_misfit(readout, 'z', 'workers', int(fits.argmin()))}. Correct one of them, or set "
            "exact_z = true if workers is not the number examined."
        )
    why = "workers is the colony's size" if fits.all() else "it is not a count over workers"
    return dataclasses.replace(readout, notes=[*readout.notes, f"took z as exact, as {why}"])


def _checked(readout: Readout, name: str) -> np.ndarray:
    share = readout.columns[name]
    for row in np.flatnonzero((share < 0) | (share > 1))[:1]:
        at = f" at {readout.places[row]}"
        if name not in readout.shares:
            raise rules.broken(name, share[row], rules.FRACTION, at)
        raise InputError(f"{name} is {100 * share[row]:g}%{at}, but must be between 0% and 100%")
    return share


def _counts(readout: Readout, part: str, whole: str) -> tuple[np.ndarray, np.ndarray]:
    """The nearest counts, and whether each gives the share to its last digit."""
    share, total = _checked(readout, part), readout.columns[whole]
    counts = np.round(share * total)
    digits = 2 + sum(abs(np.round(share, k) - share) > 1e-12 for k in range(2, 6))
    return counts, ~(abs(counts - share * total) > 0.99 * 10.0**-digits * total)


def _misfit(readout: Readout, part: str, whole: str, row: int) -> str:
    share, total = readout.columns[part][row], readout.columns[whole][row]
    said = f"{part} is {100 * share:g}% at {readout.places[row]}, but"
    if not total > 0:
        return f"{said} there is no number of {whole}"
    return f"{said} that is {share * total:.4g} of its {total:g} {whole}, and not a whole number"


def _with(readout: Readout, old: str, new: str, values: np.ndarray, how: str) -> Readout:
    columns = {name: column for name, column in readout.columns.items() if name != old}
    return dataclasses.replace(
        readout,
        columns=columns | {new: values},
        shares=readout.shares - {old},
        notes=[*readout.notes, f"took the shares in {old} {how}"],
    )
