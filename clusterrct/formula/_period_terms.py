"""What a formula says of the periods, and the terms that period= adds to it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from clusterrct.design._schedule import Schedule
from clusterrct.errors import DesignError, _first_few
from clusterrct.formula._parse import Factor, Formula

Term = tuple[str, ...]


class PeriodTerms:
    """``y ~ T`` stands for ``y ~ T*period``, and ``T + period`` asks for a ``common`` effect.

    So does a factor that is ``absorbed``, which comes first in that list.
    """

    def __init__(
        self, typed: Formula, treatment: list[str], period: str, absorbed: list[Factor]
    ) -> None:
        self.typed, self.treatment, self.absorbed = typed, set(treatment), absorbed
        holders = [f for f in typed.right if f.plain and f.variables == [period]]
        if len(holders) > 1:
            names = _first_few([factor.name for factor in holders])
            raise DesignError(f"Write the period {period!r} in one way, not {names}.")
        self.period = holders[0] if holders else _variable(period)
        with_period = [set(term) for term in typed.terms if self.period.name in term]
        self.crossed = any(term & self.treatment for term in with_period)
        self.common = bool(absorbed) or ({self.period.name} in with_period and not self.crossed)

    def check_absorbed(self, schedule: Schedule, baseline_as: str) -> None:
        name, treated = self.absorbed[0].name, schedule.treated
        if baseline_as == "change":
            raise DesignError(
                f"The effects of {name!r} already take out the baseline. Leave out that factor, "
                "or baseline_as=."
            )
        if self.crossed and treated.sum() > 1:
            raise DesignError(
                f"With the effects of {name!r} absorbed, there is one effect for all periods: "
                f"write '+ {self.period.name}'. For each period's difference in differences, leave "
                'that factor out, pass baseline_as="change", and see period_effects().'
            )

    def absorbed_groups(self, blocks: list[str]) -> list[str]:
        """Name the factors whose levels are a `Panel`'s blocks."""
        if self.absorbed:
            return [self.absorbed[0].name]
        return [self.period.name] if self.common else [*blocks, self.period.name]

    def formula(
        self, changing: bool, n_periods: int, blocks: list[str], baseline: list[str]
    ) -> Formula:
        """Return the formula to fit, with the covariates that hold the ``baseline``."""
        terms, period = self.typed.terms, self.period.name
        if self.absorbed:
            redundant = {factor.name for factor in self.absorbed[1:]} | set(blocks)
            terms = [t for t in terms if not (len(t) == 1 and t[0] in redundant)]
            terms = [_without(t, period) if set(t) & self.treatment else t for t in terms]
            terms = [*terms, (period,)]
        elif n_periods == 1 and not changing:
            terms = [_without(term, period) for term in terms]
        elif not self.common and (not self.crossed or (changing and blocks)):
            by = (*blocks, period) if changing else (period,)
            arms = [_without(_without(t, period), *blocks) for t in terms]
            arms = [term for term in arms if term and set(term) <= self.treatment]
            terms = [*terms, by, *((*term, *by) for term in arms)]
        terms = _distinct([*terms, *((name,) for name in baseline)])
        added = {name: _variable(name) for term in terms for name in term}
        return replace(
            self.typed, terms=terms, factors=self.typed.factors | added | self.typed.factors
        )


def _variable(name: str) -> Factor:
    return Factor(name, "_v0", [name], {})


def _without(term: Term, *names: str) -> Term:
    return tuple(name for name in term if name not in names)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return list(found.values())
