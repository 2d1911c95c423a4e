"""The entry point for choosing covariates by the lasso."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from clusterrct._display import Printable
from clusterrct._typing import ColumnLike, Seed
from clusterrct.data._frames import id_names
from clusterrct.errors import DesignError, _check_choice, _first_few, _warn
from clusterrct.formula._parse import caller_namespace, parse
from clusterrct.formula._roles import is_block_name
from clusterrct.model import ClusterWLS
from clusterrct.notes import Note
from clusterrct.preparation._lasso import choose
from clusterrct.preparation._predictors import named_columns, refuse_roles
from clusterrct.results import ClusterResults


@dataclass(frozen=True, repr=False, eq=False)
class CovariateSelection(Printable):
    """The covariates that the lasso chose; returned by `select_covariates`.

    Attributes
    ----------
    selected : list of str
        The candidates chosen, with ``"a:b"`` for a product.
    formula : str
        The formula with them added. It spells out the chosen levels of text columns and the
        filling of gaps, so `wls` takes it with the same data and loses no row.
    notes : list of str
        The warnings about the choice.
    """

    selected: list[str]
    formula: str
    notes: list[Note]
    _model: ClusterWLS
    _covariance: dict[str, Any]

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ClusterResults:
        """Fit `formula` to the rows; the parameters are those of `wls`."""
        given: dict[str, Any] = {"cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": use_t}
        earlier = self._covariance if cov_type is None else {}
        return self._model.fit(**earlier | {k: v for k, v in given.items() if v is not None})

    def _parts(self) -> list[Any]:
        chosen = ", ".join(self.selected) or "none"
        return [f"Covariates chosen by the lasso: {chosen}", self.formula, *self.notes]


def select_covariates(
    formula: str,
    data: object,
    candidates: Iterable[str],
    *,
    cluster: ColumnLike | None = None,
    products: bool = False,
    seed: Seed = None,
    **keywords: Any,
) -> CovariateSelection:
    """Choose covariates by the lasso on cluster means, cross-validated over whole clusters.

    The standard errors of the fit take the choice as given, so they are too small when clusters
    are few or candidates many; a warning says when. It needs the extra ``learn``.

    Parameters
    ----------
    formula : str
        As in `wls`. Its treatment, blocks and covariates always stay.
    data : DataFrame
    candidates : list of str
        Columns measured before randomization. They may hold text and have missing values.
    cluster : str, list of str or array, optional
        As in `wls`.
    products : bool
        Also offer the product of every two candidates. A chosen product brings both along.
    seed : int or Generator, optional
        For the folds. The order of the rows does not matter.
    **keywords
        Other keywords of `wls`, such as ``block``, ``weights`` or ``estimand``.

    Returns
    -------
    CovariateSelection
        With ``selected``, ``formula`` and ``fit()``.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> choice = crt.select_covariates("y ~ T*block", data, ["x", "sex"], cluster="school", seed=1)
    >>> choice.formula
    'y ~ T*block + x'
    >>> choice.fit().cov_type
    'design'
    """
    _check_choice("products=", products, (True, False))
    of_the_fit = keywords.keys() & {"cov_type", "cov_kwds", "use_t"}
    covariance = {name: keywords.pop(name) for name in of_the_fit}
    base = ClusterWLS(formula, data, cluster=cluster, **keywords)._regression
    sample, roles = base.sample, base.sample.roles
    if sample.timeline is not None:
        raise DesignError(
            "The lasso needs one mean for each cluster, so it does not take period=. Select on one "
            "period with subset=, and pass the formula chosen to wls()."
        )
    if sample.design.tallies is not None:
        raise DesignError(
            "The lasso holds out some of those randomized, so with trials= it needs cluster=. "
            "Otherwise give it a row for each person."
        )
    columns = [c.take(sample.rows) for c in named_columns(sample.frame, candidates, "candidates")]

    parsed = parse(formula, sample.frame, caller_namespace())
    taken = [roles.outcome, roles.treatment, roles.cluster, roles.block]
    for value in (cluster, keywords.get("block"), keywords.get("treatment")):
        taken += id_names(sample.frame, value)
    if len(left := parsed.factors[parsed.outcome].variables) == 1:  # a gain may use its baseline
        taken += left
    refuse_roles(columns, taken)
    alike = [column.name for column in columns if is_block_name(column.name)]
    if alike and keywords.get("block") is None:
        raise DesignError(
            f"A formula would take the candidate {_first_few(alike)} as the block. Name the blocks "
            "with block=, or rename the column."
        )

    chosen, notes = choose(sample, columns, base.spec.estimand, products, seed)
    extended = " + ".join([formula, *(column.term for column in chosen)])
    model = ClusterWLS(extended, data, cluster=cluster, **keywords)
    model._regression.sample.warnings.extend(notes)  # so that the results keep them
    _warn(*notes)
    selected = list(dict.fromkeys(column.source for column in chosen))
    return CovariateSelection(selected, extended, notes, model, covariance)
