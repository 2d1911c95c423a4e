"""The analysis plan: names of columns and settings, never code."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from clusterrct.design._model import ADDITIVE, POOLED, SATURATED
from clusterrct.errors import DesignError
from clusterrct.report.plan import _schema, _toml

_FORMS = {"interactions": SATURATED, "main": ADDITIVE, "none": POOLED}


@dataclass(frozen=True)
class Outcome:
    column: str
    label: str
    weights: str | None
    sd: float | None
    binary: bool | None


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
    covariates: list[str]
    subgroups: list[Subgroup]
    receipt: list[str]
    balance: list[str]


class Plan:
    """Checked settings. ``plan[name]`` is the value given, else its default, else None."""

    def __init__(self, settings: Mapping[str, Any], file: Path | None = None) -> None:
        self.given, self.file = _schema.check(settings), file
        self.defaults = self.given.get("defaults", "rct-yes")
        self._values = dict.fromkeys(_schema.NAMES) | _schema.DEFAULTS[self.defaults] | self.given
        self.form = _FORMS.get(self["block_terms"])  # None leaves it to the design
        self.counts_people = not self["cluster_averages"] or bool(self["count"])
        self._check_combinations()
        listed = self["domains"] or [{"name": "Outcomes"}]
        self.domains = [self._domain(one, number) for number, one in enumerate(listed, 1)]
        _refuse_repeats([domain.name for domain in self.domains], "domains", "name")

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

    def label(self, column: str) -> str:
        return (self["labels"] or {}).get(column, column)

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

    def _domain(self, own: Mapping[str, Any], number: int) -> Domain:
        def setting(name: str) -> Any:
            return own.get(name, self[name]) or []

        def entries(name: str) -> Iterator[tuple[str, str, Mapping[str, Any]]]:
            for one in setting(name):
                entry = {"column": one} if isinstance(one, str) else one
                yield entry["column"], entry.get("label", self.label(entry["column"])), entry

        outcomes = [
            Outcome(
                column,
                label,
                entry.get("weights", setting("weights")) or None,
                entry.get("sd"),
                entry.get("binary"),
            )
            for column, label, entry in entries("outcomes")
        ]
        subgroups = [
            Subgroup(column, label, *map(entry.get, ("weights", "covariates", "level_labels")))
            for column, label, entry in entries("subgroups")
        ]
        _refuse_repeats([one.label for one in outcomes], "outcomes of a domain", "label")
        _refuse_repeats([one.label for one in subgroups], "subgroup variables", "label")
        for name in ("covariates", "receipt", "balance"):
            _refuse_repeats(
                [self.label(one) for one in setting(name)], f"entries of {name}", "label"
            )
        name = own.get("name", f"Domain {number}")
        lists = setting("covariates"), subgroups, setting("receipt"), setting("balance")
        return Domain(name, outcomes, *lists)

    def columns(self) -> Iterator[tuple[str, str]]:
        """List the role and the name of every column that the plan uses."""
        single = ("treatment", "cluster_size", "full_sample", "count")
        groups = [(name, [self[name]]) for name in single]
        groups += [(name, self[name] or []) for name in ("cluster", "block")]
        for domain in self.domains:
            groups += [
                ("outcome", [one.column for one in domain.outcomes]),
                ("subgroup", [one.column for one in domain.subgroups]),
                ("weights", [one.weights for one in domain.outcomes]),
                ("weights", [one.weights for one in domain.subgroups]),
                ("covariate", domain.covariates),
                *(("covariate", one.covariates or []) for one in domain.subgroups),
                ("receipt", domain.receipt),
                ("balance", domain.balance),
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
