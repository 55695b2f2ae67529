"""Tells running totals from new counts, by the column's name and by how often the values fall."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxepi.arrays import Floats, previous_day
from jaxepi.errors import InputError
from jaxepi.tables.cells.vocabulary import streams_mentioned

# Shares of the steps from a positive value that go down: totals only by correction, new counts about half.
_RARELY, _OFTEN = 0.06, 0.25
_ENOUGH_STEPS = 12  # Level new counts rise so often in a row less than once in 4,000.
# Falls. A true total has a few corrections; to ask costs little, and to overrule needs more.
_ENOUGH_TO_DOUBT_A_NAME, _ENOUGH_TO_OVERRULE_A_NAME = 4, 10
# New counts vary by a tenth at the least, besides counting. The logistic curve stands in for the normal one.
# Where four falls are due, none comes once in 50.
_NOISE, _LOGIT_A_SD, _ENOUGH_DUE = 0.1, 1.7, 4.0
_FEWEST_STEPS = 4  # Fewer suit no method, whatever they are.


class Evidence(NamedTuple):
    """`small_falls` says that no value fell by half or more, as new counts soon do.

    `slumps` counts the values under a third of an earlier one, which noise in a total does not explain.
    """

    column: str
    hint: str | None
    steps: int
    falls: int
    small_falls: bool
    slumps: int
    due_falls: float  # How many there would be if these were new counts, with their noise.
    is_level: bool  # Many values are below the mean of the earlier ones, which a total leaves behind.
    is_slow: bool  # Weekly or slower, which is how seasons that rise for months are reported.

    @classmethod
    def of(cls, column: str, hint: str | None, values: Floats, is_slow: bool) -> "Evidence":
        previous = previous_day(~np.isnan(values), before=True)
        before = np.take_along_axis(values, previous, axis=1)
        steps = (previous >= 0) & (before > 0) & ~np.isnan(values)
        falls = steps & (values < before)
        small_falls = bool((2 * values[falls] > before[falls]).all())
        slumps = 3 * values < np.fmax.accumulate(values, axis=1)
        is_low = values * np.cumsum(~np.isnan(values), axis=1) < np.nancumsum(values, axis=1)
        is_level, due = bool((steps & is_low).sum() > _OFTEN * steps.sum()), 0.0
        if hint is None:
            rise, level = (values - before)[steps].clip(0), before[steps]
            surprise = rise / np.sqrt(2 * level * (1 + _NOISE**2 * level))  # In SDs of a step.
            due = float(np.sum(1 / (1 + np.exp(np.minimum(_LOGIT_A_SD * surprise, 50)))))
        return cls(
            column,
            hint,
            int(steps.sum()),
            int(falls.sum()),
            small_falls,
            int(slumps.sum()),
            due,
            is_level,
            is_slow,
        )

    def could_be_a_rise(self) -> bool:
        """Whether values that seldom fall could be new counts, in an epidemic that grows too fast for noise
        to show.
        """
        is_vague = self.is_slow or not streams_mentioned(self.column)
        lacks_falls = self.due_falls >= _ENOUGH_DUE and self.falls <= self.due_falls / 5
        return self.hint is None and is_vague and self.steps >= _FEWEST_STEPS and not lacks_falls

    def kind(self) -> str | None:
        often = self.falls >= _OFTEN * self.steps
        if self.hint == "new":
            return "new"
        if self.hint is not None:
            few = self.falls < (2 if 2 * self.falls > self.steps else _ENOUGH_TO_DOUBT_A_NAME)
            if few or self.falls < 2 * _RARELY * self.steps:
                return "total"
            plainly_new = (
                often and self.falls >= _ENOUGH_TO_OVERRULE_A_NAME and self.slumps > _RARELY * self.steps
            )
            overruled = plainly_new and self.hint != "cumulative"
            return "new" if overruled else None
        if self.could_be_a_rise():
            return "new" if self.falls >= max(3, min(self.due_falls / 2, _OFTEN * self.steps)) else None
        if self.falls <= _RARELY * self.steps or (self.falls == 1 and self.small_falls and self.steps >= 6):
            return "total"
        return "new" if often and self.falls >= 3 else None

    def is_firm(self) -> bool:
        return self.kind() is not None and (self.kind() == "new" or self.steps >= _ENOUGH_STEPS)


def decide_kinds(evidence: Mapping[str, Evidence]) -> dict[str, str]:
    """`total` or `new` for each stream. One with little to go on, such as a few deaths, follows its like."""
    kinds = {}
    for stream, own in evidence.items():
        alike = [other for other in evidence.values() if other.hint == own.hint or own.hint is None]
        firm = [other for other in alike if other.is_firm()]
        followed = firm[0].kind() if firm and not own.is_firm() else None
        # Counts that often fall are not totals just because their neighbour is.
        if followed == "total" and own.hint is None and own.falls > max(2, _OFTEN * own.steps):
            followed = None
        # Nor are counts that keep rising new just because a column with another kind of name is.
        rising = followed == "new" and firm[0].hint != own.hint and own.steps > 3 and not own.falls
        kind = None if rising else followed or own.kind()
        if kind is None:
            advice = (
                "--counts new if each is one period's, or else --counts total"
                if own.could_be_a_rise() or own.is_level
                else "--counts total or --counts new"
            )
            raise InputError(
                f"Cannot tell whether the {stream} ({own.column}) are running totals or new counts: they "
                f"fall in {own.falls:,} of {own.steps:,} steps. Say {advice}."
            )
        kinds[stream] = kind
    # Plain `cases` and `deaths` are of one kind. Early in an epidemic, new cases can rise without a fall.
    plain = {
        s: kinds[s] for s, own in evidence.items() if own.hint is None and s in streams_mentioned(own.column)
    }
    if len(set(plain.values())) > 1:
        looks = ", ".join(
            f"{s} like {'new counts' if kind == 'new' else 'running totals'}" for s, kind in plain.items()
        )
        raise InputError(
            f"The values disagree on what they are: {looks}. Say --counts total or --counts new, or if they "
            "do differ, start the columns' names with new_ and total_."
        )
    return kinds
