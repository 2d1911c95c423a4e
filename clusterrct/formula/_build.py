"""From a formula, a table and the caller's arguments to a Sample."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column
from clusterrct.data._frames import as_frame, has_column, id_names
from clusterrct.data._labels import Levels, notes_on_control
from clusterrct.data.files._value_labels import notes_on_dummy
from clusterrct.design._design import Design, Roles
from clusterrct.design._model import ADDITIVE, POOLED
from clusterrct.design._sample import Randomized, Sample
from clusterrct.errors import DesignError, _check_choice, _count, _first_few, refusal
from clusterrct.formula import _arm_checks, _group_checks, _roles
from clusterrct.formula._across_rows import across_rows
from clusterrct.formula._arms import combine_arms, read_arms, treatment_name
from clusterrct.formula._contrasts import in_order
from clusterrct.formula._freeze import frozen_namespace
from clusterrct.formula._layout import Layout, crossed_factors
from clusterrct.formula._parse import Formula, Value, parse
from clusterrct.formula._rows import Request, UsableRows
from clusterrct.formula._taken import RolesTaken
from clusterrct.formula._terms import build_model
from clusterrct.notes import Note
from clusterrct.numerics._linalg import known_means


def build_sample(
    text: str, data: object, namespace: Mapping[str, Any], request: Request
) -> tuple[Sample, Layout, Formula]:
    """Clean the data, find the roles and evaluate the formula on the rows that can be used."""
    _check_choice("missing=", request.missing, ("drop", "raise"))
    _check_choice("incomplete_blocks=", request.incomplete_blocks, ("drop", "keep"))
    _check_choice("center=", request.center, (True, False, np.True_, np.False_))
    frame = as_frame(data)
    if not len(frame):
        raise DesignError("The data have no rows.")
    formula = parse(text, frame, namespace)
    for name, series in formula.series.items():
        if not has_column(frame, name):  # a variable of the caller's, which later steps need
            frame[name] = series
    builder = _Builder(frame, formula, request)
    builder.data.drop_unusable_rows()
    # Whenever rows go, the formula is evaluated anew: center(x) and splines depend on them.
    while (result := builder.attempt()) is None:
        pass
    # Only now, so that the fit itself draws from the caller's generator and not from a copy.
    for factor in formula.factors.values():
        if factor.namespace:
            factor.namespace = frozen_namespace(factor.namespace, factor.code)
    return *result, formula


class _Builder:
    def __init__(self, frame: pd.DataFrame, formula: Formula, request: Request) -> None:
        self.data = UsableRows(frame, formula, request)
        self.formula, self.request = formula, request
        self.warnings: list[Note] = []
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
        self.treatment = [_roles.find_treatment(formula, name, self.block_names) for name in names]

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

    def attempt(self) -> tuple[Sample, Layout] | None:
        """Build the sample from the current rows, or drop more rows and return None."""
        data, formula, request = self.data, self.formula, self.request
        if (values := data.evaluate()) is None:
            return None
        if len(values[formula.outcome].columns) > 1:
            raise DesignError("The formula needs exactly one outcome left of '~'.")
        outcome = values[formula.outcome].columns[0].floats("outcome")

        clusters = data.ids("cluster", data.rows)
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
        names = {role: " + ".join(c.name for c in cs) or None for role, cs in data.given.items()}
        roles = Roles(formula.outcome, treatment, **names)
        factors = _roles.block_factors(formula, self.block_names, values)
        blocks = data.ids("block", data.rows)
        if blocks is not None and len(factors) == 1:
            blocks = in_order(blocks, values[factors[0]].order, factors[0])
        design = Design.from_rows(
            roles, clusters, arms, blocks, data.numbers("cluster_size", data.rows)
        )
        plain = {
            factor.variables[0]: values[factor.name]
            for factor in formula.right
            if factor.plain
            and factor not in self.treatment
            and factor.variables[0] not in self.block_names
        }
        taken = RolesTaken(design, roles, request, first, plain, data.given, data.rows)
        absorbs = _group_checks.cluster_effects(taken, formula, values)

        layout = replace(layout, block_factors=factors, block_guessed=self.block_guessed)
        try:
            model, layout, covariates = build_model(
                formula.terms, values, layout, arms.labels, blocks, notes
            )
        except DesignError:
            if absorbs:  # it has the better way out
                raise DesignError(absorbs) from None
            raise
        # Beside the columns of other arms, a block without this arm still has arms to compare.
        keep = request.incomplete_blocks == "keep" or (
            model.form == ADDITIVE and bool(taken.other_arms)
        )
        if incomplete := design.incomplete_blocks(model.form, roles.block, keep):
            data.drop(incomplete[0], None)
            self.warnings.append(incomplete[1])
            return None
        if model.form == POOLED and factors:
            raise DesignError(
                f"The block {layout.block!r} is in the formula only inside interactions. Add "
                f"'+ {layout.block}', or write '{layout.treatment}*{layout.block}'."
            )
        outcome, weights = self._per_exposure(outcome, data.rows)
        remarks, changed = across_rows(data, values)
        described = [*data.dropped, *remarks]
        warnings = [*self.warnings, *notes, *changed]
        warnings += [*_arm_checks.warnings(taken), *_group_checks.warnings(taken)]
        warnings += filter(None, [_arm_checks.lost_arms(taken, data, self.treatment[0]), absorbs])
        on_blocks = [_arm_checks.undeclared_arms(taken), _group_checks.strata(taken)]
        if model.crossed:
            # With center=False no coefficient is that average, so the remark only describes.
            rounds = _arm_checks.rounds(
                taken, [values[c] for c in crossed_factors(layout, model) if c in values]
            )
            (warnings if layout.center else described).extend(rounds)
        sample = Sample(
            data.frame, data.rows, roles, model, design, outcome, covariates, weights,
            described, warnings, keeps_blocks=keep, block_warnings=list(filter(None, on_blocks)),
            spot_check=data.spot_check,
        )  # fmt: skip
        everyone = Randomized(partial(self._everyone, sample))
        if data.rows is not None:
            sample = replace(sample, randomized=everyone)
        if (response := data.numbers("response_weights", data.rows)) is not None:
            weights = response if weights is None else weights * response
            sample = replace(sample, weights=weights, stands_for=everyone)
        return sample, layout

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

    def _per_exposure(self, outcome: Array, rows: Array | None) -> tuple[Array, Array | None]:
        """Return the outcome and the weights; with exposure, the rate and weights times it."""
        weights, exposure = (self.data.numbers(role, rows) for role in ("weights", "exposure"))
        if exposure is None:
            return outcome, weights
        if (outcome < 0).any():
            raise DesignError(
                f"With exposure=, the outcome {self.formula.outcome!r} is a count, but it is "
                f"negative in {_count((outcome < 0).sum(), 'row')}. Correct these values."
            )
        return outcome / exposure, exposure if weights is None else weights * exposure

    def _everyone(self, sample: Sample) -> Sample:
        """Gather all the rows that were randomized; see `Sample.everyone`."""
        data, labels = self.data, sample.design.arms.labels
        rows, factor = data.randomized(self.treatment), self.formula.factors[self.formula.outcome]
        outcome, seen = np.full(len(rows), np.nan), data.defined(factor, rows)
        outcome[seen] = data.value(factor, rows[seen]).columns[0].floats("outcome")
        outcome, weights = self._per_exposure(outcome, rows)
        arms = self._arms([data.value(factor, rows) for factor in self.treatment], labels[0])[0]
        if absent := [label for label in arms.labels if label not in labels]:
            text = "The arm {arm} was randomized but has no rows in the fit."
            raise refusal("empty_arm", text, "Leave it out with subset=.", arm=_first_few(absent))
        clusters, sizes = data.ids("cluster", rows), data.numbers("cluster_size", rows)
        design = Design.from_rows(sample.roles, clusters, arms, data.ids("block", rows), None)
        if sizes is not None and clusters is not None:
            sizes = known_means(sizes, clusters.codes)
        changes: dict[str, Any] = {"rows": rows, "design": replace(design, sizes=sizes)}
        changes |= {"frame": pd.DataFrame(), "outcome": outcome, "weights": weights}
        changes["roles"] = replace(sample.roles, response_weights=None)
        if unplaced := len(data.subset()) - len(rows):
            text = "Attrition does not count {rows} without an arm, cluster or block."
            advice = "If they were in the trial, fill these in, or it is understated."
            note = Note("unplaced_rows", text, advice, rows=_count(unplaced, "row"))
            changes["warnings"] = [note]
        return replace(sample.without_covariates(), **changes)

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


def _partition(column: Column) -> Array:
    """Code a column so that two that define the same groups compare equal."""
    return pd.factorize(column.values)[0]
