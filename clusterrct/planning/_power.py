"""Closed-form power, minimum detectable effect, and the number and size of clusters."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from clusterrct._typing import Alternative, Array
from clusterrct.errors import DesignError, _check_choice, _first_few, _warn
from clusterrct.numerics import _limits
from clusterrct.planning._closed_form import PlannedTrial
from clusterrct.planning._outcome import read_outcome, size_keyword
from clusterrct.planning._sequences import PlannedSequences, read_sequences
from clusterrct.planning._solve import notes_on, solve

_Estimand = Literal["individual", "cluster"]
_CovType = Literal["design", "design_robust", "design_sp"]
_Analysis = Literal["design", "mixed"]
_ONE_PERIOD = (
    "blocks",
    "share",
    "arms",
    "cluster_covariates",
    "cov_type",
    "effect_sd",
    "subclusters",
)
# statsmodels' words for an alternative, and scipy's, which the randomization test takes too.
SIDES = {"two-sided": 0, "larger": 1, "smaller": -1, "greater": 1, "less": -1}

_Rule = tuple[str, Callable[[Array], Array]]
_PROPORTION: _Rule = ("between 0 and 1, not a percentage", lambda x: (x > 0) & (x < 1))
_VARIANCE_SHARE: _Rule = ("from 0 to 1", lambda x: (x >= 0) & (x <= 1))
_COUNT: _Rule = ("a positive whole number", lambda x: (x >= 1) & (x == x.round()))
_POSITIVE: _Rule = ("positive", lambda x: x > 0)
_AT_LEAST_ONE: _Rule = ("at least 1", lambda x: x >= 1)
_CV: _Rule = ("from 0 to 5 (standard deviation over mean)", lambda x: (x >= 0) & (x <= 5))
_RULES: dict[str, _Rule] = {
    "effect": ("finite", np.isfinite),
    "margin": ("negative where higher is better, or positive where lower is", lambda x: x != 0),
    "clusters": _COUNT,
    "power": _PROPORTION,
    "cluster_size": _AT_LEAST_ONE,
    "icc": _VARIANCE_SHARE,
    "size_cv": _CV,
    "sd": _POSITIVE,
    "r2_cluster": _VARIANCE_SHARE,
    "r2_individual": _VARIANCE_SHARE,
    "cluster_covariates": ("a whole number, 0 or more", lambda x: (x >= 0) & (x == x.round())),
    "blocks": _COUNT,
    "share": _PROPORTION,
    "compliance": ("above 0 and at most 1", lambda x: (x > 0) & (x <= 1)),
    "alpha": ("between 0 and 0.5", lambda x: (x > 0) & (x < 0.5)),
    "arms": (
        f"a whole number from 2 to {_limits.ARMS}",
        lambda x: (x >= 2) & (x <= _limits.ARMS) & (x == x.round()),
    ),
    "control_proportion": _PROPORTION,
    "control_rate": _POSITIVE,
    "person_time": _POSITIVE,
    "rate_cv": _CV,
    "subclusters": _AT_LEAST_ONE,
    "icc_subcluster": _VARIANCE_SHARE,
    "effect_sd": ("0 or more", lambda x: x >= 0),
    "sequences": ("2 or more steps, or a 0/1 matrix", lambda x: (x >= 2) & (x == x.round())),
    "cac": _VARIANCE_SHARE,
    "iac": _VARIANCE_SHARE,
}


def power(
    *,
    effect: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    power: ArrayLike | None = None,
    cluster_size: ArrayLike | None = None,
    icc: ArrayLike | None = None,
    size_cv: ArrayLike = 0.0,
    sd: ArrayLike = 1.0,
    r2_cluster: ArrayLike = 0.0,
    r2_individual: ArrayLike = 0.0,
    cluster_covariates: ArrayLike = 0,
    blocks: ArrayLike | Literal["pairs"] = 1,
    share: ArrayLike = 0.5,
    compliance: ArrayLike = 1.0,
    estimand: _Estimand = "individual",
    alpha: ArrayLike = 0.05,
    alternative: Alternative = "two-sided",
    cov_type: _CovType | None = None,
    arms: ArrayLike = 2,
    control_proportion: ArrayLike | None = None,
    control_rate: ArrayLike | None = None,
    person_time: ArrayLike | None = None,
    rate_cv: ArrayLike | None = None,
    subclusters: ArrayLike | None = None,
    icc_subcluster: ArrayLike | None = None,
    effect_sd: ArrayLike | None = None,
    sequences: ArrayLike | None = None,
    cac: ArrayLike = 1.0,
    iac: ArrayLike = 0.0,
    analysis: _Analysis = "design",
    margin: ArrayLike | None = None,
) -> float | Array:
    """Solve for whichever of ``effect``, ``clusters`` and ``power`` is left out.

    Given all three, solve for ``cluster_size``, or for a rate's ``person_time``.

    The trial is analysed by ``wls("y ~ T*block + x", ...)``. Describe a measurement by
    ``cluster_size`` and ``icc``; add ``control_proportion`` for a yes/no outcome; or describe a
    rate by ``control_rate``, ``person_time`` and ``rate_cv``. Numeric arguments may be arrays, and
    broadcast against each other.

    Parameters
    ----------
    effect : float, optional
        The effect of receiving the treatment: in the units of ``sd``, or the difference between
        two proportions or rates.
    clusters : int, optional
        The number of clusters in all arms together.
    power : float, optional
        The chance of rejecting the hypothesis of no effect, or of showing non-inferiority.
    cluster_size : float
        The mean number of members measured in a cluster, over all its subclusters.
    icc : float
        The intraclass correlation of the outcome, before blocks and covariates.
    size_cv : float, default 0
        The standard deviation of cluster size, or of person-time, over its mean.
    sd : float, default 1
        The outcome's standard deviation among individuals. At 1, ``effect`` is an effect size.
    r2_cluster : float, default 0
        The share of the variance between clusters that blocks, matching and covariates explain.
    r2_individual : float, default 0
        The share of the variance within clusters that covariates explain.
    cluster_covariates : int, default 0
        The number of covariates that are constant within clusters. Each costs a degree of freedom.
    blocks : int or "pairs", default 1
        The number of blocks, taken to be as equal as possible, or matched pairs. With more arms
        "pairs" means tuples with one cluster in each.
    share : float, default 0.5
        The share of clusters that is treated. With more arms, it is the share among one treated
        arm and the control, so that 0.5 still makes all arms equal.
    compliance : float, default 1
        Take-up in the treated arm less take-up in the control arm. It scales the effect.
    estimand : {"individual", "cluster"}, default "individual"
        Whether people or clusters count equally.
    alpha : float, default 0.05
        The level of the test.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        The sign of the effect that the test looks for.
    cov_type : {"design", "design_robust", "design_sp"}, optional
        The planned analysis. By default "design", or "design_sp" if ``effect_sd`` is given.
    arms : int, default 2
        The number of arms, with the control. The power is that of one arm against the control;
        divide ``alpha`` to allow for several comparisons.
    control_proportion : float, optional
        The share of the control arm that has a yes/no outcome.
    control_rate : float, optional
        The control arm's events for each unit of person-time.
    person_time : float, optional
        The mean person-time observed in a cluster.
    rate_cv : float, optional
        The standard deviation of the clusters' true rates over their mean: Hayes and Bennett's k.
    subclusters : float, optional
        The number of groups, such as classes, that are measured in each cluster.
    icc_subcluster : float, optional
        The share of the variance that is between the subclusters of a cluster, beside ``icc``.
    effect_sd : float, optional
        The standard deviation of the effect over blocks, in the units of ``effect``. Giving it
        makes the blocks a sample from a population, whose average effect is tested.
    sequences : int or matrix, optional
        For a trial over time, analysed by ``wls("y ~ T", ..., period=)``: the number of steps of a
        stepped wedge, which has one period more; or 0 and 1, with a row for each sequence, a column
        for each period, and NaN where there are no data. ``[[0, 0], [0, 1]]`` is a parallel trial
        with a baseline. The clusters are dealt evenly over the rows, and ``cluster_size`` is that
        in one period.
    cac : float, default 1
        The cluster autocorrelation: the share of the variance between clusters that lasts from
        one period to any other.
    iac : float, default 0
        The same for people, if they are followed.
    analysis : {"design", "mixed"}, default "design"
        With ``sequences``, the default analysis of `wls`; or Hussey and Hughes's mixed model with
        known variances, which assumes an effect that is the same at every time.
    margin : float, optional
        For non-inferiority, the effect to rule out, in the units of ``effect``: negative where
        higher is better, and positive where lower is. The power is the chance that the two-sided
        1 − ``alpha`` interval lies wholly on its good side, a one-sided test at ``alpha`` / 2.
        With a one-sided ``alternative`` the test is at ``alpha``.

    Returns
    -------
    float, int or ndarray
        The quantity left out. ``clusters`` is rounded up to a whole number, to whole pairs, or with
        more than two equal arms to a multiple of their number, or to one of the ``sequences``. A
        size is the least whole number that reaches the power; if none does, the error gives the
        most power that these clusters can have, and the fewest that would do.

    See Also
    --------
    mde : The same, solved for the effect.
    simulate_power : Power from baseline or pilot data, for any analysis.

    Notes
    -----
    With equal clusters and arms and no covariates, the statistic is noncentral t with variance

    .. math:: \\frac{\\rho (1 - R^2_c) + (1 - \\rho)(1 - R^2_i) / n}{m p (1 - p)}

    and m − 2h degrees of freedom, or h − 1 for pairs. Otherwise the noncentral t is fitted to
    the moments of the estimate and of its estimated variance, with cluster size taken to be
    unrelated to blocks and outcomes.

    Examples
    --------
    >>> import clusterrct as crt
    >>> round(crt.power(effect=0.3, clusters=40, cluster_size=25, icc=0.1), 2)
    0.71
    >>> crt.power(effect=0.3, power=0.8, cluster_size=25, icc=0.1)
    50
    >>> crt.power(effect=0.3, clusters=[20, 40, 80], cluster_size=25, icc=0.1).round(2)
    array([0.41, 0.71, 0.95])
    >>> crt.power(effect=-0.1, control_proportion=0.4, power=0.8, cluster_size=50, icc=0.05)
    52
    >>> rate = dict(control_rate=0.0148, person_time=424, rate_cv=0.29)
    >>> round(crt.power(effect=-0.0044, clusters=56, **rate), 2)
    0.69
    >>> round(crt.power(effect=0.3, sequences=4, clusters=24, cluster_size=20, icc=0.05), 2)
    0.92
    >>> crt.power(effect=0.3, clusters=40, power=0.8, icc=0.05)  # members of a cluster
    17
    >>> cured = dict(control_proportion=0.85, cluster_size=30, icc=0.03)
    >>> crt.power(effect=0, margin=-0.1, power=0.8, **cured)
    27
    """
    numbers = dict(locals())
    matrix = _take_sequences(numbers)
    _check_choice("estimand", numbers.pop("estimand"), get_args(_Estimand))
    _check_choice("alternative", numbers.pop("alternative"), SIDES)
    unknown = left_out([name for name, value in numbers.items() if value is not None])
    _check_choice("cov_type", numbers.pop("cov_type"), (None, *get_args(_CovType)))
    optional = {name for name, default in (_power.__kwdefaults__ or {}).items() if default is None}
    numbers = {k: v for k, v in numbers.items() if v is not None or k not in optional}
    if isinstance(blocks, str):
        _check_choice("blocks", numbers.pop("blocks"), ("pairs",))

    arrays = _broadcast({name: checked(name, value) for name, value in numbers.items()})
    answers = np.empty(
        arrays["alpha"].shape, dtype=float if unknown in ("effect", "power") else int
    )
    planner = partial(_plan, estimand, alternative, cov_type, matrix, analysis)
    solved = []
    for index in np.ndindex(answers.shape):
        case = {name: float(array[index]) for name, array in arrays.items()}
        solved.append(solve(planner, case, unknown))
        answers[index] = solved[-1].answer
    _warn(*notes_on(solved))
    return answers if answers.ndim else answers.item()


def mde(
    *,
    clusters: ArrayLike,
    power: ArrayLike = 0.8,
    cluster_size: ArrayLike | None = None,
    icc: ArrayLike | None = None,
    size_cv: ArrayLike = 0.0,
    sd: ArrayLike = 1.0,
    r2_cluster: ArrayLike = 0.0,
    r2_individual: ArrayLike = 0.0,
    cluster_covariates: ArrayLike = 0,
    blocks: ArrayLike | Literal["pairs"] = 1,
    share: ArrayLike = 0.5,
    compliance: ArrayLike = 1.0,
    estimand: _Estimand = "individual",
    alpha: ArrayLike = 0.05,
    alternative: Alternative = "two-sided",
    cov_type: _CovType | None = None,
    arms: ArrayLike = 2,
    control_proportion: ArrayLike | None = None,
    control_rate: ArrayLike | None = None,
    person_time: ArrayLike | None = None,
    rate_cv: ArrayLike | None = None,
    subclusters: ArrayLike | None = None,
    icc_subcluster: ArrayLike | None = None,
    effect_sd: ArrayLike | None = None,
    sequences: ArrayLike | None = None,
    cac: ArrayLike = 1.0,
    iac: ArrayLike = 0.0,
    analysis: _Analysis = "design",
    margin: ArrayLike | None = None,
) -> float | Array:
    """Give the minimum detectable effect: the smallest that is found with the stated power.

    Parameters
    ----------
    clusters : int
        The number of clusters in all arms together.
    power : float, default 0.8
        The chance of rejecting the hypothesis of no effect.
    cluster_size, icc, size_cv, sd, r2_cluster, r2_individual, cluster_covariates
        The outcome and the clusters, as in :func:`power`.
    control_proportion, control_rate, person_time, rate_cv, subclusters, icc_subcluster
        A yes/no outcome, a rate or a third level, as in :func:`power`.
    blocks, effect_sd, arms, share, compliance, estimand, alpha, alternative, cov_type
        The design and the test, as in :func:`power`.
    sequences, cac, iac, analysis
        A trial over time, as in :func:`power`.
    margin : float, optional
        As in :func:`power`. The result is then the worst true effect at which non-inferiority is
        shown with this power. It may be a loss, or a gain that the treatment would need.

    Returns
    -------
    float or ndarray
        The effect; negative when ``alternative="less"``. A proportion or a rate can be detected
        to fall by another amount than to rise: for a fall at the two-sided 5% level, give
        ``alternative="less", alpha=0.025``.

    Examples
    --------
    >>> import clusterrct as crt
    >>> round(crt.mde(clusters=40, cluster_size=25, icc=0.1), 2)
    0.34
    """
    return _power(**locals())


_power = power  # mde's argument hides the function's name


def left_out(given: Collection[str]) -> str:
    """Name the quantity to solve for, from the names of the arguments that were given."""
    lacking = [name for name in ("effect", "clusters", "power") if name not in given]
    size = size_keyword(given)
    if len(lacking) == 1 or (not lacking and size not in given):
        return lacking[0] if lacking else size
    equal = "margin" in given and "effect" in lacking
    hint = " With margin=, give effect=0 if the arms are equally good." if equal else ""
    raise DesignError(
        "Give exactly two of effect=, clusters= and power=; the third is solved for. Or give all "
        f"three, and leave out {size}=.{hint}"
    )


def side_and_level(alternative: Alternative, alpha: float, margin: float) -> tuple[int, float]:
    """Give the sign that the test looks for, or 0 for either, and its level."""
    side = SIDES[alternative]
    if not margin:
        return side, alpha
    if side * margin > 0:
        sign, better = ("negative", "higher") if margin < 0 else ("positive", "lower")
        raise DesignError(
            f"A {sign} margin= means that {better} is better, but alternative={alternative!r} "
            "looks the other way. Leave out alternative=, or change the margin's sign."
        )
    return (1 if margin < 0 else -1), (alpha if side else alpha / 2)


def _take_sequences(given: dict[str, Any]) -> Array | None:
    """Check what goes with ``sequences``; take it out and return it, if it is a matrix."""
    defaults = _power.__kwdefaults__ or {}
    changed = [
        k
        for k, v in given.items()
        if np.any(np.array(v, object) != defaults[k])
        if k != "sequences"
    ]
    _check_choice("analysis", analysis := given.pop("analysis"), get_args(_Analysis))
    if given["sequences"] is None:
        if stray := [name for name in changed if name in ("cac", "iac", "analysis")]:
            raise DesignError(
                f"{stray[0]}= is for a trial over time. Give sequences= too: the number of steps "
                "of a stepped wedge, or [[0, 0], [0, 1]] for a parallel trial with a baseline."
            )
        return None
    if stray := [name for name in changed if name in _ONE_PERIOD]:
        raise DesignError(
            f"{stray[0]}= has no closed form with sequences=. Leave it out. For unequal shares, "
            "repeat a row of the matrix; count what blocks explain in r2_cluster=."
        )
    if analysis == "mixed" and "size_cv" in changed:
        raise DesignError('analysis="mixed" is for clusters of one size. Leave out size_cv=.')
    steps = np.array(given["sequences"], object)
    if steps.ndim < 2 and all(np.ndim(x) == 0 for x in steps.ravel()):
        return None
    return read_sequences(given.pop("sequences"))


def checked(name: str, value: object) -> Array:
    wording, allowed = _RULES[name]
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise DesignError(f"{name}= must be a number or an array, not {value!r}.") from None
    bad = array[~(np.isfinite(array) & allowed(array))]
    if bad.size:
        raise DesignError(f"{name}= must be {wording}; got {_first_few(bad)}.")
    return array


def _broadcast(arrays: dict[str, Array]) -> dict[str, Array]:
    try:
        return dict(zip(arrays, np.broadcast_arrays(*arrays.values()), strict=True))
    except ValueError:
        shapes = ", ".join(f"{name} {a.shape}" for name, a in arrays.items() if a.ndim)
        raise DesignError(
            f"These shapes do not broadcast: {shapes}. For a grid, index one with [:, None]."
        ) from None


def _plan(
    estimand: _Estimand,
    alternative: Alternative,
    cov_type: _CovType | None,
    matrix: Array | None,
    analysis: _Analysis,
    case: Mapping[str, float],
) -> PlannedTrial:
    blocks = int(case["blocks"]) if "blocks" in case else None
    if blocks is None and case["share"] != 0.5:
        raise DesignError("Pairs treat half of the clusters. Drop share=, or give blocks a number.")
    if blocks is None and case["cluster_covariates"]:
        raise DesignError(
            "With an effect for each pair, no cluster-level covariate can be estimated. Drop "
            "cluster_covariates=, and count what the matching explains in r2_cluster=."
        )
    effect_sd = case.get("effect_sd", 0.0 if cov_type == "design_sp" and blocks != 1 else None)
    if effect_sd is not None and blocks == 1:
        raise DesignError("effect_sd= is the spread over sampled blocks. Give blocks=2 or more.")
    if effect_sd is not None and blocks and cov_type in ("design", "design_robust"):
        raise DesignError(
            f"cov_type={cov_type!r} tests the effect in the trial's own blocks, and effect_sd= "
            "makes them a sample, for cov_type='design_sp'. Leave out one of the two."
        )
    margin = case.get("margin", 0.0)
    if margin and case["compliance"] != 1:
        raise DesignError(
            "Partial take-up makes the arms alike, which favours non-inferiority, so margin= does "
            "not go with compliance=. Leave it out, and multiply effect= by it; to rule out the "
            "margin among those who comply, multiply margin= too."
        )
    side, level = side_and_level(alternative, case["alpha"], margin)
    rows = read_sequences(case["sequences"]) if "sequences" in case else matrix
    over_time = None
    if rows is not None:
        over_time = PlannedSequences(rows, case["cac"], case["iac"], analysis == "mixed")
    return PlannedTrial(
        read_outcome(case),
        size_cv2=case["size_cv"] ** 2,
        by_size=estimand == "individual",
        blocks=blocks,
        effect_sd=effect_sd and effect_sd * case["compliance"] / case["sd"],
        arms=int(case["arms"]),
        share=case["share"],
        covariates=int(case["cluster_covariates"]),
        robust=cov_type == "design_robust",
        alpha=level,
        side=side,
        sequences=over_time,
        margin=margin / case["sd"],
    )
