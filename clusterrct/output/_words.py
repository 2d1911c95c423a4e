"""What both tables share: figures, and the sentences on design and method."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Sequence
from itertools import groupby

import numpy as np
import pandas as pd

from clusterrct._display import listed, places
from clusterrct.data._time import period_text
from clusterrct.design._schedule import PARALLEL
from clusterrct.errors import DesignError
from clusterrct.inference._description import Description
from clusterrct.output._names import Names

_TINY = 0.0015  # a standard error that three decimals would show as 0.001 or 0.000
_ERRORS = {
    "design": "design-based",
    "design_fp": "design-based, for the finite population",
    "design_sp": "design-based, for a super-population",
    "design_robust": "design-based, corrected for leverage",
    "matched_pair": "those for matched pairs",
    "stratified": "those for stratified assignment",
    "jackknife": "from the jackknife",
    "nonrobust": "those of ordinary least squares",
}


class NumberStyle:
    """Writes numbers with the caller's decimals and stars."""

    def __init__(self, decimals: int | None, stars: bool | Sequence[float]) -> None:
        whole = isinstance(decimals, numbers.Integral) and not isinstance(decimals, bool)
        if decimals is not None and not (whole and 0 <= decimals <= 12):
            raise DesignError(f"decimals= is a whole number from 0 to 12, not {decimals!r}.")
        levels = [0.1, 0.05, 0.01] * bool(stars) if isinstance(stars, (bool, np.bool_)) else stars
        if np.ndim(levels) != 1 or not all(isinstance(x, float) and 0 < x < 1 for x in levels):
            raise DesignError(
                f"stars= is True, False or levels such as [0.05, 0.01], not {stars!r}."
            )
        self.decimals, self.levels = decimals, sorted(set(levels), reverse=True)

    def places(self, std_errs: Sequence[float]) -> int:
        """Three decimals unless the caller chose, or the least standard error is large or tiny."""
        if self.decimals is not None:
            return self.decimals
        least = min((error for error in std_errs if 0 < error < math.inf), default=1.0)
        return places(least) if least < _TINY else 3 if least < 10 else places(least, 3)

    def stars(self, pvalue: float) -> str:
        return "*" * sum(pvalue < level for level in self.levels)

    def legend(self) -> list[str]:
        levels = [f"{'*' * i}p<{level:g}" for i, level in enumerate(self.levels, 1)]
        return [", ".join(levels) + "."] if levels else []


def figure(value: float, decimals: int) -> str:
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "−∞"
    return f"{value:.2e}" if decimals > 12 or abs(value) >= 1e12 else f"{value:z.{decimals}f}"


def over(value: float, spread: float, decimals: int, stars: str = "") -> str:
    """Write a figure over its standard error or standard deviation."""
    return f"{figure(value, decimals)}{stars}\n({figure(spread, decimals)})"


def events_of_totals(counts: pd.DataFrame) -> list[str]:
    """Write each row of `event_counts` as n/N, with the percentage if it is a risk."""
    cells = []
    for events, total, mean in counts.to_numpy(float):
        size = f"{total:,.0f}" if total % 1 == 0 or total >= 1000 else f"{total:.4g}"
        cells.append(f"{events:,.10g}/{size}" + f" ({mean:.1%})" * ("risk" in counts))
    return cells


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else figure(value, 3)


def design(trial: Description, names: Names) -> str:
    roles = trial.roles
    who = "Individuals" if roles.cluster is None else f"Clusters ({names(roles.cluster)})"
    where = "" if roles.block is None else f" within {trial.block_noun}s ({names(roles.block)})"
    over_time = trial.over_time
    if over_time is None or over_time.kind == PARALLEL:
        return f"{who} were randomized{where}."
    to = f"to the {over_time.n_sequences} sequences of a {over_time.kind}"
    return f"{who} were randomized{where} {to}."


def periods(trial: Description, names: Names) -> str:
    """Say in which periods the arms are compared, and what became of the baseline."""
    if (found := trial.over_time) is None:
        return ""
    which = f"{names(trial.roles.period)} {some_periods(found.fitted, found.periods)}"
    if found.common and len(found.fitted) > 1:
        beside = f" and each level of {names(found.absorbed)}" if found.absorbed else ""
        text = f"One effect is fitted for {which}, with a term for each period{beside}"
    elif len(found.fitted) > 1:
        text = f"The arms are compared within {which}, and these effects are averaged"
    else:
        text = f"The arms are compared in {which}"
    whose = "person" if trial.roles.person else "cluster"
    baseline = (
        f"each {whose}'s mean at the baseline ({some_periods(found.baseline, found.periods)})"
    )
    uses = {"covariate": f", adjusting for {baseline}", "change": f", after subtracting {baseline}"}
    return text + uses.get(found.baseline_as, "") + "."


def some_periods(some: Sequence[Hashable], every: Sequence[Hashable]) -> str:
    """List periods, with a run of three or more as "2 to 5"."""
    places = [every.index(label) for label in some]
    texts = [period_text(label) for label in every]
    parts: list[str] = []
    for _, found in groupby(enumerate(places), lambda pair: pair[1] - pair[0]):
        run = [texts[place] for _, place in found]
        parts += run if len(run) < 3 else [f"{run[0]} to {run[-1]}"]
    return listed(parts) if parts else "none"


def weighting(trial: Description, names: Names) -> str:
    roles = trial.roles
    if trial.estimand != "individual":
        text = f"Every {trial.estimand} counts equally"
    elif roles.cluster_size:
        text = f"Clusters count by their size ({names(roles.cluster_size)})"
    elif roles.weights:
        return f"Observations are weighted by {names(roles.weights)}."
    else:
        return "" if roles.exposure else "Every observation counts equally."
    return text + (f", with weights ({names(roles.weights)}) inside." if roles.weights else ".")


def reweighting(trial: Description, names: Names) -> str:
    weighted = trial.roles.response_weights
    return "Respondents are reweighted to stand for those lost." if weighted else ""


def errors(trial: Description, names: Names) -> str:
    """Name the standard errors in words, and as the call did."""
    kind, cluster, options = trial.cov_type, trial.roles.cluster, dict(trial.options)
    words = _ERRORS.get(kind, "of a type defined by the authors")
    if kind in ("CR0", "CR1", "CR2", "CR3"):
        unit = (options.pop("groups") or "group") if "groups" in options else cluster
        words = "robust" if unit is None else f"clustered by {names(unit)}"
    elif kind in ("HC0", "HC1", "HC2", "HC3"):
        words = "heteroskedasticity-robust"
    if cluster and trial.estimator == "wls" and (kind == "nonrobust" or kind.startswith("HC")):
        words += " and ignore the clusters"
    call = [kind, *(key if value is None else f"{key}={value}" for key, value in options.items())]
    return f"Standard errors are {words}" + (
        "." if kind == "jackknife" else f" ({', '.join(call)})."
    )
