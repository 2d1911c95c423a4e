"""Closed-form power, minimum detectable effect and number of clusters."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from clusterrct._typing import Array
from clusterrct.covariance._expected_size import TOO_SMALL
from clusterrct.errors import DesignError, _check_choice, _first_few, _warn
from clusterrct.notes import Note
from clusterrct.planning._closed_form import PlannedTrial, Statistic, obstacle, statistic

_MOST_CLUSTERS = 10**9
_MOST_CHECKED_CV = 0.6
# statsmodels' words for an alternative, and scipy's, which the randomization test takes too.
SIDES = {"two-sided": 0, "larger": 1, "smaller": -1, "greater": 1, "less": -1}

_Rule = tuple[str, Callable[[Array], Array]]
_PROPORTION: _Rule = ("between 0 and 1, not a percentage", lambda x: (x > 0) & (x < 1))
_VARIANCE_SHARE: _Rule = ("from 0 to 1", lambda x: (x >= 0) & (x <= 1))
_COUNT: _Rule = ("a positive whole number", lambda x: (x >= 1) & (x == x.round()))
_RULES: dict[str, _Rule] = {
    "effect": ("finite", np.isfinite),
    "clusters": _COUNT,
    "power": _PROPORTION,
    "cluster_size": ("at least 1", lambda x: x >= 1),
    "icc": _VARIANCE_SHARE,
    "size_cv": ("from 0 to 5 (standard deviation over mean)", lambda x: (x >= 0) & (x <= 5)),
    "sd": ("positive", lambda x: x > 0),
    "r2_cluster": _VARIANCE_SHARE,
    "r2_individual": _VARIANCE_SHARE,
    "cluster_covariates": ("a whole number, 0 or more", lambda x: (x >= 0) & (x == x.round())),
    "blocks": _COUNT,
    "share": _PROPORTION,
    "compliance": ("above 0 and at most 1", lambda x: (x > 0) & (x <= 1)),
    "alpha": ("between 0 and 0.5", lambda x: (x > 0) & (x < 0.5)),
}


def power(
    *,
    effect: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    power: ArrayLike | None = None,
    cluster_size: ArrayLike,
    icc: ArrayLike,
    size_cv: ArrayLike = 0.0,
    sd: ArrayLike = 1.0,
    r2_cluster: ArrayLike = 0.0,
    r2_individual: ArrayLike = 0.0,
    cluster_covariates: ArrayLike = 0,
    blocks: ArrayLike | str = 1,
    share: ArrayLike = 0.5,
    compliance: ArrayLike = 1.0,
    estimand: str = "individual",
    alpha: ArrayLike = 0.05,
    alternative: str = "two-sided",
) -> float | Array:
    """Solve for whichever of ``effect``, ``clusters`` and ``power`` is left out.

    The trial has two arms and is analysed by ``wls("y ~ T*block + x", ...)`` with the default
    covariance. Numeric arguments may be arrays, and broadcast against each other.

    Parameters
    ----------
    effect : float, optional
        The effect of receiving the treatment, in the units of ``sd``.
    clusters : int, optional
        The number of clusters in both arms together.
    power : float, optional
        The chance of rejecting the hypothesis of no effect.
    cluster_size : float
        The mean number of members measured in a cluster.
    icc : float
        The intraclass correlation of the outcome, before blocks and covariates.
    size_cv : float, default 0
        The standard deviation of cluster size over its mean.
    sd : float, default 1
        The outcome's standard deviation among individuals. At 1, ``effect`` is an effect size.
    r2_cluster : float, default 0
        The share of the variance between clusters that blocks, matching and covariates explain.
    r2_individual : float, default 0
        The share of the variance within clusters that covariates explain.
    cluster_covariates : int, default 0
        The number of covariates that are constant within clusters. Each costs a degree of freedom.
    blocks : int or "pairs", default 1
        The number of blocks, taken to be as equal as possible, or matched pairs.
    share : float, default 0.5
        The share of clusters that is treated.
    compliance : float, default 1
        Take-up in the treated arm less take-up in the control arm. It scales the effect.
    estimand : {"individual", "cluster"}, default "individual"
        Whether people or clusters count equally.
    alpha : float, default 0.05
        The level of the test.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        The sign of the effect that the test looks for.

    Returns
    -------
    float, int or ndarray
        The quantity left out. ``clusters`` is rounded up to a whole number, or to whole pairs.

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
    """
    numbers = dict(locals())
    _check_choice("estimand", numbers.pop("estimand"), ("individual", "cluster"))
    _check_choice("alternative", numbers.pop("alternative"), SIDES)
    left_out = [name for name in ("effect", "clusters", "power") if numbers[name] is None]
    if len(left_out) != 1:
        raise DesignError(
            "Give exactly two of effect=, clusters= and power=; the third is solved for."
        )
    del numbers[left_out[0]]
    if isinstance(blocks, str):
        _check_choice("blocks", numbers.pop("blocks"), ("pairs",))

    arrays = _broadcast({name: checked(name, value) for name, value in numbers.items()})
    answers = np.empty(arrays["icc"].shape, dtype=int if clusters is None else float)
    tests = []
    for index in np.ndindex(answers.shape):
        case = {name: float(array[index]) for name, array in arrays.items()}
        answers[index], test = _solve(case, estimand, alternative)
        tests.append(test)
    _warn_of_unequal_sizes(tests, arrays["size_cv"])
    return answers if answers.ndim else answers.item()


def mde(
    *,
    clusters: ArrayLike,
    power: ArrayLike = 0.8,
    cluster_size: ArrayLike,
    icc: ArrayLike,
    size_cv: ArrayLike = 0.0,
    sd: ArrayLike = 1.0,
    r2_cluster: ArrayLike = 0.0,
    r2_individual: ArrayLike = 0.0,
    cluster_covariates: ArrayLike = 0,
    blocks: ArrayLike | str = 1,
    share: ArrayLike = 0.5,
    compliance: ArrayLike = 1.0,
    estimand: str = "individual",
    alpha: ArrayLike = 0.05,
    alternative: str = "two-sided",
) -> float | Array:
    """Give the minimum detectable effect: the smallest that is found with the stated power.

    Parameters
    ----------
    clusters : int
        The number of clusters in both arms together.
    power : float, default 0.8
        The chance of rejecting the hypothesis of no effect.
    cluster_size, icc, size_cv, sd, r2_cluster, r2_individual, cluster_covariates
        The outcome and the clusters, as in :func:`power`.
    blocks, share, compliance, estimand, alpha, alternative
        The design and the test, as in :func:`power`.

    Returns
    -------
    float or ndarray
        The effect in the units of ``sd``; negative when ``alternative="smaller"``.

    Examples
    --------
    >>> import clusterrct as crt
    >>> round(crt.mde(clusters=40, cluster_size=25, icc=0.1), 2)
    0.34
    """
    return _power(**locals())


_power = power  # mde's argument hides the function's name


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


def _plan(case: dict[str, float], estimand: str, alternative: str) -> PlannedTrial:
    between = case["icc"] * (1 - case["r2_cluster"])
    within = (1 - case["icc"]) * (1 - case["r2_individual"]) / case["cluster_size"]
    if between + within == 0:
        raise DesignError("No variance is left unexplained. Lower r2_cluster= or r2_individual=.")
    cv2 = case["size_cv"] ** 2
    if cv2 and case["cluster_size"] == 1:
        raise DesignError("Clusters with a mean size of 1 cannot vary in size. Set size_cv=0.")
    if estimand == "cluster":  # equal weights; E[1/n] is (1 + cv²) / E[n] for lognormal sizes
        between, within, cv2 = between + within * (1 + cv2), 0.0, 0.0
    blocks = int(case["blocks"]) if "blocks" in case else None
    if blocks is None and case["share"] != 0.5:
        raise DesignError("Pairs treat half of the clusters. Drop share=, or give blocks a number.")
    covariates = int(case["cluster_covariates"])
    if blocks is None and covariates:
        raise DesignError(
            "With an effect for each pair, no cluster-level covariate can be estimated. Drop "
            "cluster_covariates=, and count what the matching explains in r2_cluster=."
        )
    share, alpha, two_sided = case["share"], case["alpha"], alternative == "two-sided"
    return PlannedTrial(between, within, cv2, blocks, share, covariates, alpha, two_sided)


def _solve(case: dict[str, float], estimand: str, alternative: str) -> tuple[float, Statistic]:
    plan = _plan(case, estimand, alternative)
    # From the user's effect to the standardized effect of assignment, in the tested direction.
    scale = case["compliance"] / case["sd"] * (SIDES[alternative] or 1)
    if case.get("power", 1) <= plan.alpha:
        raise DesignError(f"power= must be above alpha, {plan.alpha:g}; got {case['power']:g}.")
    if "clusters" not in case:
        clusters = _clusters_needed(plan, case["effect"] * scale, case["power"])
        return clusters, statistic(plan, clusters)
    test = statistic(plan, int(case["clusters"]))
    if "effect" not in case:
        return _detectable_effect(test, case["power"]) / scale, test
    return test.power(case["effect"] * scale), test


def _detectable_effect(test: Statistic, target: float) -> float:
    if test.power(0) >= target:
        raise DesignError(
            f"This design rejects {test.power(0):.0%} of the time with no effect at all. "
            "Ask for more power."
        )
    high = math.sqrt(test.variance)
    for _ in range(40):
        if test.power(high) >= target:
            return brentq(lambda effect: test.power(effect) - target, 0, high, xtol=high * 1e-12)
        high *= 2
    raise DesignError(
        f"No effect reaches a power of {target:g}: with so few small blocks of unequal weight, the "
        "standard error grows with the effect. Use more clusters or estimand='cluster'."
    )


def _clusters_needed(plan: PlannedTrial, effect: float, target: float) -> int:
    if effect == 0 or (effect < 0 and not plan.two_sided):
        raise DesignError(
            "No number of clusters detects an effect that is zero, or on the side that "
            "alternative= does not test. Change effect= or alternative=."
        )
    step = 1 if plan.blocks else 2

    def enough(clusters: int) -> bool:
        return not obstacle(plan, clusters) and statistic(plan, clusters).power(effect) >= target

    high = 2 * (plan.blocks or 1)
    low = high - step
    while not enough(high):
        if high > _MOST_CLUSTERS:
            raise DesignError(
                f"Over {_MOST_CLUSTERS:,} clusters would be needed. Check that effect= is in the "
                "units of sd=."
            )
        low, high = high, 2 * high
    while high - low > step:
        middle = (low + high) // (2 * step) * step
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def overstated(test: str, size: float, advice: str) -> Note:
    text = "{test} rejects {size:.1%} of the time with no effect; the power includes that excess."
    return Note("power_overstated", text, advice, test=test, size=size)


def _warn_of_unequal_sizes(tests: list[Statistic], size_cv: Array) -> None:
    if sizes := [test.power(0) for test in tests if test.expected < TOO_SMALL * test.variance]:
        test = (
            "With so few clusters of unequal size in each arm of a block, the default standard "
            "error is too small: at worst the test"
        )
        advice = "Use more clusters, larger blocks or estimand='cluster'."
        _warn(overstated(test, max(sizes), advice))
    if (size_cv > _MOST_CHECKED_CV).any():
        text = (
            "With size_cv above {most}, power depends on the shape of the size distribution and "
            "the closed form can be several points off."
        )
        _warn(Note("power_approximate", text, "Use simulate_power().", most=_MOST_CHECKED_CV))
