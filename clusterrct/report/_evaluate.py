"""``evaluate``: run a whole plan."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from clusterrct.data._frames import as_frame
from clusterrct.data.files._read import read_data
from clusterrct.errors import DesignError, _count, _warn
from clusterrct.notes import Note
from clusterrct.report._report import Report
from clusterrct.report.compute._data import TrialData
from clusterrct.report.compute._run import run_plan
from clusterrct.report.compute._trials import row_for_each
from clusterrct.report.plan._plan import Plan
from clusterrct.report.render._prose import describe_design, describe_methods

# RCT-YES's own rule for pairs is no mishap; the control's label and rounding have warned already.
_NO_WARNING = ("block_covariates", "control_in_doubt", "no_spare_units", "rounds_to_zero")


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
        - ``period``, ``baseline`` and ``person``, for a trial over time;
        - ``outcomes``, or ``domains`` to group them;
        - ``covariates``, ``weights``, ``subgroups``, ``receipt`` and ``balance``, for all
          domains or for each;
        - ``cov_type="design_robust"``, for intervals that hold with few or unequal clusters;
        - ``scale``, ``exposure``, ``trials``, ``lee_bounds`` and ``response_weights``;
        - ``iv``, ``moderators``, ``joint_test`` and ``adjust``;
        - ``offered``, ``quantiles`` and ``win_probability``;
        - ``title``, ``labels`` and ``arm_labels``;
        - ``defaults="wls"`` for the defaults of `wls` in place of RCT-YES's.

        The manual's page on reports lists them all.

    Returns
    -------
    Report
        Its tables are DataFrames; ``to_html``, ``to_docx``, ``to_latex`` and ``to_csv`` write it.

    Raises
    ------
    DesignError
        If the plan or the data is ambiguous or impossible, or if no outcome can be reported.

    Warns
    -----
    DesignWarning
        If something was left out of the report, or an estimate has a caveat.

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
    report = build_report(data, plan, **settings)
    if len(left_out := report.left_out):
        items = left_out["item"].where(left_out["item"] != "The outcome", left_out["outcome"])
        text = "Left out {items}; the report lists each with its reason."
        _warn(Note("left_out", text, items=_count(items.nunique(), "item")))
    _warn_of_caveats(report.notes)
    return report


def _warn_of_caveats(notes: pd.DataFrame) -> None:
    """Warn once of each kind of caveat that puts an estimate or its interval in doubt."""
    warns = notes["caveat"] | (notes["code"] == "dropped_blocks")  # as `wls` does
    serious = notes[warns & ~notes["code"].isin(_NO_WARNING)]
    for code, rows in serious.groupby("code", sort=False):
        first, others = rows.iloc[0], rows["outcome"].nunique() - 1
        note = Note(
            str(code),
            "For {outcome!r}{more}: {text}",
            "{advice}" if first["advice"] else "",
            outcome=first["outcome"] or first["domain"],
            more=f", and likewise for {_count(others, 'other outcome')}" if others else "",
            text=first["note"],
            advice=first["advice"],
        )
        _warn(note)


def build_report(data: Any, plan: Any, **settings: Any) -> Report:
    checked = Plan.read(plan, settings)
    frame, file = _data(data, checked)
    checked = checked.with_labels(frame.attrs.get("variable_labels"))
    trial = TrialData(row_for_each(frame, checked) if checked["trials"] else frame, checked)
    tables, methods = run_plan(trial)
    design, words = describe_design(trial, tables), describe_methods(trial, tables, methods)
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
            text = "{note} In a plan, options for the file go in read = {{ sheet = ..., ... }}."
            raise DesignError(error._note._within(text)) from None
    return as_frame(data), None
