"""What ``evaluate`` returns."""

from __future__ import annotations

import copy
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from clusterrct.errors import _check_choice
from clusterrct.output import _csv
from clusterrct.report.compute._rows import TABLES
from clusterrct.report.plan import _toml
from clusterrct.report.plan._plan import Plan
from clusterrct.report.render._html import as_html
from clusterrct.report.render._latex import as_latex
from clusterrct.report.render._layout import Section
from clusterrct.report.render._page import Page
from clusterrct.report.render._sections import sections
from clusterrct.report.render._text import as_text
from clusterrct.report.render._word import as_docx
from clusterrct.saving._files import save

_Path = str | os.PathLike[str]
_FINDINGS = (
    "impacts", "events", "joint_tests", "periods", "ratios", "subgroups", "moderators", "compliers",
    "iv", "spillovers", "quantiles", "win_probabilities", "survival", "left_out", "notes",
)  # fmt: skip
_BRIEF = (*_FINDINGS, "attrition", "balance", "models")


def _table(name: str, about: str) -> Any:
    def get(report: Report) -> pd.DataFrame:
        table = report._tables.get(name)  # some are there only if the plan asks for them
        return pd.DataFrame(columns=TABLES[name]) if table is None else table.copy()

    return property(get, doc=about)


class Report:
    """The findings of `evaluate`. It holds no row of the data.

    Each table is a DataFrame to which the disclosure rules have been applied. Rows whose
    ``percent`` is true are about a 0/1 variable, and are in percentage points.

    Attributes
    ----------
    impacts, subgroups, compliers, balance : DataFrame
        Effects tables, with the arms' sizes and means and with effect sizes.
    events : DataFrame
        For 0/1 outcomes, counts with an exposure and times until an event: each arm's totals.
    ratios, bounds, nonresponse, periods : DataFrame
        Empty unless the plan has ``scale``, ``lee_bounds``, ``compare_lost`` or ``period``.
    iv, moderators, joint_tests : DataFrame
        Empty unless the plan has ``iv``, ``moderators`` or ``joint_test``.
    spillovers, quantiles, win_probabilities, survival : DataFrame
        Empty unless it has ``offered``, ``quantiles``, ``win_probability`` or ``times``.
    sample, attrition, descriptives, covariates, variation, models : DataFrame
    left_out : DataFrame
        Everything that was asked for and is not shown, with the reason.
    notes : DataFrame
    tables : dict
        All of these by name.
    methods : str
        What was computed, in words.
    plan : dict
        The settings that were given.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.paired_trial(seed=1)
    >>> report = crt.evaluate(data, treatment="T", cluster="school", block="pair", outcomes="y")
    >>> print(report.impacts.loc[0, "df"])
    19.0
    """

    impacts = _table("impacts", "The average effect of each arm on each outcome.")
    events = _table("events", "Each arm's events, out of its people or its person-time.")
    subgroups = _table("subgroups", "The effects within subgroups, and the tests of equality.")
    compliers = _table("compliers", "The effects on compliers.")
    ratios = _table("ratios", "The ratios of risks, rates, means or odds, also by subgroup.")
    bounds = _table("bounds", "Lee's bounds on the impacts, for missing outcomes.")
    nonresponse = _table("nonresponse", "How those without the outcome differ at baseline.")
    periods = _table("periods", "The impact and the attrition in each period that is compared.")
    iv = _table("iv", "The effects of what the arms moved, by two-stage least squares.")
    moderators = _table("moderators", "The interactions of baseline variables with the treatment.")
    spillovers = _table("spillovers", "The direct, spillover and total effects of two stages.")
    quantiles = _table("quantiles", "The differences between the arms' quantiles.")
    win_probabilities = _table("win_probabilities", "The chance of doing better than a control.")
    survival = _table("survival", "The percentages without the event, and the numbers at risk.")
    joint_tests = _table("joint_tests", "The test that all the impacts of a domain are zero.")
    sample = _table("sample", "The people, clusters and blocks of each arm.")
    attrition = _table("attrition", "The missing outcomes of each arm.")
    descriptives = _table("descriptives", "The distributions of outcomes, weights and receipt.")
    balance = _table("balance", "The baseline differences in each outcome's sample.")
    covariates = _table("covariates", "The covariates' missing values and correlations.")
    variation = _table("variation", "Intraclass correlations, and the spread of blocks' effects.")
    models = _table("models", "The specification of each analysis.")
    left_out = _table("left_out", "What is not shown, and why.")
    notes = _table("notes", "What a reader should know of the rest.")

    def __init__(
        self,
        tables: dict[str, pd.DataFrame],
        plan: Plan,
        design: str,
        methods: list[str],
        inputs: list[Path],
    ) -> None:
        self._tables, self._plan, self._inputs = tables, plan, inputs
        self._design, self._methods = design, methods
        self._title = plan["title"] or "Impact evaluation"

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """All the tables, by name."""
        return {name: table.copy() for name, table in self._tables.items()}

    @property
    def methods(self) -> str:
        """What was computed, in words."""
        return "\n\n".join(self._methods)

    @property
    def plan(self) -> dict[str, Any]:
        """The settings that were given, as `evaluate` takes them."""
        return copy.deepcopy(self._plan.given)

    def _sections(self, only: Collection[str] | None) -> list[Section]:
        return sections(Page(self._tables, self._plan), self._methods, only)

    def _deliver(self, text: str, path: _Path | None, encoding: str = "utf-8") -> str | None:
        if path is None:
            return text
        save([(Path(path).expanduser(), text.encode(encoding))], self._inputs)
        return None

    def to_html(self, path: _Path | None = None, *, brief: bool = False) -> str | None:
        """Write one self-contained page: the findings in words, tables, pictures and methods.

        Parameters
        ----------
        path : str or path-like, optional
            Without it, the page is returned.
        brief : bool
            Leave out the background tables: descriptive statistics, covariates and variation.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1)
        >>> report = crt.evaluate(data, treatment="T", cluster="school", outcomes="y")
        >>> report.to_html()[:15]
        '<!DOCTYPE html>'
        """
        parts = self._sections(_BRIEF if brief else None)
        return self._deliver(as_html(self._title, self._design, parts, whole_page=True), path)

    def to_docx(self, path: _Path | None = None, *, brief: bool = False) -> bytes | None:
        """Write what `to_html` does as a Word file, with the folded parts as an appendix.

        Parameters
        ----------
        path : str or path-like, optional
            Without it, the file's bytes are returned.
        brief : bool
            As in `to_html`.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1)
        >>> report = crt.evaluate(data, treatment="T", cluster="school", outcomes="y")
        >>> report.to_docx()[:2]  # a Word file is a ZIP archive
        b'PK'
        """
        content = as_docx(self._title, self._design, self._sections(_BRIEF if brief else None))
        if path is None:
            return content
        save([(Path(path).expanduser(), content)], self._inputs)
        return None

    def to_latex(
        self, path: _Path | None = None, *, brief: bool = False, standalone: bool = False
    ) -> str | None:
        """Write the tables of `to_html` as LaTeX, which needs the packages booktabs and graphicx.

        Each is a float with a label, such as ``tab:impacts``. What was left out and the notes
        follow as lists. The subgroups' plots are drawn by LaTeX itself; the other pictures and the
        findings in words are not written.

        Parameters
        ----------
        path : str or path-like, optional
            Without it, the text is returned.
        brief : bool
            As in `to_html`.
        standalone : bool
            Give a whole document.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1)
        >>> report = crt.evaluate(data, treatment="T", cluster="school", outcomes="y")
        >>> "tab:impacts" in report.to_latex()
        True
        """
        return self._deliver(as_latex(self._sections(_BRIEF if brief else None), standalone), path)

    def to_csv(self, path: _Path | None = None, *, table: str | None = None) -> str | None:
        """Write the tables as CSV, one under another, with their names in the column ``table``.

        Text that a spreadsheet would run as a formula gets a leading apostrophe. A file is
        UTF-8 with a byte-order mark, which Excel needs to show accents.

        Parameters
        ----------
        path : str or path-like, optional
            Without it, the text is returned.
        table : str, optional
            Write only this table.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1)
        >>> report = crt.evaluate(data, treatment="T", cluster="school", outcomes="y")
        >>> print(report.to_csv(table="sample").splitlines()[0])
        arm,n,clusters,blocks,mean_size,sd_size
        """
        if table is None:
            # As objects, so that counts stay whole beside the gaps that stacking leaves.
            parts = {name: one.astype(object) for name, one in self._tables.items()}
            cells = pd.concat(parts, names=["table"]).reset_index("table")
        else:
            _check_choice("table", table, self._tables)
            cells = self._tables[table].astype(object)
        rows = cells.where(cells.notna(), None).to_numpy(object).tolist()
        text = _csv.write([list(cells), *rows], newline="\r\n")
        return self._deliver(text, path, "utf-8-sig")

    def to_toml(self, path: _Path | None = None) -> str | None:
        """Write the plan, which `evaluate` can run again in this and every later release.

        Parameters
        ----------
        path : str or path-like, optional
            Without it, the text is returned.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1)
        >>> print(crt.evaluate(data, treatment="T", cluster="school", outcomes="y").to_toml())
        version = 1
        treatment = "T"
        cluster = ["school"]
        outcomes = ["y"]
        """
        return self._deliver(_toml.dumps(self._plan.given), path)

    def __repr__(self) -> str:
        return as_text(self._title, self._design, self._sections(_FINDINGS))

    def _repr_html_(self) -> str:
        return as_html(self._title, self._design, self._sections(_FINDINGS), whole_page=False)
