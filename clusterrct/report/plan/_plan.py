"""The analysis plan: names of columns and settings, never code."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from clusterrct.design._model import ADDITIVE, POOLED, SATURATED
from clusterrct.errors import DesignError, _unknown
from clusterrct.report.plan import _schema, _toml

_FORMS = {"interactions": SATURATED, "main": ADDITIVE, "none": POOLED}
# A domain's lists of columns, and what an error calls one of each.
_LISTS = {
    "covariates": "covariate",
    "receipt": "receipt",
    "iv": "endogenous",
    "moderators": "moderator",
    "balance": "balance",
    "select_covariates": "candidate",
    "prognostic_score": "candidate",
    "response_weights": "predictor",
    "compare_lost": "baseline",
}
_ONE_PERIOD = (
    "select_covariates", "prognostic_score", "response_weights", "compare_lost", "lee_bounds",
)  # fmt: skip
_ON_PEOPLE = (
    "lee_bounds", "compare_lost", "response_weights", "prognostic_score", "offered", "quantiles",
    "win_probability",
)  # fmt: skip
_IRREGULAR = {"people": "person", "children": "child", "women": "woman", "strata": "stratum"}


@dataclass(frozen=True)
class Index:
    """Several outcomes as one; in those to ``reverse``, lower is better."""

    columns: list[str]
    reverse: list[str]
    method: str
    sd: str


@dataclass(frozen=True)
class Outcome:
    """``column`` is empty for an ``index``. With an ``event``, it holds the time until that."""

    column: str
    label: str
    weights: str | None
    sd: float | None
    binary: bool | None
    exposure: str | None
    scale: str
    index: Index | None
    event: str = ""
    horizon: float = 0.0
    times: Sequence[float] = ()

    @property
    def columns(self) -> list[str]:
        return self.index.columns if self.index else [self.column]


@dataclass(frozen=True)
class Subgroup:
    """``weights`` and ``covariates`` are None when they are the outcome's."""

    column: str
    label: str
    weights: str | None
    covariates: list[str] | None
    level_labels: dict[str, str] | None


@dataclass(frozen=True)
class Domain:
    name: str
    outcomes: list[Outcome]
    subgroups: list[Subgroup]
    lee_bounds: bool
    offered: str
    quantiles: list[float]
    win_probability: bool
    covariates: list[str]
    receipt: list[str]
    iv: list[str]
    moderators: list[str]
    balance: list[str]
    select_covariates: list[str]
    prognostic_score: list[str]
    response_weights: list[str]
    compare_lost: list[str]


class Plan:
    """Checked settings. ``plan[name]`` is the value given, else its default, else None."""

    def __init__(
        self,
        settings: Mapping[str, Any],
        file: Path | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self.given, self.file = _schema.check(settings), file
        self.defaults = self.given.get("defaults", "wls" if self.given.get("period") else "rct-yes")
        self._values = dict.fromkeys(_schema.NAMES) | _schema.DEFAULTS[self.defaults] | self.given
        self._labels = {**(labels or {}), **(self["labels"] or {})}
        self.form = _FORMS.get(self["block_terms"])  # None leaves it to the design
        self.counts_people = not self["cluster_averages"] or bool(self["count"])
        treatment = self["treatment"]
        self.treatments: list[str] = treatment if isinstance(treatment, list) else [treatment]
        self._groups = (self["cov_kwds"] or {}).get("groups", "")
        self._check_combinations()
        listed = self["domains"] or [{"name": "Outcomes"}]
        self.domains = [self._domain(one, number) for number, one in enumerate(listed, 1)]
        _refuse_repeats([domain.name for domain in self.domains], "domains", "name")
        if self["trials"]:
            self._check_trials()

    @classmethod
    def read(cls, plan: Any, keywords: Mapping[str, Any]) -> Plan:
        """Make a plan from a file or a dict; the keywords take precedence."""
        if isinstance(plan, (str, os.PathLike)):
            file = Path(plan).expanduser()
            settings = _toml.load(file)
            if "version" not in settings:
                raise DesignError(
                    f"{file.name} does not say which format it is in. Add the line "
                    f"'version = {_schema.VERSION}' at the top."
                )
            return cls(settings | dict(keywords), file)
        if not (plan is None or isinstance(plan, Mapping)):
            raise DesignError(
                f"The plan is a dict or the path of a TOML file, not a {type(plan).__name__}."
            )
        return cls({**(plan or {}), **keywords})

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def with_labels(self, labels: object) -> Plan:
        """Take the data's own labels for the columns that the plan leaves without one."""
        if not isinstance(labels, Mapping):
            return self
        used = {name for _, name in self.columns()}
        of_data = {name: labels.get(name) for name in used}
        offered = {k: v.strip() for k, v in of_data.items() if isinstance(v, str) and v.strip()}
        # Files often repeat a label, or cut long ones short; the names then tell columns apart.
        taken = Counter([*offered.values(), *(used - set(offered)), *self._labels.values()])
        for domain in self.domains:
            taken.update(one.label for one in domain.outcomes if one.label != one.column)
            taken.update(one.label for one in domain.subgroups if one.label != one.column)
        return Plan(self.given, self.file, {k: v for k, v in offered.items() if taken[v] == 1})

    def label(self, column: str) -> str:
        return self._labels.get(column, column)

    def noun(self, kind: str, count: float = 2) -> str:
        """Return the plan's word for so many "people", "clusters" or "blocks"."""
        word = (self["nouns"] or {}).get(kind, kind)
        if not isinstance(word, str):
            return word[count != 1]
        if count != 1:
            return word
        return _IRREGULAR.get(word) or re.sub(r"(?<=ss|ch|sh)es$|s$", "", re.sub("ies$", "y", word))

    def _check_combinations(self) -> None:
        if not self["treatment"]:
            raise DesignError('Name the column of the assigned arm: treatment = "...".')
        if not (self["outcomes"] or self["domains"]):
            raise DesignError('Name the outcomes: outcomes = ["..."], or list them by domain.')
        if self["outcomes"] and self["domains"]:
            raise DesignError("The plan has both outcomes and domains. Put each outcome in one.")
        if self["population"] and self["cov_type"]:
            raise DesignError("population and cov_type both set the variance. Give only one.")
        for name in ("cluster_averages", "cluster_size"):
            if self[name] and not self["cluster"]:
                raise DesignError(f'{name} needs the clusters: cluster = "...".')
        for name in ("full_sample", "count"):
            if self[name] and not self["cluster_averages"]:
                raise DesignError(f"{name} is for rows of averages: add cluster_averages = true.")
        if self.form in (SATURATED, ADDITIVE) and not self["block"]:
            raise DesignError('block_terms needs the blocks: block = "...".')
        if self["incomplete_blocks"] == "keep" and self.form != ADDITIVE:
            raise DesignError(
                'A block that lacks an arm has no impact of its own, so incomplete_blocks = "keep" '
                'needs block_terms = "main".'
            )
        self._check_periods()
        if not isinstance(self._groups, str):
            raise DesignError('In a plan, groups is one column: cov_kwds = { groups = "..." }.')
        if isinstance(self["treatment"], list) and self["control"] is not None:
            raise DesignError("With a list as treatment, the control is all 0. Leave control out.")

    def _check_periods(self) -> None:
        if not self["period"]:
            for name in ("baseline", "baseline_as", "person"):
                if self[name] is not None:
                    raise DesignError(f'{name} needs the column of time: period = "...".')
            return
        if not self["cluster"]:
            raise DesignError(
                'period needs cluster = "...". If people were randomized one by one, give their id.'
            )
        stray = [name for name in ("population", "full_sample") if self[name]]
        stray += ["small_blocks"] * (self["small_blocks"] == "drop")
        stray += ["joint_arms"] * (not self["joint_arms"])
        if self.defaults == "rct-yes" or stray:
            name = 'defaults = "rct-yes"' if self.defaults == "rct-yes" else stray[0]
            raise DesignError(
                f"RCT-YES's methods are for one period. With period, leave out {name}."
            )

    def _check_trials(self) -> None:
        """Counts of events do not say who had them, so nothing may need two outcomes of one."""
        outcomes = [one for domain in self.domains for one in domain.outcomes]
        stray = [name for name in ("cluster_averages", "person") if self[name]]
        stray += [x for x in ("exposure", "event", "index") if any(getattr(o, x) for o in outcomes)]
        by_row = not self["cluster"] or str(self["cov_type"]).upper().startswith(("HC", "NON"))
        if by_row and len(outcomes) > 1:
            stray += ["joint_test"] * self["joint_test"]
            stray += ['adjust = "romano-wolf"'] * (self["adjust"] == "romano-wolf")
        counts = {one.column for one in outcomes}
        stray += [f"{x!r} as a {r}" for r, x in self.columns() if x in counts and r != "outcome"]
        if stray:
            raise DesignError(
                f"With trials, each outcome counts the events among a row's people, so the plan "
                f"cannot take {stray[0]}. Leave it out, or give a row for each person."
            )

    def _domain(self, settings: Mapping[str, Any], number: int) -> Domain:
        def setting(name: str) -> Any:
            return settings.get(name, self[name]) or []

        def entries(name: str) -> list[dict[str, Any]]:
            return [{"column": one} if isinstance(one, str) else one for one in setting(name)]

        shared = {name: setting(name) for name in ("weights", "exposure", "scale")}
        outcomes = [self._outcome(shared | entry) for entry in entries("outcomes")]
        subgroups = [
            Subgroup(
                entry["column"],
                entry.get("label", self.label(entry["column"])),
                *map(entry.get, ("weights", "covariates", "level_labels")),
            )
            for entry in entries("subgroups")
        ]
        _refuse_repeats([one.label for one in outcomes], "outcomes of a domain", "label")
        _refuse_repeats([one.label for one in subgroups], "subgroup variables", "label")
        lists = {name: setting(name) for name in _LISTS}
        for name, columns in lists.items():
            _refuse_repeats(list(map(self.label, columns)), f"entries of {name}", "label")
        name, bounds = settings.get("name", f"Domain {number}"), bool(setting("lee_bounds"))
        beyond = setting("offered") or "", setting("quantiles"), bool(setting("win_probability"))
        domain = Domain(name, outcomes, subgroups, bounds, *beyond, **lists)
        self._check_steps(domain)
        return domain

    def _outcome(self, entry: Mapping[str, Any]) -> Outcome:
        column, index = entry.get("column", ""), None
        label = entry.get("label", self.label(column) or "Summary index")
        exposure, scale = entry["exposure"] or None, entry["scale"] or "difference"
        if entry.get("index"):
            method, sd_of = entry.get("method", "mean"), entry.get("index_sd", "control")
            index = Index(entry["index"], entry.get("reverse", []), method, sd_of)
            if column or exposure or scale != "difference" or entry.get("binary"):
                raise DesignError(
                    f"The index {label!r} is in standard deviations, and takes no column, binary, "
                    'exposure or scale. To undo those set further up, give it exposure = "" and '
                    'scale = "difference".'
                )
            for name in index.reverse:
                if name not in index.columns:
                    raise _unknown("column to reverse", name, index.columns)
            _refuse_repeats(list(map(self.label, index.columns)), "parts of an index", "label")
        elif {"reverse", "method", "index_sd"} & set(entry):
            raise DesignError(
                f'index_sd, reverse and method are for an index = ["..."], unlike {label!r}.'
            )
        if exposure and (entry.get("binary") or scale == "odds"):
            raise DesignError(
                f"With an exposure, {label!r} is a rate, which is not binary and has no odds. For "
                'the rate ratio, set scale = "risk".'
            )
        weights, sd, binary = entry["weights"] or None, entry.get("sd"), entry.get("binary")
        outcome = Outcome(column, label, weights, sd, binary, exposure, scale, index)
        given = {key: entry[key] for key in ("event", "horizon", "times") if key in entry}
        return self._until_event(replace(outcome, **given)) if given else outcome

    def _until_event(self, outcome: Outcome) -> Outcome:
        if not (outcome.event and outcome.horizon):
            raise DesignError(
                f'For the time until an event, {outcome.label!r} needs event = "...", the column '
                "that is 1 where it happened, and horizon, the time up to which the mean is taken."
            )
        stray = {"index": outcome.index, "exposure": outcome.exposure, "binary": outcome.binary}
        stray |= {name: self[name] for name in ("period", "cluster_averages")}
        stray['scale = "odds"'] = outcome.scale == "odds"
        for name in (name for name, given in stray.items() if given):
            raise DesignError(
                f"{outcome.label!r} is the time until an event, which takes no {name}."
            )
        return outcome

    def _check_steps(self, domain: Domain) -> None:
        """Refuse predictors that are no baseline variables, and steps that need people's rows."""
        outcomes = [name for one in domain.outcomes for name in one.columns]
        events = [one.event for one in domain.outcomes]
        design = [*self.treatments, *(self["cluster"] or ()), *(self["block"] or ())]
        for setting, barred in {
            "response_weights": outcomes,
            "covariates": events,
            "select_covariates": outcomes + events + design,
            "prognostic_score": outcomes + events + design,
            "moderators": outcomes + self.treatments,
        }.items():
            if wrong := [name for name in getattr(domain, setting) if name in barred]:
                raise DesignError(
                    f"{wrong[0]!r} is an outcome or a part of the design, so it cannot be in "
                    f"{setting}. List only variables measured before randomization."
                )
        if self["period"]:
            if self["period"] in (*domain.covariates, *outcomes, *design):
                raise DesignError(f"The period {self['period']!r} has a second role in the plan.")
            for name in (name for name in _ONE_PERIOD if getattr(domain, name)):
                raise DesignError(
                    f"A plan with period cannot take {name}. Leave it out, and take that step with "
                    "wls() in Python."
                )
        asked = [name for name in _ON_PEOPLE if getattr(domain, name)]
        asked += ["index" for one in domain.outcomes if one.index]
        if asked and self["cluster_averages"]:
            raise DesignError(
                f"{asked[0]} needs a row for each person, not cluster_averages. Leave it out."
            )

    def columns(self) -> Iterator[tuple[str, str]]:
        """List the role and the name of every column that the plan uses."""
        groups: list[tuple[str, Sequence[str | None]]] = [("treatment", self.treatments)]
        groups += [
            (name, [self[name]]) for name in ("cluster_size", "full_sample", "count", "period")
        ]
        groups += [(name, self[name] or []) for name in ("cluster", "block", "person")]
        groups.append(("groups", [self._groups]))
        for domain in self.domains:
            groups += [
                *(("outcome", one.columns) for one in domain.outcomes),
                ("exposure", [one.exposure for one in domain.outcomes]),
                ("event", [one.event for one in domain.outcomes]),
                ("offer", [domain.offered]),
                ("subgroup", [one.column for one in domain.subgroups]),
                ("weights", [one.weights for one in domain.outcomes]),
                ("weights", [one.weights for one in domain.subgroups]),
                *(("covariate", one.covariates or []) for one in domain.subgroups),
                *((role, getattr(domain, name)) for name, role in _LISTS.items()),
            ]
        return ((role, name) for role, names in groups for name in names if name)

    def changes(self) -> dict[str, Any]:
        """Return the settings of the analysis that differ from their defaults."""
        defaults = _schema.DEFAULTS[self.defaults]
        method = ("estimand", "estimator", "population", "block_terms", "cov_type", "cov_kwds")
        return {
            name: value
            for name, value in self.given.items()
            if name in (*method, "use_t") or value != defaults.get(name, value)
            if name != "cluster_averages"
        }


def _refuse_repeats(names: list[str], what: str, key: str) -> None:
    for name in names:
        if names.count(name) > 1:
            raise DesignError(f"Two {what} are called {name!r}. Give each its own {key}.")
