"""``evaluate``: run a whole plan."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from clusterrct.design._frames import as_frame
from clusterrct.errors import DesignError, _count, _warn
from clusterrct.files._read import read_data
from clusterrct.report._report import Report
from clusterrct.report.compute import _baseline
from clusterrct.report.compute._compliers import complier_impacts, complier_subgroups
from clusterrct.report.compute._disclosure import Withheld
from clusterrct.report.compute._findings import Findings
from clusterrct.report.compute._impacts import impacts
from clusterrct.report.compute._job import Job, Unestimable
from clusterrct.report.compute._method import Method
from clusterrct.report.compute._study import Study
from clusterrct.report.compute._subgroups import subgroup_impacts
from clusterrct.report.plan._plan import Plan
from clusterrct.report.plan._schema import READ
from clusterrct.report.render._prose import describe_design, describe_methods


def evaluate(
    data: Any = None,
    plan: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Report:
    """Run a whole evaluation: impacts, subgroups, complier effects, attrition and balance.

    The defaults are those of RCT-YES, and its disclosure rules apply to every output. A plan
    holds names of columns, never formulas, and nothing in it is run as code.

    Parameters
    ----------
    data : DataFrame or path, optional
        A table, as for `wls`, or a file for `read_data`. By default the plan's ``data``.
    plan : dict or path, optional
        The settings, or a TOML file of them.
    **settings
        Settings as keywords, which take precedence over ``plan``. The main ones:

        - ``treatment``, and ``control`` if it is not 0 or named so;
        - ``cluster`` and ``block``: what was randomized, and within what;
        - ``outcomes``, or ``domains`` to group them;
        - ``covariates``, ``weights``, ``subgroups``, ``receipt`` and ``balance``, for all
          domains or for each;
        - ``title``, ``labels`` and ``arm_labels``;
        - ``defaults="wls"`` for the defaults of `wls` in place of RCT-YES's.

        The manual's page on reports lists them all.

    Returns
    -------
    Report
        Its tables are DataFrames; ``to_html`` and ``to_csv`` write it out.

    Raises
    ------
    DesignError
        If the plan or the data is ambiguous or impossible, or if no outcome can be reported.

    Warns
    -----
    DesignWarning
        If something was left out of the report.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> report = crt.evaluate(
    ...     data, treatment="T", cluster="school", block="block", outcomes="y", subgroups="sex"
    ... )
    >>> list(report.subgroups["level"])
    ['boy', 'girl']
    """
    checked = Plan.read(plan, settings)
    frame, file = _data(data, checked)
    study, found = Study(frame, checked), Findings()
    for note in study.notes:
        found.note(note)
    large = _baseline.randomized(study, found)
    groups = [large] if checked["joint_arms"] else [[0, code] for code in large[1:]]
    comparisons = [study.comparison(g) for g in groups] if len(large) > 1 and large[0] == 0 else []
    methods = [Method.choose(checked, one.sample.design) for one in comparisons]
    for domain in checked.domains:
        for outcome in domain.outcomes:
            for comparison, method in zip(comparisons, methods, strict=True):
                job = Job(study, comparison, method, domain, outcome)
                arm = job.arms[0] if len(job.arms) == 1 else ""
                _run(job, found.about(domain=domain.name, outcome=outcome.label, arm=arm))

    tables = found.tables(checked)
    left_out = tables["left_out"]
    if tables["impacts"].empty:
        reasons = [f"{row.outcome or row.arm}: {row.reason}" for row in left_out.itertuples()]
        raise DesignError(
            "No outcome can be reported. " + " ".join(list(dict.fromkeys(reasons))[:5])
        )
    if len(left_out):
        items = left_out["item"].where(left_out["item"] != "The outcome", left_out["outcome"])
        _warn(f"Left out {_count(items.nunique(), 'item')}; the report lists each with its reason.")
    design, words = describe_design(study, tables), describe_methods(study, tables, methods)
    inputs = [path.resolve() for path in (file, checked.file) if path is not None]
    return Report(tables, checked, design, words, inputs)


def _data(data: Any, plan: Plan) -> tuple[pd.DataFrame, Path | None]:
    if data is None:
        if not plan["data"]:
            raise DesignError('There are no data. Pass them, or name their file: data = "...".')
        data = (plan.file.parent if plan.file else Path()) / Path(plan["data"]).expanduser()
    if isinstance(data, (str, os.PathLike)):
        try:
            return read_data(data, **(plan["read"] or {})), Path(data).expanduser()
        except DesignError as error:
            if option := re.search(rf"\b({'|'.join(READ)})=", str(error)):
                raise DesignError(f"{error} In a plan: read = {{ {option[1]} = ... }}.") from None
            raise
    return as_frame(data), None


def _attempt(found: Findings, item: str, step: Callable[..., Any], *args: Any) -> Any:
    """Run a step, keeping all of its rows or none of them."""
    draft = found.draft()
    try:
        result = step(*args, draft)
    except (Withheld, Unestimable) as reason:
        found.leave_out(item, reason)
        return None
    found.accept(draft)
    return result


def _run(job: Job, found: Findings) -> None:
    found = found.about(percent=job.percent)
    result = _attempt(found, "The outcome", impacts, job)
    if result is None:
        return
    whole, found = result[0], found.about(scale=result[1])
    _baseline.describe_outcome(job, found)
    _attempt(found, "Balance", _baseline.baseline_balance, job, whole)
    splits = [
        _attempt(found, f"Subgroups: {one.label}", subgroup_impacts, job, whole, one)
        for one in job.domain.subgroups
    ]
    for name in job.domain.receipt:
        label = job.study.plan.label(name)
        item, own = f"Complier effects: {label}", found.about(receipt=label)
        _attempt(own, item, complier_impacts, job, whole, name)
        for split in filter(None, splits):
            _attempt(own, f"{item}, by {split.variable}", complier_subgroups, job, split, name)
