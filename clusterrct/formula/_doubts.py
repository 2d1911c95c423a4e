"""Notice where the data suggest another design than the one that the formula was read as."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.design._columns import Column
from clusterrct.design._design import Design, Roles
from clusterrct.design._labels import Levels, by_group, levels_of
from clusterrct.errors import DesignError, _first_few
from clusterrct.formula import _roles
from clusterrct.formula._parse import Factor, Value
from clusterrct.formula._rows import UsableRows
from clusterrct.notes import Note

_LIKE_TREATMENT = re.compile(
    r"(t|tr|trt|tx|arm|intervention)(_?\d+|_\w+)?|(\w*_)?(treat|assign)\w*", re.I
)
_LIKE_BLOCKS = re.compile(r"(?<![a-z])(block|blk|strat(?!eg)|pair|triplet)", re.I)
_LIKE_ROUNDS = re.compile(
    r"(\w*_)?(post|after|endline|follow_?up|pre|baseline|round|wave|period)", re.I
)
_BY_CHANCE = 0.01
_MOST_CODED_ARMS = 8  # 0, 1, 2, ... up to here are taken for codes of arms without a word


class Reading:
    """A formula with its roles settled, and the checks on them. None changes the roles."""

    def __init__(
        self,
        data: UsableRows,
        values: Mapping[str, Value],
        treatment: list[Factor],
        block: list[str],
        design: Design,
        roles: Roles,
    ) -> None:
        self.data, self.values, self.design, self.roles = data, values, design, roles
        self.treatment, self.request = values[treatment[0].name], data.request
        # The covariates that are one variable, with or without C().
        self.plain = {
            factor.variables[0]: values[factor.name]
            for factor in data.formula.right
            if factor.plain and factor not in treatment and factor.variables[0] not in block
        }
        # A few rows are most often enough to clear a covariate, which keeps the checks cheap.
        self.some = slice(None, None, 1 + len(self.treatment.columns[0].values) // 100)
        units = self.some if design.clusters is None else design.clusters.codes[self.some]
        self.some_arms = design.arms.codes[units]

    def warnings(self) -> list[Note]:
        found = [self._undeclared_arms() or self._another_treatment(), self._amount()]
        found += [*map(self._product, self.plain), self._named_strata(), self._coarser_cluster()]
        return [note for note in found if note is not None]

    def doubts(self) -> list[Note]:
        """Return the warnings for the steps that randomize again, or compare within blocks."""
        found = [self._undeclared_arms(), self._named_strata() or self._possible_strata()]
        return [note for note in found if note is not None]

    def _by_cluster(self, value: Value) -> Array | None:
        """Return a variable's value in each cluster, or None if it varies within one."""
        values, clusters = value.columns[0].values, self.design.clusters
        if clusters is None:
            return values
        for rows in (self.some, slice(None)):
            chosen, varies = by_group(values[rows], replace(clusters, codes=clusters.codes[rows]))
            if varies.any():
                return None
        return chosen

    def _zero_in(self, value: Value, arm: int) -> bool:
        """Tell whether a number is zero throughout an arm."""
        column = value.columns[0]
        if column.labels is not None or column.values[self.some][self.some_arms == arm].any():
            return False
        return not column.values[self.design.per_row(self.design.arms.codes == arm)].any()

    @cached_property
    def other_arms(self) -> list[str]:
        """The 0/1 covariates that mark clusters of the control arm only, and hardly by chance."""
        if len(self.design.arms) > 2:
            return []
        found, (controls, treated) = [], np.bincount(self.design.arms.codes)
        for name, value in self.plain.items():
            marks = self._by_cluster(value) if self._zero_in(value, 1) else None
            if marks is None or not np.isin(marks, (0, 1)).all() or not 1 < marks.sum() < controls:
                continue
            drawn = np.arange(marks.sum())
            chance = np.prod((controls - drawn) / (controls + treated - drawn))
            if chance < _BY_CHANCE or marks.sum() >= 0.75 * treated:
                found.append(name)
        return found

    def _undeclared_arms(self) -> Note | None:
        if not self.other_arms or self.request.treatment is not None:
            return None
        return Note(
            "undeclared_arms",
            "{others} and {treatment!r} are never 1 together, as if they marked different arms. "
            "Only {treatment!r} is taken as the treatment, so the others count as controls.",
            "If they are arms, pass treatment={every}; if not, treatment={treatment!r}.",
            others=_first_few(self.other_arms),
            treatment=self.roles.treatment,
            every=[self.roles.treatment, *self.other_arms],
        )

    def _another_treatment(self) -> Note | None:
        for name, value in self.plain.items() if self.request.treatment is None else ():
            marks = self._by_cluster(value) if _LIKE_TREATMENT.fullmatch(str(name)) else None
            if marks is not None and (value.categorical or np.isin(marks, range(10)).all()):
                return Note(
                    "treatment_in_doubt",
                    "{treatment!r} is taken as the treatment because it stands first, and "
                    "{other!r} as a covariate.",
                    "Say what was randomized: treatment={other!r}, treatment={treatment!r} or a "
                    "list of both.",
                    treatment=self.roles.treatment,
                    other=name,
                )
        return None

    def _amount(self) -> Note | None:
        labels = self.design.arms.labels
        if len(labels) == 2 or self.treatment.categorical or isinstance(labels[0], str):
            return None
        codes = sorted(labels) == list(range(len(labels))) and len(labels) <= _MOST_CODED_ARMS
        if codes or self.request.control is not None:
            return None
        return Note(
            "amount_as_arms",
            "The numbers in {treatment!r} are taken as {count} arms, not as an amount.",
            "If they are arms, write C({treatment}). To compare any amount with none, write "
            "I({treatment} > 0).",
            treatment=self.roles.treatment,
            count=len(labels),
        )

    def _product(self, name: str) -> Note | None:
        """Notice a covariate that was made by multiplying with the treatment."""
        value = self.plain[name]
        if not self._zero_in(value, 0):
            return None
        values, design = value.columns[0].values, self.design
        arm, units = (
            design.per_row(design.arms.codes),
            design.per_row(np.arange(len(design.arms.codes))),
        )
        inside, count = np.isin(arm, arm[values != 0]), len(np.unique(units[values != 0]))
        if not by_group(values, Levels(arm, design.arms.labels))[1].any():
            return None  # it repeats the treatment, and is dropped for that
        partners = [
            other
            for other, found in self.plain.items()
            if other != name and np.array_equal(found.columns[0].values[inside], values[inside])
        ]
        if count < 2 or (not partners and np.mean(design.arms.codes > 0) ** count > _BY_CHANCE):
            return None
        return Note(
            "product_by_hand",
            "{name!r} is 0 throughout the control arm, like a product with the treatment. The "
            "treatment's coefficient is then not the average effect, and {name!r} stays fixed "
            "when the trial is randomized again.",
            "Write '{treatment}*{partner}' in its place; center=False gives the same coefficients.",
            name=name,
            treatment=self.roles.treatment,
            partner=(partners or ["x"])[0],
        )

    def rounds(self, crossed: list[str]) -> list[Note]:
        """Notice survey rounds among the factors that the treatment is crossed with."""
        found = []
        for name, value in self.plain.items():
            if not _LIKE_ROUNDS.fullmatch(str(name)) or not any(
                value is self.values.get(c) for c in crossed
            ):
                continue
            if value.categorical or np.isin(value.columns[0].values, range(20)).all():
                found.append(
                    Note(
                        "average_over_rounds",
                        "The average effect is taken over every value of {name!r}, so it includes "
                        "any baseline rows, from before the treatment.",
                        "For one round use effect_at({name}=...). The interaction is the "
                        "difference in differences.",
                        name=name,
                    )
                )
        return found

    def across_rows(self) -> tuple[list[Note], list[Note]]:
        """Notice expressions that the dropped rows would have changed: (notes, warnings)."""
        notes: list[Note] = []
        warnings: list[Note] = []
        for name, factor in self.data.formula.factors.items() if self.data.rows is not None else ():
            if factor.plain or not factor.variables:
                continue
            theirs = self.data.before_dropping(factor)
            if theirs is None or any(column.missing is not None for column in theirs.columns):
                continue
            ours = self.values[name].columns[0]
            if not _same(ours, theirs.columns[0]):
                # Another centre, scale or set of knots is as good; another row's value is not.
                harmless = bool(factor.memory) or _rescaled(ours, theirs.columns[0])
                (notes if harmless else warnings).append(
                    Note(
                        "across_rows",
                        "{name!r} is worked out among the rows used, where statsmodels would "
                        "include the rows that were dropped.",
                        "For its figures, make the column before the fit.",
                        name=name,
                    )
                )
        return notes, warnings

    @cached_property
    def _cluster_level(self) -> dict[str, Array]:
        """The covariates that could hold blocks, if the user has not said what the blocks are."""
        if self.design.blocks is not None or self.request.block is False:
            return {}
        found = {
            name: self._by_cluster(value)
            for name, value in self.plain.items()
            if value.categorical
            or (_LIKE_BLOCKS.search(str(name)) and not _roles.is_block_name(name))
        }
        return {name: x for name, x in found.items() if x is not None and (x % 1 == 0).all()}

    def _named_strata(self) -> Note | None:
        return _strata([name for name in self._cluster_level if _LIKE_BLOCKS.search(str(name))])

    def _possible_strata(self) -> Note | None:
        found, arms = [], self.design.arms
        for name, values in self._cluster_level.items():
            codes, labels = pd.factorize(values)
            counts = Design(None, arms, Levels(codes, list(labels)), None).counts()
            expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
            mixed = np.mean((counts > 0).sum(axis=1)[codes] > 1) > 0.5
            # A variable with two levels, such as sex, is common; it must also be balanced.
            if mixed and (
                len(labels) > 2 or (len(labels) == 2 and abs(counts - expected).max() < 1)
            ):
                found.append(name)
        return _strata(found)

    def _coarser_cluster(self) -> Note | None:
        """Notice a list of ids in which one column alone holds whole arms."""
        columns, design = self.data.given["cluster"], self.design
        for column in columns if len(columns) > 1 else ():
            groups = levels_of(column.take(self.data.rows))
            coarser = 2 * len(design.arms) <= len(groups) < len(design.arms.codes)
            if coarser and not by_group(design.per_row(design.arms.codes), groups)[1].any():
                return Note(
                    "coarser_cluster",
                    "Each combination of {cluster!r} is taken as randomized on its own, but the "
                    "treatment is the same throughout each {name!r}.",
                    "A list is not two-way clustering. If those were randomized, pass "
                    "cluster={name!r}; if not, put the combinations in one column.",
                    cluster=self.roles.cluster,
                    name=column.name,
                )
        return None

    def refuse_cluster_effects(self) -> None:
        """Explain a refused formula better if it has an effect for each cluster."""
        clusters = self.design.clusters
        for name, value in self.plain.items() if clusters is not None else ():
            values = self._by_cluster(value) if value.categorical else None
            if values is not None and len(np.unique(values)) == len(values):
                treatment = self.roles.treatment
                raise DesignError(
                    f"An effect for each cluster ({name!r}) absorbs the treatment. With survey "
                    f"rounds, write 'y ~ {treatment}*post' without it and read {treatment}:post: "
                    "that is the same difference in differences when each cluster has the same "
                    "share of its rows in each round."
                )


def _same(one: Column, other: Column) -> bool:
    if one.labels is None and other.labels is None:
        return np.allclose(one.values, other.values, rtol=1e-12, atol=0)
    return np.array_equal(pd.factorize(one.values)[0], pd.factorize(other.values)[0])


def _rescaled(one: Column, other: Column) -> bool:
    if one.labels is not None or other.labels is not None:
        return False
    with np.errstate(all="ignore"):
        return bool(np.corrcoef(one.values, other.values)[0, 1] > 1 - 1e-12)


def _strata(names: list[str]) -> Note | None:
    if not names:
        return None
    return Note(
        "possible_blocks",
        "{names} may hold the strata or pairs, but the trial is taken as randomized without any.",
        "If it was randomized within them, pass block={first!r}; if not, block=False.",
        names=_first_few(names),
        first=names[0],
    )
