"""The table of baseline balance."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct import pipeline
from clusterrct._typing import Seed
from clusterrct.errors import DesignError, _check_choice, _warn
from clusterrct.estimands import _balance
from clusterrct.inference._description import Description, describe
from clusterrct.inference._fitted import Results, as_results
from clusterrct.output import _words
from clusterrct.output._consort_table import consort_table
from clusterrct.output._names import Names
from clusterrct.output._table import Row, Table
from clusterrct.output._words import NumberStyle, figure, over, p_value
from clusterrct.pipeline import Estimate


def balance_table(
    result: Results,
    columns: _balance.Columns,
    labels: Mapping[Hashable, str] | None = None,
    *,
    decimals: int | None = None,
    stars: bool | Sequence[float] = False,
    randomization: bool = True,
    reps: int = 1999,
    seed: Seed = 0,
    assignments: ArrayLike | pd.DataFrame | None = None,
    min_per_covariate: float = 5,
    title: str | None = None,
    style: Literal["tests", "consort"] = "tests",
    analysed: bool = False,
) -> Table:
    """Make the table of baseline balance for a paper, among the rows of a fit.

    It has each arm's mean and standard deviation, the differences from the control, plain and
    standardized, a test across the arms for each variable, and the joint test.

    Parameters
    ----------
    result : a result of `wls` or `glm`
    columns : str or list of str
        The baseline variables. A categorical one has a row for each level, or one if it has two.
    labels, decimals, stars, title
        As in `impact_table`.
    randomization : bool
        Add the joint test by randomization.
    reps, seed, assignments
        For that test, as in `ClusterResults.randomization_test`.
    min_per_covariate : float
        As in `ClusterResults.balance`.
    style : {"tests", "consort"}
        "consort" gives the first table of a medical journal instead: for the clusters and then the
        people of each arm, n (%) or mean (s.d.), with no weights and no tests. It describes all
        who were randomized.
    analysed : bool
        Let that style describe the rows of the fit, as the other always does.

    Returns
    -------
    Table
        With ``to_latex``, ``to_html``, ``to_docx`` and ``to_frame``.

    Examples
    --------
    >>> import clusterrct as crt
    >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
    >>> table = crt.balance_table(res, ["x", "sex"], labels={"x": "Pretest"})
    >>> list(table.to_frame().index[:2])
    ['Pretest', 'sex: girl']
    """
    figures, est = NumberStyle(decimals, stars), as_results(result, "balance_table")._estimate
    _check_choice("style", style, ("tests", "consort"))
    if style == "consort":
        if figures.levels or assignments is not None:
            raise DesignError('style="consort" has no tests. Leave out stars= and assignments=.')
        return consort_table(est, columns, labels, decimals, title, analysed)
    reassigns = randomization and assignments is None
    _warn(*(est.assignment_warnings if reassigns else est.sample.block_warnings))
    found = _balance.balance(est, columns, min_per_covariate)
    numbers = _numbers(found, _balance.across_arms(est, columns))
    sample, spec = _balance.at_baseline(est)
    plain = pipeline.estimate(sample, spec)
    trial = describe(plain)
    names = Names(labels, trial)

    joint, remarks = {"Joint test": found.pvalue}, list(found.notes)
    tests = "The joint test is Hotelling's, on the observations that have every variable"
    if randomization:
        try:
            test = _balance.joint_randomization_test(est, columns, reps, seed, assignments)
        except DesignError as error:
            if error._note.code not in ("too_many_columns", "constant_columns"):
                raise
            remarks.append(error._note._within("No joint test by randomization. {note}"))
        else:
            joint["Joint test by randomization"] = test.pvalue
            draws = f"{'all ' * test.exact}{test.draws:,} assignments"
            tests += f"; that by randomization compares Mahalanobis's distance over {draws}"
    numbers.attrs["joint_pvalues"] = joint

    headings, rows = _layout(numbers, trial.arms, names, figures)
    blank = [""] * (len(headings) - 2)
    rows += [Row("Joint", names.fixed(k), [*blank, p_value(p), ""]) for k, p in joint.items()]
    rows += _counts(est if est.sample.timeline is None else plain, names, len(headings))
    pooled = ["They pool the arms' variances, as if the arms were alike at baseline."]
    notes = [*_footnote(trial, names), *pooled * plain.cov._compares_within_cells(plain.fit)]
    notes.append(tests + ".")
    # The last column counts what is missing.
    notes += [note._public() or note for note in remarks if note.code != "missing_baseline"]
    return Table(headings, rows, numbers, title, notes + figures.legend())


def _numbers(found: _balance.BalanceResults, across: pd.DataFrame) -> pd.DataFrame:
    """Gather a row for each variable and arm, the control first."""
    size, n_arms = found.means.shape
    index = pd.MultiIndex.from_product([found.means.index, found.means.columns])
    by_arm = {"mean": found.means, "sd": found.arm_sd, "nobs": found.nobs}
    table = pd.DataFrame({key: part.to_numpy().ravel() for key, part in by_arm.items()}, index)
    differences = found.effects.assign(standardized=found.standardized.to_numpy())
    for key in ("estimate", "std_err", "pvalue", "standardized"):
        values = differences[key].to_numpy().reshape(size, -1)
        table[key] = np.column_stack([np.full(size, np.nan), values]).ravel()
    table["pvalue_across_arms"] = across["pvalue"].to_numpy().repeat(n_arms)
    return table.rename(columns={"estimate": "difference"}).rename_axis(["column", "arm"])


def _layout(
    numbers: pd.DataFrame, labels: list[Hashable], names: Names, figures: NumberStyle
) -> tuple[list[tuple[str, ...]], list[Row]]:
    """The differences stand beside the means if there are two arms, and under them otherwise."""
    arms, rows = list(map(names.arm, labels)), []
    details = [names.fixed("Difference"), names.fixed("Standardized difference")]
    for i, (column, part) in enumerate(numbers.groupby(level="column", sort=False), 1):
        places, treated = figures.places(part["std_err"]), list(part.iloc[1:].itertuples())
        means = [over(arm.mean, arm.sd, places) for arm in part.itertuples()]
        gaps = [over(x.difference, x.std_err, places, figures.stars(x.pvalue)) for x in treated]
        scaled = [figure(x.standardized, figures.places([])) for x in treated]
        last = [p_value(treated[0].pvalue_across_arms), f"{part['nobs'].sum():,}"]
        name = names.variable(str(column))
        if len(arms) == 2:
            rows.append(Row("Variables", name, [*means, *gaps, *scaled, *last]))
            continue
        rows.append(Row(f"Variable {i}", name, [*means, *last]))
        for words, cells in zip(details, (gaps, scaled), strict=True):
            rows.append(Row(f"Variable {i}", words, ["", *cells, "", ""], detail=True))
    headings = [*arms, *details * (len(arms) == 2), *map(names.fixed, ["p-value", "Observations"])]
    return [(heading,) for heading in headings], rows


def _counts(est: Estimate, names: Names, width: int) -> list[Row]:
    design = est.sample.design
    counts = {"Observations": design.rows_by_arm()}
    if design.clusters is not None:
        counts["Clusters"] = np.bincount(design.arms.codes)
    blank = [""] * (width - len(design.arms))
    return [
        Row("Sample", names.fixed(words), [*(f"{n:,}" for n in by_arm), *blank])
        for words, by_arm in counts.items()
    ]


def _footnote(trial: Description, names: Names) -> list[str]:
    within = (
        f" Means and differences are adjusted for the {trial.block_noun}s."
        if trial.uses_blocks
        else ""
    )
    return [
        "Means, with standard deviations in parentheses; differences from the control, with "
        "standard errors.",
        "A standardized difference is in standard deviations, pooled within arms.",
        "Each p-value tests that all arms have the same mean.",
        _words.design(trial, names) + within,
        _words.weighting(trial, names),
        _words.errors(trial, names),
    ]
