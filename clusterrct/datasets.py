"""Simulated trials of schools and their pupils, with known effects.

Each generator returns a DataFrame with one row for each pupil:

- ``school``, and ``block``, ``pair`` or ``stratum``: who was randomized, and within what;
- ``T``: 1 if the school was assigned to treatment;
- ``y``: the outcome, with variance about 1 within a block;
- ``x`` and ``sex``: a baseline score that explains about a third of ``y``, and a subgroup;
- ``size``: the number of pupils in the school;
- ``effect``: the pupil's true effect, which no real trial has.

``data.attrs["true_effect"]`` is the true effect on the average pupil, and
``data.attrs["true_cluster_effect"]`` that on the average school. The trials over time have a
column ``period`` and no blocks or sizes, and their true effects are those of the periods in which
the conditions are compared. The trials with other outcomes, or with two stages, name their own.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd

from clusterrct._typing import Array, Seed
from clusterrct.errors import DesignError

__all__ = [
    "blocked_trial",
    "noncompliance_trial",
    "ordinal_trial",
    "paired_trial",
    "panel_trial",
    "skewed_trial",
    "stepped_wedge",
    "stratified_trial",
    "survival_trial",
    "two_stage_trial",
]


def blocked_trial(
    blocks: int = 4,
    clusters_per_block: int = 10,
    *,
    mean_size: float = 30,
    size_cv: float = 0.3,
    icc: float = 0.15,
    effect: float = 0.3,
    effect_sd: float = 0.1,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a trial that treats half the schools of each block.

    Parameters
    ----------
    blocks, clusters_per_block : int
    mean_size, size_cv : float
        The mean number of pupils in a school, and its coefficient of variation.
    icc : float
        The share of the outcome's variance within a block that lies between schools.
    effect, effect_sd : float
        The mean of the schools' effects, and their standard deviation.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        Simulated pupils, with the true effect in ``attrs["true_effect"]``.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> list(data)
    ['school', 'block', 'T', 'y', 'x', 'sex', 'size', 'effect']
    >>> round(data.attrs["true_effect"], 1)
    0.3
    """
    _require_counts(blocks=(blocks, 1), clusters_per_block=(clusters_per_block, 2))
    rng = np.random.default_rng(seed)
    block = np.repeat(np.arange(blocks), clusters_per_block)
    level = rng.normal(0, 0.5, blocks)[block]
    return _pupils(rng, "block", block, level, 0.5, mean_size, size_cv, icc, effect, effect_sd)


def paired_trial(
    pairs: int = 20,
    *,
    mean_size: float = 30,
    size_cv: float = 0.3,
    icc: float = 0.15,
    effect: float = 0.3,
    effect_sd: float = 0.1,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a trial that pairs schools on ``baseline`` and treats one of each pair.

    Pairs are numbered in order of ``baseline``, so neighbouring pairs are alike.

    Parameters
    ----------
    pairs : int
    mean_size, size_cv, icc, effect, effect_sd, seed
        As in `blocked_trial`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import clusterrct as crt
    >>> crt.datasets.paired_trial(12, seed=1)["school"].nunique()
    24
    """
    _require_counts(pairs=(pairs, 1))
    rng = np.random.default_rng(seed)
    baseline, pair = np.sort(rng.normal(size=2 * pairs)), np.arange(2 * pairs) // 2
    data = _pupils(rng, "pair", pair, baseline / 2, 0.5, mean_size, size_cv, icc, effect, effect_sd)
    data.insert(5, "baseline", baseline[data["school"] - 1])
    return data


def stratified_trial(
    clusters: int = 120,
    strata: int = 3,
    *,
    share: float = 0.5,
    mean_size: float = 30,
    size_cv: float = 0.3,
    icc: float = 0.15,
    effect: float = 0.3,
    effect_sd: float = 0.1,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a trial that treats a share of the schools in each of a few large strata.

    Parameters
    ----------
    clusters, strata : int
    share : float
        The share of each stratum's schools that is treated, rounded down.
    mean_size, size_cv, icc, effect, effect_sd, seed
        As in `blocked_trial`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import clusterrct as crt
    >>> crt.datasets.stratified_trial(seed=1)["stratum"].nunique()
    3
    """
    _require_counts(strata=(strata, 1), clusters=(clusters, 2 * strata))
    _require_shares(share=share)
    rng = np.random.default_rng(seed)
    stratum = np.arange(clusters) * strata // clusters
    level = rng.normal(0, 0.5, strata)[stratum]
    return _pupils(
        rng, "stratum", stratum, level, share, mean_size, size_cv, icc, effect, effect_sd
    )


def noncompliance_trial(
    blocks: int = 4,
    clusters_per_block: int = 10,
    *,
    compliers: float = 0.7,
    always_takers: float = 0.05,
    mean_size: float = 30,
    size_cv: float = 0.3,
    icc: float = 0.15,
    effect: float = 0.5,
    effect_sd: float = 0.1,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a blocked trial in which not every pupil does as assigned.

    The column ``received`` says who took the treatment. Pupils who never take it tend to have
    lower outcomes, so comparing by receipt is biased. ``attrs["true_effect"]`` is the effect of
    assignment, and ``attrs["true_complier_effect"]`` that of receipt on the compliers.

    Parameters
    ----------
    compliers, always_takers : float
        The shares who take the treatment only if assigned, and in any case.
    effect, effect_sd : float
        The mean and the standard deviation over schools of the effect of receipt.
    blocks, clusters_per_block, mean_size, size_cv, icc, seed
        As in `blocked_trial`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import clusterrct as crt
    >>> round(crt.datasets.noncompliance_trial(seed=1).attrs["true_complier_effect"], 1)
    0.5
    """
    _require_shares(compliers=compliers, always_takers=always_takers)
    _require_shares(**{"compliers + always_takers": compliers + always_takers})
    rng = np.random.default_rng(seed)
    sizes = {"mean_size": mean_size, "size_cv": size_cv, "icc": icc}
    data = blocked_trial(
        blocks, clusters_per_block, effect=effect, effect_sd=effect_sd, seed=rng, **sizes
    )
    kind = rng.random(len(data))
    complier, always = kind < compliers, kind >= 1 - always_takers
    received = always | (complier & (data["T"] == 1))
    data["y"] += data["effect"] * (received - data["T"]) - 0.5 * ~(complier | always)
    data.insert(3, "received", received.astype(int))
    data.attrs["true_complier_effect"] = float(data["effect"][complier].mean())
    data["effect"] *= complier
    return _with_truth(data)


def two_stage_trial(
    blocks: int = 4,
    clusters_per_arm: int = 5,
    *,
    shares: Mapping[str, float] | None = None,
    take_up: float = 0.8,
    mean_size: float = 30,
    size_cv: float = 0.3,
    icc: float = 0.15,
    effect: float = 0.5,
    spillover: float = 0.5,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a trial that gives each school a ``share``, and makes that many pupils an offer.

    Some of those ``offered`` have ``received`` the treatment. It helps them, and everyone gains
    from the share of the school that is offered it. ``attrs`` has ``"true_direct_effect"``, and
    ``"true_spillover"`` by arm.

    Parameters
    ----------
    blocks, clusters_per_arm : int
        The number of blocks, and of schools that each has in each arm.
    shares : dict, optional
        The share offered in each arm; by default ``{"control": 0, "low": 1/3, "high": 2/3}``.
    take_up : float
        The chance that a pupil takes up an offer.
    effect, spillover : float
        The effect of receipt, and what everyone would gain if the whole school had an offer.
    mean_size, size_cv, icc, seed
        As in `blocked_trial`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import clusterrct as crt
    >>> list(crt.datasets.two_stage_trial(seed=1))
    ['school', 'block', 'share', 'offered', 'received', 'y', 'x', 'sex', 'size']
    """
    shares = {"control": 0, "low": 1 / 3, "high": 2 / 3} if shares is None else shares
    if not isinstance(shares, Mapping) or len(shares) < 2:
        raise DesignError(
            "shares is a dict of two or more arms, such as {'low': 0.4, 'high': 0.8}."
        )
    _require_counts(clusters_per_arm=(clusters_per_arm, 1))
    _require_shares(take_up=take_up, **{f"shares[{arm!r}]": x for arm, x in shares.items()})
    rng, per_block = np.random.default_rng(seed), len(shares) * clusters_per_arm
    data = _untreated(blocks, per_block, mean_size, size_cv, icc, rng)
    arms = rng.permuted(np.tile(np.arange(per_block) % len(shares), (blocks, 1)), axis=1).ravel()
    arm, size = arms[data["school"] - 1], data["size"].to_numpy()
    share = np.array(list(shares.values()), float)[arm]
    turn = pd.Series(rng.random(len(data))).groupby(data["school"]).rank().to_numpy()
    offered, complier = turn <= np.rint(share * size), rng.random(len(data)) < take_up
    data["y"] += effect * (offered & complier) + spillover * share
    data = data.drop(columns="T")
    data.insert(2, "share", np.array(list(shares), dtype=object)[arm])
    data.insert(3, "offered", offered.astype(int))
    data.insert(4, "received", (offered & complier).astype(int))
    first, *others = shares
    data.attrs = {
        "true_direct_effect": float(effect * complier.mean()),
        "true_spillover": {one: spillover * (shares[one] - shares[first]) for one in others},
    }
    return data


def skewed_trial(
    blocks: int = 4,
    clusters_per_block: int = 10,
    *,
    mean_size: float = 30,
    size_cv: float = 0.3,
    icc: float = 0.15,
    effect: float = 0.3,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a blocked trial whose ``y`` is lognormal, like earnings, and gains most at the top.

    ``y0`` and ``y1`` hold each pupil's outcome without and with the treatment, from which any true
    effect follows.

    Parameters
    ----------
    effect : float
        The effect in standard deviations of the logarithm, within a block.
    blocks, clusters_per_block, mean_size, size_cv, icc, seed
        As in `blocked_trial`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.skewed_trial(seed=1)
    >>> (data["y1"].quantile([0.1, 0.9]) - data["y0"].quantile([0.1, 0.9])).is_monotonic_increasing
    True
    """
    data = _untreated(blocks, clusters_per_block, mean_size, size_cv, icc, seed)
    y0, y1 = (100 * np.exp(0.7 * (data["y"] + effect * treated)) for treated in (0, 1))
    data = data.assign(y=y1.where(data["T"] == 1, y0), effect=y1 - y0, y0=y0, y1=y1)
    return _with_truth(data)


def ordinal_trial(
    blocks: int = 4,
    clusters_per_block: int = 10,
    *,
    mean_size: float = 30,
    size_cv: float = 0.3,
    icc: float = 0.15,
    effect: float = 0.3,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a blocked trial whose outcome is a ``grade``: an ordered Categorical of four words.

    ``attrs["true_win_probability"]`` is the chance that a pupil with the treatment has a higher
    grade than another without it, ties counting half.

    Parameters
    ----------
    effect : float
        The effect on the unseen score that is graded.
    blocks, clusters_per_block, mean_size, size_cv, icc, seed
        As in `blocked_trial`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import clusterrct as crt
    >>> list(crt.datasets.ordinal_trial(seed=1)["grade"].cat.categories)
    ['fail', 'pass', 'good', 'excellent']
    """
    data = _untreated(blocks, clusters_per_block, mean_size, size_cv, icc, seed)
    without, with_it = (np.digitize(data["y"] + effect * t, [-0.7, 0.3, 1.2]) for t in (0, 1))
    grades = pd.Index(["fail", "pass", "good", "excellent"])
    rank = np.where(data["T"], with_it, without)
    data.insert(3, "grade", pd.Categorical.from_codes(rank, grades, ordered=True))
    share = np.bincount(without, minlength=len(grades)) / len(data)
    data.attrs["true_win_probability"] = float((share.cumsum() - share / 2)[with_it].mean())
    return data.drop(columns="y")


def survival_trial(
    blocks: int = 4,
    clusters_per_block: int = 10,
    *,
    mean_size: float = 30,
    size_cv: float = 0.3,
    icc: float = 0.15,
    effect: float = 0.3,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a blocked trial that delays dropping out, and follows pupils for up to 24 months.

    ``event`` is 1 if the pupil dropped out at that ``time``, and 0 if the follow-up ended then.
    ``time0`` and ``time1`` hold the uncensored times without and with the treatment, from which
    any true effect follows.

    Parameters
    ----------
    effect : float
        The effect on the logarithm of the time.
    blocks, clusters_per_block, mean_size, size_cv, icc, seed
        As in `blocked_trial`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import clusterrct as crt
    >>> float(crt.datasets.survival_trial(seed=1)["time"].max())
    24.0
    """
    rng = np.random.default_rng(seed)
    data = _untreated(blocks, clusters_per_block, mean_size, size_cv, icc, rng)
    time0, time1 = (15 * np.exp(data["y"] + effect * treated) for treated in (0, 1))
    time = time1.where(data["T"] == 1, time0)
    followed = np.minimum(rng.exponential(60, len(data)), 24)
    data.insert(3, "time", np.minimum(time, followed))
    data.insert(4, "event", (time <= followed).astype(int))
    return data.drop(columns="y").assign(time0=time0, time1=time1)


def _untreated(
    blocks: int, per_block: int, mean_size: float, size_cv: float, icc: float, seed: Seed
) -> pd.DataFrame:
    """Return a blocked trial in which the treatment has done nothing yet."""
    sizes = {"mean_size": mean_size, "size_cv": size_cv, "icc": icc}
    data = blocked_trial(blocks, per_block, effect=0, effect_sd=0, seed=seed, **sizes)
    data.attrs = {}
    return data.drop(columns="effect")


def stepped_wedge(
    steps: int = 4,
    clusters_per_step: int = 6,
    *,
    mean_size: float = 30,
    size_cv: float = 0.3,
    icc: float = 0.15,
    effect: float = 0.3,
    growth: float = 0.0,
    trend: float = 0.2,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a stepped wedge, with new pupils in each period.

    No school is treated in period 1, and those of ``sequence`` s are from period s + 1 on. ``T``
    is the school's condition in that period.

    Parameters
    ----------
    steps, clusters_per_step : int
    effect, growth : float
        The effect in a school's first period treated, and what each further period adds.
    trend : float
        What each period adds to the outcome, with or without the treatment.
    mean_size, size_cv, icc, seed
        As in `blocked_trial`. The size is that in one period.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.stepped_wedge(seed=1)
    >>> data.groupby("period")["T"].max().tolist()
    [0, 1, 1, 1, 1]
    """
    _require_counts(steps=(steps, 2), clusters_per_step=(clusters_per_step, 1))
    rng = np.random.default_rng(seed)
    sequence = rng.permutation(np.repeat(np.arange(1, steps + 1), clusters_per_step))
    since = np.arange(steps + 1) - sequence[:, None]
    effects = np.where(since >= 0, effect + growth * since, np.nan)
    data = _over_time(rng, effects, False, mean_size, size_cv, icc, trend)
    data.insert(1, "sequence", sequence[data["school"] - 1])
    data.insert(3, "T", (data["period"] > data["sequence"]).astype(int))
    return data


def panel_trial(
    clusters: int = 40,
    rounds: int = 3,
    *,
    mean_size: float = 30,
    size_cv: float = 0.3,
    icc: float = 0.15,
    effect: float = 0.3,
    growth: float = 0.0,
    trend: float = 0.2,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a trial that treats half the schools, and follows each ``pupil`` over the rounds.

    Period 1 is the baseline. ``T`` is the assigned arm, there too.

    Parameters
    ----------
    clusters, rounds : int
    mean_size, size_cv, icc, effect, growth, trend, seed
        As in `stepped_wedge`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import clusterrct as crt
    >>> list(crt.datasets.panel_trial(seed=1))
    ['school', 'pupil', 'period', 'T', 'y', 'x', 'sex', 'effect']
    """
    _require_counts(clusters=(clusters, 2), rounds=(rounds, 2))
    rng = np.random.default_rng(seed)
    treated, since = rng.permutation(np.arange(clusters) % 2), np.arange(rounds) - 1
    effects = np.where(treated[:, None] * (since >= 0), effect + growth * since, np.nan)
    data = _over_time(rng, effects, True, mean_size, size_cv, icc, trend)
    data.insert(3, "T", treated[data["school"] - 1])
    return data


def _over_time(
    rng: np.random.Generator,
    effects: Array,
    cohort: bool,
    mean_size: float,
    size_cv: float,
    icc: float,
    trend: float,
) -> pd.DataFrame:
    """Fill (schools, periods) with pupils; the ``effects`` are NaN where a school is untreated.

    Four fifths of a school's own level last from period to period, and half of a pupil's.
    """
    _require_shares(icc=icc)
    (m, n_periods), treated = effects.shape, ~np.isnan(effects)
    size = _sizes(rng, m, mean_size, size_cv)
    pupil, period = np.divmod(np.arange(size.sum() * n_periods), n_periods)
    school = np.repeat(np.arange(m), size)[pupil]
    pupil = pupil if cohort else np.arange(len(pupil))
    x, lasting, girl = (*rng.normal(size=(2, pupil[-1] + 1)), rng.integers(2, size=pupil[-1] + 1))
    level = np.sqrt(0.8) * rng.normal(size=(m, 1)) + np.sqrt(0.2) * rng.normal(size=effects.shape)
    own = (0.5 * (x + lasting))[pupil] + np.sqrt(0.5) * rng.normal(size=len(pupil))
    effect = np.nan_to_num(effects)[school, period]
    noise = np.sqrt(icc) * level[school, period] + np.sqrt(1 - icc) * own
    columns = {"school": school + 1, "pupil": pupil + 1, "period": period + 1}
    columns |= {"y": trend * period + effect + noise, "x": x[pupil]}
    columns |= {"sex": np.array(["boy", "girl"], dtype=object)[girl[pupil]], "effect": effect}
    data = pd.DataFrame(columns).drop(columns=[] if cohort else ["pupil"])
    data = data.sort_values(["school", "period"], kind="stable", ignore_index=True)
    compared = treated.any(axis=0) & ~treated.all(axis=0)
    truth = float(np.nanmean(effects[:, compared], axis=0).mean())
    data.attrs["true_effect"] = data.attrs["true_cluster_effect"] = truth
    return data


def _sizes(rng: np.random.Generator, m: int, mean_size: float, size_cv: float) -> Array:
    if not (mean_size >= 1 and size_cv >= 0):
        raise DesignError("mean_size is 1 or more, and size_cv is 0 or more.")
    relative = rng.gamma(size_cv**-2, size_cv**2, m) if size_cv else np.ones(m)
    return np.maximum(1, np.rint(mean_size * relative)).astype(int)


def _pupils(
    rng: np.random.Generator,
    name: str,
    block: Array,
    level: Array,
    share: float,
    mean_size: float,
    size_cv: float,
    icc: float,
    effect: float,
    effect_sd: float,
) -> pd.DataFrame:
    """Randomize schools within their blocks, which come in order, and fill them with pupils."""
    _require_shares(icc=icc)
    if not (mean_size >= 1 and size_cv >= 0 and effect_sd >= 0):
        raise DesignError("mean_size is 1 or more, and size_cv and effect_sd are 0 or more.")
    m, counts = len(block), np.bincount(block)
    rank = np.argsort(np.argsort(block + rng.random(m))) - (counts.cumsum() - counts)[block]
    treated = (rank < np.floor(share * counts + 1e-9)[block]).astype(int)
    size = _sizes(rng, m, mean_size, size_cv)
    school = np.repeat(np.arange(m), size)
    x, noise = (
        np.sqrt(icc) * rng.normal(size=m)[school] + np.sqrt(1 - icc) * rng.normal(size=len(school))
        for _ in range(2)
    )
    school_effect = rng.normal(effect, effect_sd, m)
    columns = {
        "school": school + 1,
        name: block[school] + 1,
        "T": treated[school],
        "y": (level + treated * school_effect)[school] + 0.6 * x + 0.8 * noise,
        "x": x,
        "sex": np.array(["boy", "girl"], dtype=object)[rng.integers(2, size=len(school))],
        "size": size[school],
        "effect": school_effect[school],
    }
    return _with_truth(pd.DataFrame(columns))


def _with_truth(data: pd.DataFrame) -> pd.DataFrame:
    effect, size = data["effect"].to_numpy(), data["size"].to_numpy()
    data.attrs["true_effect"] = float(effect.mean())
    data.attrs["true_cluster_effect"] = float(np.average(effect, weights=1 / size))
    return data


def _require_counts(**counts: tuple[object, int]) -> None:
    for name, (value, least) in counts.items():
        if not isinstance(value, numbers.Integral) or int(value) < least:
            raise DesignError(f"{name} is a whole number of {least} or more, not {value!r}.")


def _require_shares(**shares: float) -> None:
    for name, value in shares.items():
        if not 0 <= value <= 1:
            raise DesignError(f"{name} lies between 0 and 1, not {value!r}.")
