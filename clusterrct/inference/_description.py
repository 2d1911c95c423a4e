"""What tables and plots say about a fit besides its effects, as data that outlive the rows."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clusterrct.design._averages import is_binary
from clusterrct.design._design import Roles
from clusterrct.design._model import POOLED
from clusterrct.design._sample import Sample
from clusterrct.design._spread import of_control
from clusterrct.design._weights import row_weights
from clusterrct.diagnostics._design import uses_blocks
from clusterrct.pipeline import Estimate

_QUOTED = r"""\bQ\((['"])(.*?)\1\)"""


@dataclass(frozen=True)
class OverTime:
    """The design that a fit found over time, and what it did with each period."""

    kind: str
    n_sequences: int
    periods: list[Hashable]
    fitted: list[Hashable]
    baseline: list[Hashable]
    baseline_as: str
    common: bool  # one effect is fitted for all periods
    absorbed: str | None
    n_missing: int  # cluster-periods without a row, in the periods fitted

    @property
    def left_out(self) -> list[Hashable]:
        """The periods that lack a condition, and are no baseline."""
        return [x for x in self.periods if x not in (*self.fitted, *self.baseline)]

    @classmethod
    def of(cls, sample: Sample) -> OverTime | None:
        if (timeline := sample.timeline) is None:
            return None
        schedule, fitted = timeline.schedule, timeline.periods_of(sample.rows)
        return cls(
            kind=schedule.kind,
            n_sequences=len(schedule.distinct[0]),
            periods=schedule.periods,
            fitted=schedule.named(fitted),
            baseline=schedule.named(schedule.baseline),
            baseline_as=timeline.baseline_as,
            common=timeline.common,
            absorbed=timeline.absorbed,
            n_missing=int((schedule.conditions[:, fitted] < 0).sum()),
        )


@dataclass(frozen=True)
class Description:
    """The design, the sample and the method of one fit."""

    roles: Roles
    arms: list[Hashable]
    dummies: bool  # the arms are named after 0/1 columns
    effects_add_up: bool  # a factorial without its interactions
    block_noun: str
    n_rows: int
    n_clusters: int
    yes_no: bool  # the outcome is 0 or 1
    control_mean: float
    control_sd: float
    estimand: str
    estimator: str  # or glm's family
    uses_blocks: bool
    covariates: list[str]
    cov_type: str
    options: dict[str, object]
    labels: dict[Hashable, str]  # those that came with the data
    over_time: OverTime | None = None

    def ratio_name(self, scale: str) -> str:
        is_risk = self.yes_no or self.estimator == "binomial"
        return ratio_name(scale, bool(self.roles.exposure), is_risk)


def ratio_name(scale: str, is_rate: bool, is_risk: bool) -> str:
    if scale == "odds":
        return "Odds ratio"
    return "Rate ratio" if is_rate else "Risk ratio" if is_risk else "Ratio of means"


def describe(est: Estimate, parts: Sequence[Estimate] = ()) -> Description:
    """The control's mean has the estimand's weights, and is not adjusted.

    If the figures come from fits to ``parts`` of the sample, only their rows are counted.
    """
    sample, estimand, defaults = est.sample.as_measured(), est.spec.estimand, type(est.cov).options
    if parts:
        used = np.zeros(len(sample.frame), bool)
        for part in parts:
            used[part.sample.positions] = True
        sample = sample.with_form(POOLED).take(used[sample.positions])
    options = {k: v for k, v in est.spec.cov_kwds.items() if not np.array_equal(v, defaults[k])}
    design, weights = sample.design, row_weights(sample, estimand)
    mean, sd = of_control(sample, weights)
    by_pair = est.estimator.name == "pair_adjusted"
    terms, randomized = list(dict.fromkeys(map(_term, est.covariates))), design.as_randomized()
    if (timeline := sample.timeline) is not None:  # which `OverTime` describes
        added = (*timeline.columns, sample.roles.period)
        terms = [term for term in terms if plain_name(term, {}) not in added]
    within_blocks = not timeline.common if design.panel and timeline else uses_blocks(est.fit)
    return Description(
        roles=sample.roles,
        arms=design.arms.labels,
        dummies=_named_after_columns(sample),
        effects_add_up=sample.model.factorial is not None,
        block_noun=randomized.block_noun,
        n_rows=design.n_rows,
        n_clusters=design.n_randomized,
        yes_no=is_binary(sample.outcome),
        control_mean=mean,
        control_sd=sd,
        estimand=estimand,
        estimator=est.spec.family or est.estimator.name,
        uses_blocks=randomized.blocks is not None and (within_blocks or by_pair),
        covariates=terms,
        cov_type=est.cov_type,
        # An array has a value for each row or block, which must not outlive them.
        options={key: value if np.isscalar(value) else None for key, value in options.items()},
        labels=variable_labels(sample.frame),
        over_time=OverTime.of(est.sample),
    )


def variable_labels(frame: pd.DataFrame) -> dict[Hashable, str]:
    """Return the labels that `read_data` found in the file."""
    found = frame.attrs.get("variable_labels")
    pairs = found.items() if isinstance(found, Mapping) else ()
    return {name: label for name, label in pairs if isinstance(label, str) and label.strip()}


def plain_name(term: object, labels: Mapping[Hashable, str]) -> str:
    """Name a formula's term for a reader: by its label, or else without ``Q()`` and ``C()``."""
    text = str(term)
    if text in labels:
        return labels[text]
    if factor := re.fullmatch(r"C\(((?:Q\(.*?['\"]\)|\w+))(,[^:]*)?\)", text):
        text = factor[1]
    text = re.sub(_QUOTED, r"\2", text)
    return labels.get(text, text)


def factors_of(term: str) -> list[str]:
    """Split a term, or the name of a coefficient, at the colons outside its brackets."""
    factors, depth = [""], 0
    for part in (found[0] for found in re.finditer(rf"{_QUOTED}|.", term, re.S)):
        depth += (part in ("(", "[")) - (part in (")", "]"))
        if part == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += part
    return factors


def term_key(term: str) -> frozenset[str]:
    """Give a term one key, whatever the order of its factors and the spaces in them."""
    return frozenset(factor.replace(" ", "") for factor in factors_of(term))


def _term(column: str) -> str:
    """Drop the levels from a design column's name, so that ``g[T.b]:x`` is ``g:x``."""
    return re.sub(rf"{_QUOTED}|\[.*?\](?=:|$)", lambda found: found[0] * bool(found[1]), column)


def _named_after_columns(sample: Sample) -> bool:
    arms = sample.design.arms.labels[1:]
    name = sample.roles.treatment
    columns = sample.frame.columns
    parts = {part for arm in arms for part in str(arm).split(" + ")}
    return parts <= set(columns) and (name not in columns or arms == [name])
