"""The entry points: ``wls``, and the model class for statsmodels' two steps."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from clusterrct._several import ResultsByOutcome
from clusterrct._typing import BaselineAs, ColumnLike, Estimand, IncompleteBlocks, Missing
from clusterrct.compat._model import ModelBase
from clusterrct.compat._regression import Regression
from clusterrct.data._frames import as_frame
from clusterrct.design._sample import Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import DesignError, _unknown, _warn
from clusterrct.estimators._registry import EstimatorName
from clusterrct.formula._build import build_sample
from clusterrct.formula._layout import Layout
from clusterrct.formula._outcomes import SharedRightSide
from clusterrct.formula._parse import Formula, by_outcome, caller_namespace
from clusterrct.formula._rows import Request
from clusterrct.formula._trials import with_failures
from clusterrct.notes import Note, once_for_all
from clusterrct.pipeline import Estimate, Specification
from clusterrct.results import ClusterResults
from clusterrct.saving import _format
from clusterrct.saving._upgrade import State, upgrade

__all__ = ["ClusterWLS", "wls"]


def _refuse_unknown(unknown: Mapping[str, Any], function: Callable[..., Any]) -> None:
    for name in unknown:
        if name in ("freq_weights", "var_weights"):
            raise DesignError(
                f"There is no {name}=. For numbers of people use trials=, with the events as the "
                "outcome: 'I(y * f) ~ T', trials=\"f\". Sampling weights go in weights=."
            )
        valid = [p for p in inspect.signature(function).parameters if p not in ("self", "unknown")]
        raise _unknown("keyword", name, valid)


class ClusterWLS(ModelBase):
    """A formula and a trial's data, ready to be fitted.

    The parameters are those of `wls`, less the three that `fit` takes.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> model = crt.ClusterWLS.from_formula("y ~ T*block + x", data, cluster="school")
    >>> model.fit(cov_type="CR2").cov_type
    'CR2'
    """

    def __init__(
        self,
        formula: str,
        data: object,
        *,
        cluster: ColumnLike | None = None,
        block: ColumnLike | Literal[False] | None = None,
        treatment: str | Sequence[str] | None = None,
        control: Hashable = None,
        weights: ColumnLike | None = None,
        cluster_size: ColumnLike | None = None,
        estimand: Estimand = "individual",
        estimator: EstimatorName = "wls",
        missing: Missing = "drop",
        subset: ArrayLike | None = None,
        exposure: ColumnLike | None = None,
        incomplete_blocks: IncompleteBlocks = "drop",
        center: bool = True,
        response_weights: ColumnLike | None = None,
        period: ColumnLike | Literal[False] | None = None,
        baseline: object = None,
        baseline_as: BaselineAs = "covariate",
        person: ColumnLike | None = None,
        trials: ColumnLike | None = None,
        **unknown: object,
    ) -> None:
        _refuse_unknown(unknown, ClusterWLS.__init__)
        request = Request(
            cluster, block, treatment, control, weights, cluster_size, missing, subset,
            exposure, incomplete_blocks, center, response_weights,
            period, baseline, baseline_as, person, trials,
        )  # fmt: skip
        spec = Specification(estimand, estimator, family=self._choices.get("family"))
        namespace, text = caller_namespace(), formula
        if spec.family == "binomial" and by_outcome(formula):
            text, request = with_failures(formula, as_frame(data), namespace, request)
        self._fit_to(formula, *build_sample(text, data, namespace, request), spec)

    def _fit_to(
        self,
        formula: str,
        sample: Sample,
        layout: Layout,
        parsed: Formula,
        spec: Specification,
        like: ClusterSums | None = None,
    ) -> None:
        factors = {factor.name: factor for factor in parsed.right}
        self._start(formula, Regression(sample, layout, factors, spec, like), {})

    @classmethod
    def from_formula(
        cls, formula: str, data: object, subset: ArrayLike | None = None, **kwargs: Any
    ) -> ClusterWLS:
        """Create the model as in statsmodels; the keywords are those of the class."""
        return cls(formula, data, subset=subset, **kwargs)

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: object,
    ) -> ClusterResults:
        """Return the results under a covariance type; see `wls` for the parameters."""
        _refuse_unknown(unknown, ClusterWLS.fit)
        est = self._regression.estimate(cov_type, cov_kwds or {}, use_t)
        _warn(*self._to_issue(est))
        return ClusterResults(self, est)

    def _to_issue(self, est: Estimate) -> list[Note]:
        return [note for note in est.warnings if not self._regression.spares_coefficients(note)]

    def __getstate__(self) -> State:
        return _format.encode_model(self)

    def __setstate__(self, state: State) -> None:
        _format.decode_model(upgrade(state), self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula!r})"


def wls(
    formula: str,
    data: object,
    *,
    cluster: ColumnLike | None = None,
    block: ColumnLike | Literal[False] | None = None,
    treatment: str | Sequence[str] | None = None,
    control: Hashable = None,
    weights: ColumnLike | None = None,
    cluster_size: ColumnLike | None = None,
    estimand: Estimand = "individual",
    estimator: EstimatorName = "wls",
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool | None = None,
    missing: Missing = "drop",
    subset: ArrayLike | None = None,
    exposure: ColumnLike | None = None,
    incomplete_blocks: IncompleteBlocks = "drop",
    center: bool = True,
    response_weights: ColumnLike | None = None,
    period: ColumnLike | Literal[False] | None = None,
    baseline: object = None,
    baseline_as: BaselineAs = "covariate",
    person: ColumnLike | None = None,
    trials: ColumnLike | None = None,
    **unknown: object,
) -> ClusterResults | ResultsByOutcome:
    """Estimate the average effect of a randomized treatment, with inference for the design.

    The treatment's coefficient is the average treatment effect: whatever it is crossed with is
    centred at its weighted mean, unless ``center=False``.

    Parameters
    ----------
    formula : str
        A patsy formula: ``"y ~ T"``, ``"y ~ T + block"`` or ``"y ~ T*block"``, with covariates
        added (``+ x``) or crossed with the treatment (``+ T*x``). It is run as Python code.
        ``"y1 + y2 ~ T"`` fits several outcomes, each on its own rows.
    data : DataFrame
        Or a polars or pyarrow table, or a dict of columns.
    cluster : str, list of str or array, optional
        The unit that was randomized. Without it, each row was randomized on its own. A list of
        columns suits ids that restart, such as ``["district", "school"]``.
    block : str, list of str or array, optional
        The blocks, pairs or strata within which units were randomized; always categorical. By
        default a variable of the formula named block, stratum, strata or pair, or else the one
        cluster-level factor that is crossed with the treatment. False says that there are none.
    treatment : str or list of str, optional
        By default the first variable right of ``~`` that is not the block. A list names 0/1
        columns: each combination of them is an arm, and all zero is the control.
    control : label, optional
        The control arm. By default 0, or the level named control, placebo or comparison.
    weights : str or array, optional
        Sampling weights of the rows.
    cluster_size : str or array, optional
        Each cluster's full size, when only some of its members are in the data.
    estimand : {"individual", "cluster", "block"}
        Whose average effect: that of the average person, cluster or block.
    estimator : str
        "wls" is least squares on rows. For clusters of unequal size, "size_adjusted" also adjusts
        for size in each arm, and "hajek" pools ratio means over the blocks; both take the blocks
        from ``block=``. "means" fits cluster means, and "totals" and "ht" scaled cluster totals,
        with or without size as a covariate; "totals_unscaled" and "ht_unscaled" enter the
        covariates as cluster means, not times size. "pair_adjusted" and "strata_adjusted" adjust
        for covariates within pairs or strata.
    cov_type : str, optional
        "design", "design_robust", "design_fp", "design_sp", "CR0" to "CR3", "HC0" to "HC3",
        "nonrobust", "pcve", "matched_pair", "stratified", "jackknife", or a name given to
        `register_cov_type`. By default "design", or the estimator's own type if it has one. With
        few clusters, or clusters of unequal size, "design_robust" is the one to trust. It is the
        default with ``period=``; or "jackknife" is, where conditions change.
    cov_kwds : dict, optional
        The covariance type's options. ``{"groups": column or array}`` clusters the errors of CR0
        to CR3 on groups of whole clusters, such as districts.
    use_t : bool, optional
        Use Student's t, or the normal distribution; by default as the covariance type does.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value in any column used.
    subset : array, optional
        True for each row to use, or labels of the index.
    exposure : str or array, optional
        Each row's person-time. The outcome is then a count, and effects are on the rate.
    incomplete_blocks : {"drop", "keep"}
        Under ``T + block``, what to do with blocks that have one arm only. Stata keeps them.
    center : bool
        False gives statsmodels' coefficients where the treatment is crossed; `ate` stays.
    response_weights : str or array, optional
        One over each respondent's chance of responding, as from `response_weights`. They multiply
        the estimand's weights on everyone randomized, so keep the rows of those who were lost.
    period : str or array, optional
        The column of time: survey rounds, or the periods of a stepped wedge or a crossover. The
        conditions are then compared within each period, and may change within a cluster.
        ``"y ~ T"`` averages the periods' effects, and ``"y ~ T + period"`` fits a common one.
        False says that there are no periods.
    baseline : label, list of labels or False, optional
        The periods before the treatment; by default those before anyone is treated. It is needed
        when the treatment column holds the assigned arm in every period.
    baseline_as : {"covariate", "change", "none"}
        Adjust for the baseline mean of the outcome, subtract it, or leave it out.
    person : str, list of str or array, optional
        The ids of people who are followed. The baseline is then their own, not their cluster's.
    trials : str or array, optional
        The number of people in each row, of whom the outcome counts those with the event. Every
        figure is that of a 0/1 row for each person. Without ``cluster=``, the people were
        randomized one by one.

    Returns
    -------
    ClusterResults
        For several outcomes, a mapping from each to its results, which prints as one table.

    Raises
    ------
    DesignError
        If the data or the request is ambiguous or impossible, or a keyword is unknown.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> res = crt.wls("y ~ T*block + x", data, cluster="school", cov_type="design")
    >>> print(res.ate.loc[1, "df"])
    32.0
    """
    _refuse_unknown(unknown, wls)
    request = Request(
        cluster, block, treatment, control, weights, cluster_size, missing, subset,
        exposure, incomplete_blocks, center, response_weights,
        period, baseline, baseline_as, person, trials,
    )  # fmt: skip
    if formulas := by_outcome(formula):
        spec = Specification(estimand, estimator, cov_type, cov_kwds or {}, use_t)
        return _fit_each(formulas, data, request, spec)
    model = ClusterWLS(formula, data, estimand=estimand, estimator=estimator, **vars(request))
    return model.fit(cov_type, cov_kwds, use_t)


def _fit_each(
    formulas: Mapping[str, str], data: object, request: Request, spec: Specification
) -> ResultsByOutcome:
    """Fit each outcome, and issue one warning for each cause."""
    namespace, results, warnings = caller_namespace(), {}, []
    shared = SharedRightSide(formulas, data, namespace, request)
    by_rows: dict[int, Estimate] = {}  # outcomes that have the same rows share one design
    for name, text in formulas.items():
        model = object.__new__(ClusterWLS)
        try:
            sample, layout, parsed = shared.build(name, text, namespace)
            like = by_rows.get(id(sample.design))
            plain = Specification(spec.estimand, spec.estimator)
            model._fit_to(text, sample, layout, parsed, plain, like.sums if like else None)
            est = model._regression.estimate(spec.cov_type, spec.cov_kwds, spec.use_t)
        except DesignError as error:
            raise DesignError(error._note._within("For {name}: {note}", name=name)) from None
        if like is not None:
            est.take_size_from(like)
        by_rows.setdefault(id(est.sample.design), est)
        results[name] = ClusterResults(model, est)
        warnings.append((name, model._to_issue(est)))
    _warn(*once_for_all(warnings))
    return ResultsByOutcome(results)
