"""Find the roles in a formula, and evaluate it on the rows that can be used."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column
from clusterrct.data._frames import id_names
from clusterrct.data._labels import Levels, notes_on_control
from clusterrct.data.files._value_labels import notes_on_dummy
from clusterrct.design._design import Design, Roles
from clusterrct.design._model import ADDITIVE, POOLED, Model
from clusterrct.design._sample import Randomized, Sample
from clusterrct.design._tallies import as_people
from clusterrct.errors import DesignError, _count, _first_few, refusal
from clusterrct.formula import _arm_checks, _count_checks, _group_checks, _roles, _time_checks
from clusterrct.formula._across_rows import across_rows
from clusterrct.formula._arms import combine_arms, read_arms, treatment_name
from clusterrct.formula._contrasts import in_order
from clusterrct.formula._layout import Layout
from clusterrct.formula._like_time import Table
from clusterrct.formula._parse import Formula, Value
from clusterrct.formula._rows import Request, UsableRows
from clusterrct.formula._taken import RolesTaken
from clusterrct.formula._terms import build_model
from clusterrct.formula._trials import learned_from_rows, read_trials, share_of_trials
from clusterrct.notes import Note
from clusterrct.numerics._linalg import known_means


class Builder:
    """Each `attempt` gives the sample, or drops more rows. Trials over time override its steps."""

    def __init__(self, frame: pd.DataFrame, formula: Formula, request: Request) -> None:
        self.data = UsableRows(frame, formula, request)
        self.formula, self.request = formula, request
        self.warnings: list[Note] = []
        self.remarks: list[Note] = []
        self.outcomes: list[str] = []  # others that share the right side
        self.declared = _roles.declared_treatment(request.treatment)
        self.as_dummies = bool(self.declared) and not isinstance(request.treatment, str)
        if self.as_dummies and request.control is not None:
            raise DesignError(
                "With a list as treatment=, the control is all 0. Leave control= out."
            )
        self.block_names, self.block_guessed = self._block_names(), False
        if self.block_names and not self.data.given["block"]:
            self.data.given["block"] = [self.data.variables[self.block_names[0]]]
        names: Sequence[str | None] = self.declared or [None]
        others = self._not_treatment()
        self.treatment = [_roles.find_treatment(formula, name, others) for name in names]
        self.treatment_names = [factor.name for factor in self.treatment]

    def _block_names(self) -> list[str]:
        """Name the variables that may stand for the block in the formula."""
        block = self.request.block
        if block is False:
            return []
        if block is None:
            return _roles.named_block(self.formula, self.declared)
        if names := id_names(self.data.frame, block):
            return names
        given = [_partition(column) for column in self.data.given["block"]]
        for name, column in self.data.variables.items():
            likely = _roles.is_block_name(name) or name == self.data.given["block"][0].name
            candidate = likely or column.values.dtype.kind != "f"
            if candidate and len(given) == 1 and np.array_equal(_partition(column), given[0]):
                self.data.given["block"] = [column]
                return [name]
            if likely:
                raise DesignError(
                    f"The formula's {name!r} and the values given as block= define different "
                    "groups. Put the blocks in one column, and use it in both places."
                )
        return []

    def _not_treatment(self) -> list[str]:
        return self.block_names

    def _table(self) -> Table:
        used = (self.formula.factors[self.formula.outcome], *self.treatment)
        taken = [name for factor in used for name in factor.variables]
        taken += [c.name for role, columns in self.data.given.items() for c in columns]
        return Table(self.data.frame, self.data.rows, frozenset([*taken, *self.outcomes]))

    def _unrecorded_arms(self, taken: RolesTaken) -> Note | None:
        data, treatment, outcome = (
            self.data,
            self.treatment[0],
            self.formula.factors[self.formula.outcome],
        )
        if data.rows is None or not treatment.plain or not data.given["cluster"]:
            return None
        measured = data.variables[outcome.variables[0]] if outcome.variables else None
        columns = data.variables[treatment.variables[0]], data.given["cluster"][-1], measured
        return _time_checks.unrecorded_arms(taken, *columns)

    def choose_rows(self) -> None:
        self.data.drop_unusable_rows()

    @property
    def fitted_formula(self) -> Formula:
        """The formula with any terms that the design adds."""
        return self.formula

    def _values(self) -> dict[str, Value] | None:
        """Evaluate the factors on the current rows, or drop more rows and return None."""
        return self.data.evaluate()

    def _clusters(self, rows: Array | None) -> Levels | None:
        return self.data.ids("cluster", rows)

    def _block_factors(self, values: Mapping[str, Value]) -> list[str]:
        return _roles.block_factors(self.formula, self.block_names, values)

    def _design(
        self, roles: Roles, clusters: Levels | None, arms: Levels, values: Mapping[str, Value]
    ) -> Design:
        blocks, factors = self.data.ids("block", self.data.rows), self._block_factors(values)
        if blocks is not None and len(factors) == 1:
            blocks = in_order(blocks, values[factors[0]].order, factors[0])
        try:
            return Design.from_rows(roles, clusters, arms, blocks, self._sizes(self.data.rows))
        except DesignError as error:
            if error._note.code == "treatment_varies" and clusters is not None:
                raise _time_checks.explained(error, self._table(), roles, clusters, arms) from None
            raise

    def _sizes(self, rows: Array | None) -> Array | None:
        return self.data.numbers("cluster_size", rows)

    def _keeps_blocks(self, model: Model, taken: RolesTaken) -> bool:
        # Beside the columns of other arms, a block without this arm still has arms to compare.
        asked = self.request.incomplete_blocks == "keep"
        return asked or (model.form == ADDITIVE and bool(taken.other_arms))

    def _finished(self, sample: Sample) -> Sample:
        return sample

    def attempt(self) -> tuple[Sample, Layout] | None:
        """Build the sample from the current rows, or drop more rows and return None."""
        data, request = self.data, self.request
        if (values := self._values()) is None:
            return None
        formula = self.fitted_formula
        outcome = outcome_of(values[formula.outcome])

        clusters = self._clusters(data.rows)
        notes = self._settle_block(values, clusters)
        arms, layout, treatment = self._arms(
            [values[f.name] for f in self.treatment], request.control
        )
        first = values[self.treatment[0].name]
        if request.control is None and first.contrast is None and not self.as_dummies:
            notes += notes_on_control(first.columns[0], arms.labels)
        for factor in self.treatment if self.as_dummies else ():
            column = values[factor.name].columns[0]
            notes += notes_on_dummy(column.name, column.value_labels or {})
        roles, factors = self._named_roles(treatment), self._block_factors(values)
        design = self._design(roles, clusters, arms, values)
        plain = {
            factor.variables[0]: values[factor.name]
            for factor in self.formula.right
            if factor.plain
            and factor not in self.treatment
            and factor.variables[0] not in self.block_names
        }
        taken = RolesTaken(design, roles, request, first, plain, data.given, data.rows)
        absorbs = _group_checks.cluster_effects(taken, self.formula, values)

        layout = replace(layout, block_factors=factors, block_guessed=self.block_guessed)
        try:
            model, layout, covariates = build_model(
                formula.terms, values, layout, arms.labels, self._row_blocks(design, factors), notes
            )
        except DesignError:
            if absorbs:  # it has the better way out
                raise DesignError(absorbs) from None
            raise
        keep = self._keeps_blocks(model, taken)
        incomplete = design.incomplete_blocks(model.form, roles.block, keep)
        on_time = _time_checks.warnings(taken, self._table(), incomplete is not None)
        if incomplete:
            data.drop(incomplete[0], None)
            self.warnings.append(incomplete[1])
            return None
        if model.form == POOLED and factors:
            raise DesignError(
                f"The block {layout.block!r} is in the formula only inside interactions. Add "
                f"'+ {layout.block}', or write '{layout.treatment}*{layout.block}'."
            )
        outcome, weights = self.per_exposure(outcome, data.rows)
        self.remarks, changed = across_rows(data, values)
        self.remarks += learned_from_rows(formula) if data.given["trials"] else []
        described = [*data.dropped, *self.remarks]
        warnings = [*self.warnings, *notes, *changed]
        warnings += [*_arm_checks.warnings(taken), *_group_checks.warnings(taken)]
        warnings += filter(None, [_arm_checks.lost_arms(taken, data, self.treatment[0]), absorbs])
        on_blocks = [_arm_checks.undeclared_arms(taken), _group_checks.strata(taken)]
        warnings += filter(None, [*on_time, self._unrecorded_arms(taken)])
        if (left := formula.factors[formula.outcome]).code == "_v0":
            warnings += order_notes(data.variables[left.variables[0]])
        sample = Sample(
            data.frame, data.rows, roles, model, design, outcome, covariates, weights,
            described, warnings, keeps_blocks=keep, block_warnings=list(filter(None, on_blocks)),
            spot_check=data.spot_check,
        )  # fmt: skip
        return self.with_everyone(self._finished(sample)), layout

    def with_everyone(self, sample: Sample) -> Sample:
        """Add the rows that were randomized, and the response weights that make up for them."""
        data, everyone = self.data, Randomized(partial(self._all_people, sample))
        if data.rows is not None:
            sample = replace(sample, randomized=everyone)
        if (response := data.numbers("response_weights", data.rows)) is not None:
            weights = response if sample.weights is None else sample.weights * response
            sample = replace(sample, weights=weights, stands_for=everyone)
        trials = read_trials(data, data.rows)
        if on_counts := _count_checks.warnings(sample, trials, self._table()):
            sample = replace(sample, warnings=[*sample.warnings, *on_counts])
        return as_people(sample, trials)

    def _all_people(self, sample: Sample) -> Sample:
        everyone = self._everyone(sample)
        trials = read_trials(self.data, everyone.rows)
        if trials is not None and (unknown := np.isnan(trials).sum()):
            text = "Attrition does not count {rows} without a number of trials."
            advice = "If their people were lost, give their number as trials=, without events."
            note = Note("unplaced_rows", text, advice, rows=_count(unknown, "row"))
            everyone = replace(everyone, warnings=[*everyone.warnings, note])
        return as_people(everyone, trials)

    def _row_blocks(self, design: Design, factors: list[str]) -> Levels | None:
        """Give each row its block, which a term that crosses it with a covariate needs."""
        named = {*self.treatment_names, *factors}
        crossed = any(set(t) & set(factors) and set(t) - named for t in self.fitted_formula.terms)
        if design.blocks is None or not crossed:
            return design.blocks
        return Levels(design.per_row(design.block), design.blocks.labels)

    def _named_roles(self, treatment: str) -> Roles:
        columns = self.data.given | {"person": self.data.person}
        names = {role: " + ".join(c.name for c in cs) or None for role, cs in columns.items()}
        return Roles(self.formula.outcome, treatment, **names)

    def _arms(self, values: list[Value], control: Hashable) -> tuple[Levels, Layout, str]:
        """Return the arms, a layout that holds only the treatment, and the treatment's name."""
        names = [str(factor.variables[0]) for factor in self.treatment]
        terms, center = [factor.name for factor in self.treatment], bool(self.request.center)
        if not self.as_dummies:
            arms, order, plain = read_arms(values[0], control)
            return arms, Layout([], terms[0], plain, order, [], center=center), names[0]
        columns = [replace(v.columns[0], name=name) for v, name in zip(values, names, strict=True)]
        arms, table = combine_arms(columns)
        dummies = dict(zip(terms, table.T.tolist(), strict=True))
        order, term = list(range(len(arms))), treatment_name(terms, table)
        layout = Layout([], term, False, order, [], center=center, dummies=dummies)
        return arms, layout, treatment_name(names, table)

    def per_exposure(self, outcome: Array, rows: Array | None) -> tuple[Array, Array | None]:
        """Return the outcome and the weights; with exposure, the rate and weights times it.

        With trials, the outcome is the share of them that had the event.
        """
        weights, exposure = (self.data.numbers(role, rows) for role in ("weights", "exposure"))
        if exposure is None:
            return share_of_trials(self.data, outcome, rows), weights
        if (outcome < 0).any():
            raise DesignError(
                f"With exposure=, the outcome {self.formula.outcome!r} is a count, but it is "
                f"negative in {_count((outcome < 0).sum(), 'row')}. Correct these values."
            )
        return outcome / exposure, exposure if weights is None else weights * exposure

    def _everyone(self, sample: Sample) -> Sample:
        """Gather all the rows that were randomized; see `Sample.everyone`."""
        data, labels = self.data, sample.design.arms.labels
        rows, factor = self._randomized(sample), self.formula.factors[self.formula.outcome]
        outcome, seen = np.full(len(rows), np.nan), data.defined(factor, rows)
        outcome[seen] = data.value(factor, rows[seen]).columns[0].floats("outcome")
        outcome, weights = self.per_exposure(outcome, rows)
        arms = self._arms([data.value(factor, rows) for factor in self.treatment], labels[0])[0]
        if absent := [label for label in arms.labels if label not in labels]:
            text = "The arm {arm} was randomized but has no rows in the fit."
            raise refusal("empty_arm", text, "Leave it out with subset=.", arm=_first_few(absent))
        changes: dict[str, Any] = {"rows": rows, "design": self._whole_design(sample, rows, arms)}
        changes |= {"frame": pd.DataFrame(), "outcome": outcome, "weights": weights}
        changes["roles"] = replace(sample.roles, response_weights=None)
        if unplaced := len(data.subset()) - len(data.randomized(self.treatment)):
            text = "Attrition does not count {rows} without an arm, cluster or block."
            advice = "If they were in the trial, fill these in, or it is understated."
            note = Note("unplaced_rows", text, advice, rows=_count(unplaced, "row"))
            changes["warnings"] = [note]
        return replace(sample.without_covariates(), **changes)

    def _randomized(self, sample: Sample) -> Array:
        return self.data.randomized(self.treatment)

    def _whole_design(self, sample: Sample, rows: Array, arms: Levels) -> Design:
        clusters, sizes = self._clusters(rows), self._sizes(rows)
        design = Design.from_rows(sample.roles, clusters, arms, self.data.ids("block", rows), None)
        if sizes is not None and clusters is not None:
            sizes = known_means(sizes, clusters.codes)
        return replace(design, sizes=sizes)

    def _settle_block(self, values: Mapping[str, Value], clusters: Levels | None) -> list[Note]:
        """Take the one factor crossed with treatment as the block, and warn of near misses."""
        if self.request.block is False:
            return []
        others = [f for f in self.formula.right if not set(f.variables) & set(self.block_names)]
        crossed = _roles.crossed_with(self.formula.terms, others, [f.name for f in self.treatment])
        factors, numbers = _roles.cluster_groups(crossed, values, clusters)
        numbers += [
            f
            for f in others
            if f.code == "_v0" and _roles.is_block_name(f.variables[0])
            if f not in (*numbers, *self.treatment) and not values[f.name].categorical
        ]
        notes = [
            Note(
                "block_as_number",
                "{name!r} holds whole numbers that look like block ids, but is used as a number "
                "with a slope.",
                'If it holds the blocks, pass block="{variable}".',
                name=f.name,
                variable=f.variables[0],
            )
            for f in numbers
            if not self.data.given["block"] or _roles.is_block_name(f.variables[0])
        ]
        if not self.data.given["block"] and len(factors) == 1:
            self.block_names, self.block_guessed = factors[0].variables, True
            self.data.given["block"] = [self.data.variables[self.block_names[0]]]
        elif not self.data.given["block"] and factors:
            note = Note(
                "possible_blocks",
                "{names} are all used as covariates.",
                "If the trial was randomized within one of them, name it with block=.",
                names=_first_few([f.name for f in factors]),
            )
            notes.append(note)
        elif not self.data.given["block"] and clusters is not None:
            for factor in crossed:
                notes += _roles.mistyped_blocks(factor, values[factor.name], clusters)
        return notes


def outcome_of(value: Value) -> Array:
    if len(value.columns) > 1:
        raise DesignError("The formula needs exactly one outcome left of '~'.")
    return value.columns[0].floats("outcome")


def order_notes(outcome: Column) -> list[Note]:
    """Say how an outcome with a declared order is scored, unless that goes without saying."""
    if outcome.is_graded:
        text = (
            "The grades of {name!r} are scored 0 to {last} in the order {grades}, so an average "
            "effect takes them as evenly spaced."
        )
    elif outcome.is_reordered:
        text = (
            "The grades of {name!r} have the order {grades}, but an average effect is on the "
            "numbers themselves."
        )
    else:
        return []
    advice = "win_probability() needs only their order. To choose the scores, make them numeric."
    labels = outcome.labels or []
    fields = {"name": outcome.name, "last": len(labels) - 1, "grades": _first_few(labels, 8)}
    return [Note("ordinal_outcome", text, advice, **fields)]


def _partition(column: Column) -> Array:
    """Code a column so that two that define the same groups compare equal."""
    return pd.factorize(column.values)[0]
