"""This module says which columns each kind of data has, and which of its rows a fit can use.

`SCHEMAS` is the one list of those columns. The file reader, the config and the targets all follow
it, so a new column needs a line there, and the argument of the target that uses it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from qcjax.core import checks
from qcjax.core.checks import Rule
from qcjax.core.errors import InputError, unknown_name

# Each of these has one entry for each row of a table. A missing number is NaN.
RowFloats: TypeAlias = Float[np.ndarray, " rows"]
RowFlags: TypeAlias = Bool[np.ndarray, " rows"]
RowInts: TypeAlias = Int[np.ndarray, " rows"]
RowTexts: TypeAlias = Shaped[np.ndarray, " rows"]
RowValues: TypeAlias = RowFloats | RowTexts

OUTPUT_TYPES = ("counts", "poisson", "continuous")
# Each is a number examined, and the two counts that it splits into.
WORKER_COUNTS = ("workers", "sterile_workers", "laying_workers")
MALE_COUNTS = ("males", "queen_sons", "worker_sons")
SERIES_QUANTITIES = ("allele_frequency", "control_frequency", "worker_frequency", "mean_p")
NOTHING = "so there is nothing to fit"


class Quantity(NamedTuple):
    """A quantity is an argument of a target that has a value in each row.

    Attributes:
        holds: A "count" is a whole number, 0 or more. A "label" is text, and so is a "name",
            which also says what the row is called. A "group" is 1 if treated and 0 if a control.
        rule: What else each of its numbers must satisfy.
        part_of: The earlier quantity that it cannot exceed. A file may then give it as a share of
            that, or as the rows that meet a condition.
        used_with: The target's argument without which a column that merely has its name is ignored.
    """

    holds: Literal["number", "count", "label", "name", "group"] = "number"
    rule: Callable[[str, RowFloats], Rule] | None = None
    part_of: str | None = None
    used_with: str | None = None

    @property
    def is_text(self) -> bool:
        return self.holds in ("label", "name")

    @property
    def is_measured(self) -> bool:
        return self.holds in ("number", "count")

    @property
    def is_total(self) -> bool:
        """Return whether it is a count that is no part of another, and so never a percentage."""
        return self.holds == "count" and self.part_of is None


class Records(NamedTuple):
    """Records are the rows that a fit uses.

    Attributes:
        columns: Their values, with NaN for what was not measured.
        rows: Their indices among the rows that were given.
        places: What to call each of them in a message.
        left_out: The place of every other row, with the reason.
    """

    columns: dict[str, RowValues]
    rows: RowInts
    places: list[str]
    left_out: list[tuple[str, str]]


class TableSchema(NamedTuple):
    """A schema describes one kind of data.

    Attributes:
        noun: What its rows are, in the plural.
        records: The function that checks the rows, and returns those that a fit uses. It takes the
            target's arguments, the rows' places, and those of the target's options that it names.
        quantities: Its columns, in the order in which they are shown.
    """

    noun: str
    records: Callable[..., Records]
    quantities: dict[str, Quantity]


class Unfittable(InputError):
    """The data are sound, but lack something that a fit needs. `records` has them, to be shown."""

    records: Records


def colony_records(
    given: Mapping[str, object],
    places: Sequence[str] | None,
    per_worker: bool = False,
    size_power: bool = False,
    output_type: str | None = None,
) -> Records:
    """Return the colonies that a fit can use, from the arguments of `Colonies`."""
    columns = _GivenColumns(SCHEMAS["colonies"], given, places)
    # With nothing to tell them apart, colonies that count gynes are all the resident's.
    are_alike = "gynes" in columns and not columns.keys() & {"treated", "z", *WORKER_COUNTS[1:]}
    columns |= {"treated": np.zeros(columns.rows)} if are_alike else {}
    z = _read_z(columns)
    has_males = has_output = np.zeros(columns.rows, bool)
    if _complete_counts(columns, *MALE_COUNTS):
        has_males = columns["males"] + columns["queen_sons"] > 0
        columns |= {name: np.where(has_males, columns[name], np.nan) for name in MALE_COUNTS}
    for row in np.flatnonzero(has_males & np.isnan(columns.get("detection", 1.0)))[:1]:
        raise InputError(f"detection is missing at {columns.places[row]}, which has typed males")

    if output_type is not None and output_type not in OUTPUT_TYPES:
        raise unknown_name("output_type", output_type, OUTPUT_TYPES)
    if per_worker and size_power:
        raise InputError("give either per_worker, which is a power of 1, or size_power")
    by_size = "per_worker" if per_worker else "size_power" if size_power else None
    size = columns.get("colony_size", columns.get("workers")) if by_size else None
    if size is not None:
        columns["colony_size"] = size
    elif by_size:
        columns.lacks.append(f"{by_size} needs workers or colony_size")
    if (output := columns.get("output")) is not None:
        if output_type in ("counts", "poisson"):
            columns.require(_count("output", output))
        if np.nansum(output) == 0 and not np.isnan(output).all():
            columns.lacks.append("output is 0 in every colony, which says nothing about r_z")
        has_output = ~np.isnan(output) & (size is None or size > 0)
        columns["output"] = np.where(has_output, output, np.nan)
        if "gynes" in columns:
            columns.require(_count("output", np.where(columns["gynes"] >= 0, output, np.nan)))
            columns["gynes"] = np.where(has_output, columns["gynes"], np.nan)
    elif "gynes" in columns:
        columns.lacks.append(
            "gynes is of no use without output, which is gynes and drones together"
        )

    if "treated" in columns:
        return _in_groups(columns, (z >= 0) | has_males | has_output, 1 if are_alike else 2)
    if "block" in columns:
        raise InputError("block is for an experiment, so give treated too")

    only_z = (
        f"the {np.sum(z >= 0):,} colonies have nothing but z (from {np.fmin.reduce(z):.3g} to "
        f"{np.fmax.reduce(z):.3g}), {NOTHING}: p_z needs males with queen_sons or worker_sons, "
        "and r_z needs output. If they are treated and control colonies, give treated"
    )
    return columns.without(
        _Gap(np.isnan(z), "no value of z", f"no colony has a value of z, {NOTHING}"),
        _Gap(~(has_males | has_output), "neither typed males nor output", only_z),
    )


def series_records(given: Mapping[str, object], places: Sequence[str] | None) -> Records:
    """Return the times that have a value, from the arguments of `Series`."""
    columns = _GivenColumns(SCHEMAS["series"], given, places)
    if "times" not in columns or not columns.keys() & {*SERIES_QUANTITIES}:
        columns.lacks.append(
            "a series needs times, and allele_frequency or mean_p; "
            "or with two loci, control_frequency or worker_frequency"
        )
    refusal = f"the series has no time with a value, {NOTHING}"
    values = [columns.or_missing(name) for name in SERIES_QUANTITIES]
    no_sd = np.isnan(columns.get("sd", np.ones(columns.rows)))
    return columns.without(
        _Gap(np.isnan(columns.or_missing("times")), "no time", refusal),
        _Gap(no_sd, "no sd", f"no time of the series has an sd, {NOTHING}"),
        _Gap(np.logical_and.reduce(np.isnan(values)), "no value", refusal),
    )


def species_records(
    given: Mapping[str, object], places: Sequence[str] | None, evolved: bool = False
) -> Records:
    """Return the species that have n and a share, from the arguments of `Species`."""
    columns = _GivenColumns(SCHEMAS["species"], given, places)
    if not {"n", "worker_share"} <= columns.keys():
        columns.lacks.append("species need both n and worker_share")
    if "laying_share" in columns and not evolved:
        columns.lacks.append(
            "laying_share is fitted only to species at evolved levels: set evolved"
        )
    n, share = columns.or_missing("n"), columns.or_missing("worker_share")
    # A species that is left out may have any n.
    columns.require(checks.mates(np.where(np.isnan(share), np.nan, n)))
    if columns:
        columns.setdefault("names", np.array(columns.places, object))
    refusal = f"no species has both n and worker_share, {NOTHING}"
    return columns.without(
        _Gap(np.isnan(n), "no n", refusal), _Gap(np.isnan(share), "no worker_share", refusal)
    )


def _count(name: str, values: RowFloats) -> Rule:
    whole = (values >= 0) & (values % 1 == 0)
    return Rule(name, values, whole, "a count: a whole number, 0 or more")


def _not_negative(name: str, values: RowFloats) -> Rule:
    return Rule(name, values, values >= 0, "0 or more")


def _detectable(name: str, values: RowFloats) -> Rule:
    holds = (values > 0) & (values <= 1)
    meaning = "the chance that a worker's son is recognised, above 0 and at most 1"
    return Rule(name, values, holds, meaning)


def _group(name: str, values: RowFloats) -> Rule:
    return Rule(name, values, values**2 == values, "1 if treated or 0 if a control, with no third")


def _measured_fraction(name: str, values: RowFloats) -> Rule:
    # Measurement error may stray a little outside [0, 1]; a percentage strays far.
    return Rule(name, values, abs(values - 0.5) < 1, checks.FRACTION)


def _split_counts(whole: str, *parts: str) -> dict[str, Quantity]:
    return {whole: Quantity("count")} | dict.fromkeys(parts, Quantity("count", part_of=whole))


SCHEMAS = {
    "colonies": TableSchema(
        "colonies",
        colony_records,
        {
            "treated": Quantity("group", _group, used_with="treated"),
            "block": Quantity("label", used_with="treated"),
            "z": Quantity(rule=checks.fraction),
            **_split_counts(*WORKER_COUNTS),
            **_split_counts(*MALE_COUNTS),
            "detection": Quantity(rule=_detectable),
            "colony_size": Quantity("count"),
            "output": Quantity(rule=_not_negative),
            "gynes": Quantity("count", part_of="output", used_with="gynes"),
        },
    ),
    "series": TableSchema(
        "times",
        series_records,
        {
            "times": Quantity(rule=_not_negative),
            **dict.fromkeys(SERIES_QUANTITIES, Quantity(rule=_measured_fraction)),
            "sd": Quantity(rule=checks.positive),
        },
    ),
    "species": TableSchema(
        "species",
        species_records,
        {
            "n": Quantity(),
            "worker_share": Quantity(rule=checks.fraction),
            "laying_share": Quantity(rule=checks.fraction, used_with="evolved"),
            "names": Quantity("name"),
        },
    ),
}


class _Gap(NamedTuple):
    """A fit leaves these rows out for a `reason`. If none is left, it gives the `refusal`."""

    rows: RowFlags
    reason: str
    refusal: str


class _GivenColumns(dict[str, RowValues]):
    """These are the schema's columns that were given, equally long and each within its rules.

    NaN or None is a missing value. Errors name the row. `lacks` collects the reasons for which the
    data cannot be fitted.
    """

    def __init__(
        self, schema: TableSchema, given: Mapping[str, object], places: Sequence[str] | None
    ) -> None:
        present = {k: each for k, each in schema.quantities.items() if given.get(k) is not None}
        numbers = {
            k: _numbers(k, _as_flags(given[k]) if each.holds == "group" else given[k])
            for k, each in present.items()
            if not each.is_text
        }
        texts = {k: _texts(k, given[k]) for k, each in present.items() if each.is_text}
        lengths = {name: len(array) for name, array in numbers.items() if array.ndim}
        if len(set(lengths.values())) > 1:
            raise InputError(f"the columns must be equally long, but their lengths are {lengths}")
        self.rows = max(lengths.values() if numbers else map(len, texts.values()), default=1)
        for name, labels in texts.items():
            if len(labels) != self.rows:
                raise InputError(f"there are {len(labels)} {name} for {self.rows} {schema.noun}")
        self.places = [f"index {row}" for row in range(self.rows)] if places is None else places
        self.lacks: list[str] = []
        super().__init__({k: np.broadcast_to(v, self.rows).copy() for k, v in numbers.items()})
        self.update(texts)

        for name in numbers:
            values, quantity = self[name], present[name]
            self.require(checks.finite(name, values))
            if quantity.holds == "count":
                self.require(_count(name, values))
            if quantity.rule is not None:
                self.require(quantity.rule(name, values))
            if (whole := quantity.part_of) and whole in self:
                self.require(Rule(name, values, ~(values > self[whole]), f"no more than {whole}"))

    def or_missing(self, name: str) -> RowFloats:
        """Return a column, which is all NaN if it was not given."""
        return self.get(name, np.full(self.rows, np.nan))

    def require(self, rule: Rule) -> None:
        """Raise for the first row whose value is known and breaks the rule."""
        values = np.asarray(rule.value)
        for row in np.flatnonzero(~np.asarray(rule.holds) & ~np.isnan(values))[:1]:
            raise checks.broken(rule.name, values[row], rule.expected, f" at {self.places[row]}")

    def without(self, *gaps: _Gap) -> Records:
        """Return the rows that have none of the gaps.

        Raises:
            Unfittable: If `lacks` has a reason, or if a gap is in every row that is left.
        """
        reasons = np.full(self.rows, "", object)
        for gap in gaps:
            if gap.rows[reasons == ""].all():
                self.lacks.append(gap.refusal)
            else:
                reasons[gap.rows & (reasons == "")] = gap.reason
        rows = np.flatnonzero(reasons == "")
        records = Records(
            {name: column[rows] for name, column in self.items()},
            rows,
            [self.places[row] for row in rows.tolist()],
            [(self.places[row], reason) for row, reason in enumerate(reasons) if reason],
        )
        if not self.lacks:
            return records
        if not self:  # There is nothing to show either.
            raise InputError(self.lacks[0])
        error = Unfittable(self.lacks[0])
        error.records = records
        raise error


def _numbers(name: str, values: object) -> Float[np.ndarray, "*rows"]:
    if isinstance(values, list | tuple):
        values = [np.nan if value is None else value for value in values]
    array = checks.known_floats(name, values)
    if array.ndim > 1 or not array.size:
        raise InputError(f"{name} must be a list of 1 or more numbers, but is {values!r}")
    return array


def _texts(name: str, values: object) -> RowTexts:
    if not isinstance(values, Iterable) or (name == "block" and isinstance(values, str)):
        raise InputError(f"{name} must be a list of words, but is {values!r}")
    return np.array(["" if pd.isna(value) else str(value) for value in values], object)


def _as_flags(values: object) -> object:
    """Return True and False as 1 and 0. Words are refused, as only a config says what they mean."""
    given: np.ma.MaskedArray = np.ma.asarray(values, object)
    flags = np.where(np.ma.getmaskarray(given), np.nan, given.data)
    if words := [*dict.fromkeys(flag for flag in flags.flat if isinstance(flag, str))]:
        raise InputError(
            f"treated must be 1 or True for a treated colony, and 0 or False for a control, but "
            f"has {', '.join(map(repr, words[:6]))}. For words in a file, give columns.treated"
        )
    return np.where(pd.isna(flags), np.nan, flags).astype(float)


def _in_groups(columns: _GivenColumns, is_measured: RowFlags, groups: int) -> Records:
    """Return the colonies of an experiment, in which any measurement is of use."""
    treated = columns["treated"]
    for flag, group in enumerate(("a control", "treated")[:groups]):
        if not np.any(is_measured & (treated == flag)):
            which = " that has z, typed males or output" * (flag in treated)
            columns.lacks.append(f"no colony{which} is {group}, so there is nothing to compare")
    return columns.without(
        _Gap(
            np.isnan(treated), "neither treated nor a control", f"no colony has a group, {NOTHING}"
        ),
        _Gap(~is_measured, "no z, typed males or output", f"nothing was measured, {NOTHING}"),
    )


def _read_z(columns: _GivenColumns) -> RowFloats:
    """Return each colony's z, which is added to the columns if it comes from counts."""
    if "z" in columns:
        if columns.keys() & set(WORKER_COUNTS[1:]):
            raise InputError("give either z or counts of sterile or laying workers, but not both")
    elif _complete_counts(columns, *WORKER_COUNTS):
        workers = columns["workers"]
        columns["z"] = columns["sterile_workers"] / np.where(workers > 0, workers, np.nan)
    elif "treated" not in columns:
        columns.lacks.append(f"colonies need z, or two of {', '.join(WORKER_COUNTS)}, or treated")
    return columns.or_missing("z")


def _complete_counts(columns: _GivenColumns, whole: str, part: str, rest: str) -> bool:
    """Fill in each of three counts from the other two, and return whether two were given."""
    given = [name for name in (whole, part, rest) if name in columns]
    if len(given) == 1:
        others = " or ".join(name for name in (whole, part, rest) if name not in given)
        columns.lacks.append(f"{given[0]} is of no use without {others}")
    if len(given) < 2:
        return False
    total, first, second = map(columns.or_missing, (whole, part, rest))
    columns.require(Rule(whole, total, ~(abs(first + second - total) > 0), f"{part} plus {rest}"))
    total = np.where(np.isnan(total), first + second, total)
    first = np.where(np.isnan(first), total - second, first)
    columns |= {whole: total, part: first, rest: total - first}
    return True
