"""The cases of a backtest: the policies in a table whose outcomes can be hidden and predicted."""

from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from sdsim.activity import activity
from sdsim.applied.sources import SourceOptions
from sdsim.arrays import Bools, Floats
from sdsim.data.all_regions import AllRegions
from sdsim.data.layout import Name, Names
from sdsim.data.names import key, listed
from sdsim.data.sample import Rows
from sdsim.errors import InputError, suggest

_MOST_LISTED = 30
_RULES = ("changes", "highest", "lowest")


class Plan(SourceOptions):
    """What a backtest is asked to do."""

    kind = "backtest"

    hide: str = "changes"
    """What to predict: "changes" beyond a region's earlier policies, its "highest" or "lowest"
    policy, or its rows that meet a condition, such as "arm == 2"."""
    strata: Name | None = None
    """In an experiment, a column such as the school, within which people were randomised."""
    targets: Names = ()
    """The regions whose cases to use. By default all."""
    periods: Names = ()
    """The periods whose cases to use. By default all."""
    new_policies: Annotated[tuple[float, ...], BeforeValidator(listed)] = ()
    """The policies whose cases to use. By default all."""
    min_rows: int = Field(default=30, ge=2)
    """The fewest rows that a case may have."""
    sources: Names = ("auto",)
    """The source regions, or "auto" to choose them for each case. No region is its own source."""
    predict: Name | None = None
    """A region for which to make a new prediction, with an interval widened by the errors."""
    new_policy: float | None = None
    """The policy of that prediction."""
    checks: bool = True
    """Whether to check each fit's assumptions. That can take several times as long as the fits."""

    @property
    def condition(self) -> str | None:
        return None if self.hide in _RULES else self.hide

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.predict is None) != (self.new_policy is None):
            raise ValueError("a new prediction needs both `predict` and `new_policy`.")
        if self.periods and self.hide != "changes":
            raise ValueError(
                "with `hide` set to highest, lowest or a condition, the rows are hidden in all "
                "periods. Use `where`, not `periods`."
            )
        if self.strata is not None and self.hide == "changes":
            raise ValueError(
                "`strata` is for experiments. Set `hide` to highest, lowest or a condition."
            )
        if not self.sources:
            raise ValueError("sources is empty. Name at least one, or auto.")
        return self


class Case(NamedTuple):
    region: int
    period: int | None
    """None if the policy is hidden in every period."""
    new_policy: float

    def split(self, rows: Rows, meets: Bools | None) -> "Split":
        """Of the case's own region, given which of its rows meet the condition, if there is one."""
        hidden = rows.policy == self.new_policy
        if self.period is not None:
            known = rows.period < self.period
            current = commonest(rows.policy[rows.period == rows.period[known].max()])
            return Split(known, hidden & (rows.period == self.period), current)
        meets = hidden if meets is None else meets
        policies = rows.policy[~meets]
        nearest = policies[np.abs(policies - self.new_policy).argmin()]
        return Split(~meets, hidden & meets, float(nearest))

    def split_in(self, table: AllRegions) -> "Split":
        meets = None if table.meets is None else table.meets[self.region]
        return self.split(table.regions[self.region], meets)


class Split(NamedTuple):
    known: Bools
    """The rows that a fit may use."""
    hidden: Bools
    """The rows whose mean outcome is predicted."""
    current_policy: float
    """The usual policy of the last period known, or the nearest to the hidden one."""


def commonest(policies: Floats) -> float:
    values, counts = np.unique(policies, return_counts=True)
    return float(values[counts.argmax()])


def positions(names: Sequence[str], known: Sequence[str], what: str) -> list[int]:
    places = {key(name): place for place, name in enumerate(known)}
    for name in names:
        if key(name) not in places:
            raise InputError(f"The table has no {what} {name!r}. {suggest(name, known)}")
    return list(dict.fromkeys(places[key(name)] for name in names))


@activity("Finding the cases")
def find_cases(table: AllRegions, plan: Plan) -> list[Case]:
    names = [rows.region for rows in table.regions]
    targets = positions(plan.targets, names, "region") or range(len(names))
    periods = positions(plan.periods, table.periods, "period")
    found = [case for region in targets for case in _cases_of(region, table, plan.hide)]
    if not found:
        raise InputError(_why_none([table.regions[region] for region in targets], plan))
    wanted = [
        case
        for case in found
        if (not periods or case.period in periods)
        and (
            not plan.new_policies
            or np.isclose(case.new_policy, plan.new_policies, rtol=1e-5, atol=0).any()
        )
    ]
    if not wanted:
        policies = sorted({case.new_policy for case in found})[:_MOST_LISTED]
        raise InputError(
            f"None of the {len(found)} cases has those `periods` and `new_policies`. Their "
            f"policies are {', '.join(f'{at:g}' for at in policies)}."
        )
    sizes = [int(case.split_in(table).hidden.sum()) for case in wanted]
    if max(sizes) < plan.min_rows:
        raise InputError(
            f"The largest case has {max(sizes)} rows, and `min_rows` is {plan.min_rows}. Lower it, "
            "or use longer periods."
        )
    if small := sum(size < plan.min_rows for size in sizes):
        table.tally.notes.append(f"Cases left out for having under {plan.min_rows} rows: {small}.")
    return [case for case, size in zip(wanted, sizes, strict=True) if size >= plan.min_rows]


def _cases_of(region: int, table: AllRegions, hide: str) -> Iterator[Case]:
    rows = table.regions[region]
    if hide == "changes":
        yield from _changes(region, rows)
    elif table.meets is not None:
        if not (meets := table.meets[region]).all():
            yield from (Case(region, None, at) for at in np.unique(rows.policy[meets]).tolist())
    elif np.ptp(rows.policy) > 0:
        extreme = rows.policy.max() if hide == "highest" else rows.policy.min()
        yield Case(region, None, float(extreme))


def _changes(region: int, rows: Rows) -> Iterator[Case]:
    """If a period has several policies beyond the past, the case is the commonest of them."""
    low, high = np.inf, -np.inf
    periods, starts = np.unique(rows.period, return_index=True)
    for period, policies in zip(periods.tolist(), np.split(rows.policy, starts[1:]), strict=True):
        beyond = policies[(policies < low) | (policies > high)]
        if low <= high and len(beyond):
            yield Case(region, period, commonest(beyond))
        low, high = min(low, policies.min()), max(high, policies.max())


def _why_none(regions: list[Rows], plan: Plan) -> str:
    whose = "these targets'" if plan.targets else "the regions'"
    if plan.condition is not None:
        return (
            f"There is nothing to predict: no {'target' if plan.targets else 'region'} has both "
            f"rows with {plan.condition} and other rows to fit. Change `hide`."
        )
    if all(np.ptp(rows.policy) == 0 for rows in regions):
        return (
            f"There is no change of policy to predict: none of {whose} policies varies. A backtest "
            "needs a region that was seen under two policies."
        )
    return (
        f"There is no change of policy to predict: none of {whose} policies goes beyond the "
        "values of that region's earlier periods. Check `period`. If the policies are the arms "
        "of an experiment, set `hide` to highest."
    )
