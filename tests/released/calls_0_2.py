"""The calls that release 0.2.0 added to those of calls.py, which also go into ``CALLS``.

Use public names only. Wording is left free: a note is kept as its code, a summary as its rows of
figures, and a ratio's heading as the word "ratio". Combinations that 0.2.0 refuses are left out.
"""

import contextlib
import io
import json
import re
import tempfile
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd

import clusterrct as crt
from clusterrct.cli import main
from tests.released.calls import (
    CALLS,
    FORMS,
    KEYS,
    SANDWICHES,
    add,
    assigned,
    assignment,
    case,
    members,
    resampled,
    trial,
)
from tests.released.figures import lines

__all__ = ["CALLS"]

DESIGN = {"cluster": "school", "block": "block"}


@cache
def wide(name):
    """A trial of calls.py with more columns, drawn from a stream of their own."""
    data = trial(name)
    rng, n = np.random.RandomState(2000 + sum(name.encode())), len(data)
    years, gone = rng.uniform(0.5, 2, n), rng.uniform(size=n)
    lost = gone < 0.15 + 0.12 * (data["T"] == 0) + 0.08 * (data["x"] > 0)
    events = rng.poisson(years * np.exp(0.25 * data["y"].fillna(1)))
    rank = data.groupby(["block", "T"])["school"].rank(method="dense").astype(int)
    return data.assign(
        years=years,
        events=events,
        sick=(rng.logistic(size=n) < data["y"] - 1.5).astype(float).where(data["y"].notna()),
        y_lost=data["y"].mask(lost),
        passed_lost=data["passed"].mask(lost),
        events_lost=np.where(lost, np.nan, events),
        post=np.arange(n) % 2,
        district=(data["school"] + 1) // 2,
        cash=(data["T"] == 1).astype(int),
        tutor=(data["T"] == 2).astype(int),
        books=rank % 2,
        label=np.array(["control", "cash", "tutor"])[data["T"]],
        **{f"noise{k}": rng.normal(size=n) for k in (1, 2)},
    )


def wls(name, formula, **options):
    return crt.wls(formula, wide(name), **{**DESIGN, **options})


def glm(name, formula, **options):
    return crt.glm(formula, wide(name), **{**DESIGN, **options})


def pin(prefix, function, name, formula, model=wls, **options):
    add(
        case(f"{prefix}/{name}", formula, **options),
        lambda: function(model(name, formula, **options)),
    )


def brief(table):
    """What the rest of an effects table follows from."""
    return table[["estimate", "std_err", "df"]]


def codes(notes):
    """As keys, so that a later release may say more."""
    return dict.fromkeys(sorted(note.code for note in notes), True)


def figure_rows(text):
    """The rows of a summary that end in five or more numbers."""
    return lines(row for row in str(text).splitlines() if re.search(r"( +-?[\d.]+){5}$", row))


def ate(res):
    return {"ate": brief(res.ate), "nobs": res.nobs, "notes": codes(res.notes)}


def terms(res):
    """The coefficients but the blocks', and their joint tests."""
    table, tests = res.tidy(), res.wald_test_terms(scalar=True).table
    return {
        **ate(res),
        "tidy": brief(table[~table.index.str.contains("block")]),
        "wald_test_terms": tests,
        "f_test": members(res.f_test(np.eye(len(table))[-2:]), "fvalue pvalue df_denom"),
    }


def randomization(res, interval=False, **options):
    return resampled("randomization_test", res, interval, **{"reps": 49, **options})


def attrition(res, **options):
    return members(res.attrition(["x", "sex"], **options), "effects rates counts differences")


def lee_bounds(res, seed=1, **options):
    return res.lee_bounds(reps=49, seed=seed, **options)


# Working models


def marginal(res):
    found = {**ate(res), "risk": brief(res.ratio()), "arm_means": brief(res.arm_means())}
    return {**found, "odds": brief(res.ratio("odds"))} if res.family == "binomial" else found


def in_full(res):
    return {
        **members(res, "ate formula family estimand"),
        "ratio": res.ratio(alpha=0.1),
        "arm_means": res.arm_means(alpha=0.1),
        "summary": figure_rows(res.summary()),
        "summary at 90%": figure_rows(res.summary(alpha=0.1)),
    }


POISSON = {"family": "poisson"}
RATE = {"family": "poisson", "exposure": "years"}
for form in FORMS:
    pin("glm", marginal, "big", f"sick ~ {form}", glm)
    pin("glm", marginal, "big", f"events ~ {form} + x", glm, **POISSON)
    pin("glm", marginal, "big", f"events ~ {form} + x", glm, **RATE)
    for name in ("big", "arms", "pairs", "mixed", "unequal", "gaps"):
        pin("glm", marginal, name, f"sick ~ {form} + x", glm)
    for estimand in ("cluster", "block"):
        pin("glm", marginal, "big", f"sick ~ {form} + x", glm, estimand=estimand)
for name, formula, options in [
    ("big", "sick ~ T*x + block + grade", {}),
    ("big", "sick ~ T*block + T*sex + z", {}),
    ("big", "sick ~ T + x", {"block": None}),
    ("big", "sick ~ T + block + x", {"weights": "w"}),
    ("big", "sick ~ T*block + x", {"cluster_size": "enrolled"}),
    ("big", "sick ~ T + x", {"weights": "w", "cluster_size": "enrolled", "estimand": "cluster"}),
    ("small", "sick ~ T + block + x", {"cluster": None}),
    ("small", "events ~ T*x", {"cluster": None, "block": None, **RATE}),
    ("small", "sick ~ T*block", {}),
    ("small arms", "sick ~ T + x", {}),
    ("arms", "sick ~ label + block + x", {"control": "tutor"}),
    ("arms", "sick ~ cash + tutor + x", {"treatment": ["cash", "tutor"]}),
    ("arms", "events ~ T*x + block", RATE),
    ("pairs", "events ~ T + x", RATE),
    ("pairs", "sick ~ T + x", {"estimand": "cluster"}),
    ("mixed", "events ~ T + block", {"estimand": "block", **POISSON}),
    ("unequal", "events ~ T + block", {"estimand": "cluster", "weights": "w", **RATE}),
]:
    pin("glm", marginal, name, formula, glm, **options)
add("glm/subset", lambda: marginal(glm("big", "sick ~ T + x", subset=wide("big")["x"] > -1)))
for name, formula, options in [
    ("arms", "sick ~ T + block + x", {}),
    ("big", "events ~ T*block", {"estimand": "cluster", **RATE}),
    ("pairs", "passed_lost ~ T + x", {}),
]:
    pin("glm/in full", in_full, name, formula, glm, **options)
for label, name, formula, options, test in [
    ("two-sided", "small", "sick ~ T + block + x", {}, {}),
    ("rate", "small", "events ~ T*block", RATE, {}),
    ("greater", "small pairs", "sick ~ T + x", {}, {"alternative": "greater"}),
    ("arm", "small arms", "events ~ T + x", POISSON, {"arm": 2}),
]:
    function = partial(randomization, **test)
    pin(f"glm/randomization_test {label}", function, name, formula, glm, **options)
for name, formula, options in [
    ("arms", "passed_lost ~ T + block + x", {}),
    ("pairs", "passed_lost ~ T", {"estimand": "cluster"}),
    ("big", "events_lost ~ T*block", RATE),
]:
    pin("glm/attrition", attrition, name, formula, glm, **options)
    pin("glm/lee_bounds", lee_bounds, name, formula, glm, **options)


# Further analyses under every covariance type and estimator


def ratios(res):
    means = brief(res.arm_means())
    return {"arm_means": means, "risk": brief(res.ratio()), "odds": brief(res.ratio("odds"))}


def subgroups(res, column="sex", **options):
    found = res.subgroups(column, **options)
    test = members(found, "statistic df pvalue small_sample_pvalue")
    return {"effects": brief(found.effects), **test}


def cace(res):
    found = res.cace("received")
    return {
        "effects": brief(found.effects),
        **members(found, "compliance control_mean"),
        "set": [found.anderson_rubin(arm=arm) for arm in res.ate.index],
    }


def balance(res):
    found = res.balance(["x", "z"])
    return {"effects": brief(found.effects), **members(found, "statistic df pvalue")}


def heterogeneity(res):
    return members(res.heterogeneity_test(), "statistic pvalue")


FURTHER = {
    "ratios": ratios,
    "subgroups": subgroups,
    "subgroups/risk": partial(subgroups, scale="risk"),
    "subgroups/independent": partial(subgroups, covariance=False),
    "cace": cace,
    "compare_estimands": lambda res: brief(res.compare_estimands()),
    "balance/joint": balance,
}
KINDS = ("design", "design_fp", "design_sp", "design_robust", *SANDWICHES)


def further(name, right, labels=FURTHER, **options):
    """The same fit serves each analysis."""
    res = cache(lambda: wls(name, f"sick ~ {right}", **options))
    for label in labels:
        name_of_call = case(f"{label}/{name}", f"sick ~ {right}", **options)
        add(name_of_call, lambda function: function(res()), FURTHER[label])


MAIN = ["ratios", "subgroups", "cace"]
for kind in KINDS:
    further("big", "T*block + x", cov_type=kind)
    if kind != "design_sp":
        further("big", "T + block", ["ratios", "subgroups"], cov_type=kind)
        pin("heterogeneity_test", heterogeneity, "big", "y ~ T*block + x + z", cov_type=kind)
    further("arms", "T + x", [*MAIN, "balance/joint"], cov_type=kind, block=None)
for kind in ("design", "design_robust", "CR2"):
    further("arms", "T*block + x", cov_type=kind, weights="w")
    further("pairs", "T + block + x", cov_type=kind)
    further("unequal", "T*x + block", MAIN, cov_type=kind, estimand="cluster")
    pin("heterogeneity_test", heterogeneity, "arms", "y ~ T*block", cov_type=kind)
for kind in ("design", "design_robust", "design_sp"):
    further("pairs", "T*block", cov_type=kind)
for kind in ("design", "design_robust"):
    further("mixed", "T*block + x", MAIN, cov_type=kind)
for right in ("T", "T + block + x"):
    further("pairs", right, cov_type="pcve")
for right in ("T", "T + x"):
    further("pairs", right, cov_type="matched_pair")
for right in ("T", "T*block + x"):
    further("strata", right, cov_type="stratified")
further("big", "T + block + x", cov_type="CR2", cov_kwds={"groups": "district"})
further("big", "T + x", MAIN, cov_type="HC2", cluster=None)
further("big", "T*block + x", MAIN, cluster=None)
further("big", "T*block + x", MAIN, cluster_size="enrolled", estimand="block")
for estimator in ("means", "totals", "ht", "totals_unscaled", "ht_unscaled"):
    further("big", "T*block + x", MAIN, estimator=estimator)
    for kind in ("design_robust", "CR2"):
        further("big", "T + x", ["ratios"], estimator=estimator, cov_type=kind)
further("big", "T + x", estimator="hajek")
further("pairs", "T + x", estimator="pair_adjusted")
further("strata", "T + x", estimator="strata_adjusted")
pin("heterogeneity_test", heterogeneity, "strata", "y ~ T*block", cov_type="stratified")
pin("subgroups/odds", partial(subgroups, column="grade", scale="odds"), "big", "sick ~ T + x")
pin("subgroups/of clusters", partial(subgroups, column="books"), "strata", "y ~ T*block + x")
for name, formula, options in [
    ("arms", "sick ~ T*block + x", {"cov_type": "design_robust"}),
    ("pairs", "sick ~ T", {"cov_type": "matched_pair"}),
]:
    for label, function in {
        "ratios": lambda res: [res.arm_means(alpha=0.1), res.ratio("odds", alpha=0.1)],
        "subgroups": lambda res: res.subgroups("sex", scale="risk", alpha=0.1).effects,
        "balance": lambda res: members(res.balance(["x", "grade"]), "means arm_sd nobs"),
    }.items():
        pin(f"{label}/in full", function, name, formula, **options)


# New estimators, covariance types and keywords of wls

ROBUST = {"cov_type": "design_robust"}
for name in ("big", "arms", "pairs", "mixed", "unequal", "gaps"):
    for right in ("T", "T + x"):
        pin("hajek", ate, name, f"y ~ {right}", estimator="hajek")
    for form in FORMS:
        pin("design_robust", ate, name, f"y ~ {form} + x", **ROBUST)
for options in [
    {"estimand": "cluster"},
    {"estimand": "block"},
    {"weights": "w"},
    {"cluster_size": "enrolled"},
    {"cluster": None},
    {"cov_kwds": {"icc": 0.1}},
]:
    pin("hajek", ate, "unequal", "y ~ T + x", estimator="hajek", **options)
    pin("design_robust", ate, "unequal", "y ~ T*block + x", **ROBUST, **options)
for icc in (0, 1):
    pin("design_robust", ate, "unequal", "y ~ T + block", **ROBUST, cov_kwds={"icc": icc})
for estimator in ("means", "totals", "ht"):
    pin("design_robust", ate, "unequal", "y ~ T*block + x", **ROBUST, estimator=estimator)
pin("hajek/terms", terms, "arms", "y ~ T*x", estimator="hajek")
for name, formula, options in [
    ("big", "y ~ T*block + x + z", {}),
    ("big", "y ~ T*grade + block", {"cov_kwds": {"icc": 0.2}}),
    ("arms", "y ~ T + block + x", {}),
    ("arms", "y ~ T*x", {"block": None}),
]:
    pin("design_robust/terms", terms, name, formula, **ROBUST, **options)
for kind in ("design", "design_fp", "design_sp"):  # no longer independent of the slopes
    pin("terms", terms, "big", "y ~ T*block + x + z", cov_type=kind)
pin("terms", terms, "pairs", "y ~ T + x + z", cov_type="matched_pair")
pin("terms", terms, "strata", "y ~ T + x + z", cov_type="stratified")
for name in ("big", "unequal", "pairs"):
    pin("icc/anova", lambda res: res.icc, name, "y ~ T*block + x")

for kind in ("CR0", "CR1", "CR2", "CR3"):
    grouped = {"cov_type": kind, "cov_kwds": {"groups": "district"}}
    pin("groups", terms, "big", "y ~ T + block + x", **grouped)
    pin("groups", ate, "arms", "y ~ T*x", weights="w", **grouped)
    pin("groups", ate, "pairs", "y ~ T + block", cov_type=kind, cov_kwds={"groups": "block"})

FACTORS = {"treatment": ["cash", "books"]}
for kind in ("design", "design_robust", "CR2"):
    for right in ("cash*books", "cash + books + block + x"):
        pin("factorial", terms, "strata", f"y ~ {right}", cov_type=kind, **FACTORS)
    pin("factorial", ate, "strata", "y ~ cash*books*block + x", cov_type=kind, **FACTORS)
    listed = {"cov_type": kind, "treatment": ["cash", "tutor"]}
    pin("factorial", terms, "arms", "y ~ cash + tutor + block + x", **listed)
further("strata", "cash*books + block", ["ratios", "subgroups"], **FACTORS)

for kind in ("design", "design_robust", "CR1"):
    for label, name, formula, values in [
        ("a level", "arms", "y ~ T*sex + block", {"sex": "girl"}),
        ("a number", "big", "y ~ T*block + T*x + T*grade", {"x": 1.5}),
        ("a round", "big", "y ~ T*post + block", {"post": 1}),
    ]:
        function = partial(lambda values, res: res.effect_at(**values, alpha=0.1), values)
        pin(f"effect_at/{label}", function, name, formula, cov_type=kind)
    pin("center", terms, "big", "y ~ T*x + T*sex + block", cov_type=kind, center=False)
    for rule in ("drop", "keep"):
        pin("incomplete", ate, "gaps", "y ~ T + block + x", cov_type=kind, incomplete_blocks=rule)
pin("center", lambda res: brief(res.tidy()), "arms", "y ~ T*block", center=False)


def rates(res):
    return {**ate(res), "arm_means": brief(res.arm_means()), "ratio": brief(res.ratio())}


for name, right, options in [
    *[("big", f"{form} + x", {}) for form in FORMS],
    ("arms", "T*block", ROBUST),
    ("big", "T + block", {"cov_type": "CR2", "weights": "w"}),
    ("big", "T*block", {"estimand": "cluster"}),
    ("big", "T", {"estimator": "hajek"}),
    ("pairs", "T*block", {}),
]:
    pin("exposure", rates, name, f"events ~ {right}", exposure="years", **options)


def warned(name, formula, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = wls(name, formula, **options)
    found = codes(w.message for w in caught if w.category is crt.DesignWarning)
    assert found
    return {"warnings": found, "notes": codes(res.notes)}


for name, formula, options in [
    ("pairs", "y ~ T + block", {"cov_type": "CR1"}),
    ("big", "y ~ T", {"cov_type": "HC1"}),
    ("big", "y ~ T*post + block", {}),
    ("gaps", "y ~ T*block + x", {}),
]:
    add(case(f"warnings/{name}", formula, **options), warned, name, formula, **options)


# Resampling

for label, name, formula, options, term in [
    ("crossed", "big", "y ~ T*sex + block", {}, "T:sex[T.girl]"),
    ("uncentred", "big", "y ~ T*post", {"center": False, "cov_type": "CR1"}, "T"),
    ("interaction", "strata", "y ~ cash*books", FACTORS, "cash:books"),
    ("additive", "strata", "y ~ cash + books + x", {**FACTORS, **ROBUST}, "books"),
]:
    for method in ("randomization_test", "wild_bootstrap"):
        function = partial(resampled, method, reps=99, term=term)
        pin(f"{method}/term {label}", function, name, formula, **options)
for name, formula, options in [
    ("big", "y ~ T*block + x", ROBUST),
    ("mixed", "y ~ T + x", {"estimator": "hajek"}),
    ("big", "events ~ T + block", {"exposure": "years"}),
    ("gaps", "y ~ T + block", {"incomplete_blocks": "keep", "cov_type": "CR1"}),
]:
    pin("randomization_test", partial(randomization, interval=True), name, formula, **options)
    pin("calibrate", lambda res: res.calibrate(reps=40, seed=1), name, formula, **options)
GROUPED = {"cov_type": "CR1", "cov_kwds": {"groups": "district"}}
for options in (ROBUST, GROUPED):
    pin("wild_bootstrap", partial(resampled, "wild_bootstrap"), "big", "y ~ T + x", **options)


@cache
def family(kind):
    outcomes = ("sick", "passed", "received")
    if kind == "wls":
        return [wls("arms", f"{outcome} ~ T*block + x") for outcome in ("y", "y2", *outcomes)]
    fits = [glm("small", f"{outcome} ~ T + block") for outcome in outcomes]
    return fits if kind == "glm" else {"logit": fits[0], "linear": wls("small", "y ~ T + block")}


def adjusted(kind, method):
    return crt.adjust_pvalues(family(kind), method, reps=49, seed=1)[["pvalue", "pvalue_adjusted"]]


METHODS = "fdr_bh fdr_by fdr_tsbh fdr_tsbky simes-hochberg hommel sidak holm-sidak"
for method in ("sharpened", "bonferroni", "hochberg", *METHODS.split()):
    add(f"adjust_pvalues/wls {method}", adjusted, "wls", method)
for kind in ("glm", "both"):
    for method in ("benjamini-hochberg", "holm", "westfall-young"):
        add(f"adjust_pvalues/{kind} {method}", adjusted, kind, method)


# Missing outcomes, and columns made from the data

for name, right, options in [
    ("big", "T*block + x", {}),
    ("arms", "T + block", {"cov_type": "CR2", "weights": "w"}),
    ("pairs", "T*block", {"estimand": "cluster"}),
    ("mixed", "T", {"estimator": "hajek"}),
    ("gaps", "T*block", ROBUST),
    ("big", "T", {"cluster": None, "block": None}),
    ("unequal", "T*block", {"cluster_size": "enrolled"}),
]:
    pin("attrition", attrition, name, f"y_lost ~ {right}", **options)
    pin("lee_bounds", lee_bounds, name, f"y_lost ~ {right}", **options)
pin("lee_bounds/90%", partial(lee_bounds, seed=2024, alpha=0.1), "big", "passed_lost ~ T*block")


def column(function, name, *args, **options):
    """A new column's first values, and sums that any other value would move."""
    values = function(wide(name), *args, **options)
    sums = [values.sum(), (values * np.arange(len(values))).sum()]
    return {"first": values.iloc[:6].to_numpy(), "count": values.count(), "sums": sums}


def response_weights(data, **options):
    return crt.response_weights("y_lost ~ x + z + grade", data, **{"treatment": "T", **options})


def summary_index(data, **options):
    return crt.summary_index(data, ["y_lost", "y2", "sick"], **{"treatment": "T", **options})


def prognostic_score(data, ridge=False, **options):
    from sklearn.linear_model import Ridge

    options |= {"learner": Ridge() if ridge else None, "seed": 1}
    return crt.prognostic_score("y", data, CANDIDATES, **options)


def selected(name, right, **options):
    options = {**DESIGN, "seed": 1, **options}
    found = crt.select_covariates(f"y ~ {right}", wide(name), CANDIDATES, **options)
    return {"selected": list(found.selected), "formula": found.formula, **ate(found.fit())}


CANDIDATES = ["x", "z", "grade", "noise1", "noise2"]
for function, name, options in [
    (response_weights, "big", {}),
    (response_weights, "gaps", {}),
    (response_weights, "arms", {"classes": 3}),
    (response_weights, "arms", {"treatment": ["cash", "tutor"]}),
    (summary_index, "big", {}),
    (summary_index, "gaps", {"method": "anderson"}),
    (summary_index, "arms", {"method": "anderson", "reverse": ["sick"], "control": 2}),
    (summary_index, "arms", {"treatment": ["cash", "tutor"]}),
    (prognostic_score, "big", {"cluster": "school"}),
    (prognostic_score, "gaps", {"cluster": "school", "ridge": True}),
    (prognostic_score, "small", {"ridge": True}),
]:
    add(case(f"{function.__name__}/{name}", **options), column, function, name, **options)
for name, right, options in [
    ("strata", "T*block", {}),
    ("strata", "T + sex", {"products": True, "estimand": "cluster"}),
    ("gaps", "T + block", {"weights": "w", "seed": 2}),
]:
    add(case(f"select_covariates/{name}", right, **options), selected, name, right, **options)


# The tables of a paper


def cells(table):
    frame = table.to_frame()
    ratio = partial(re.sub, r"(?i)[^: ][^:]*\bratio\b[^:]*|\bratio\b[^:]*", "ratio")
    return {"numbers": table.numbers, "cells": frame.rename(index=ratio, columns=ratio)}


@cache
def results(kind):
    if kind == "arms":
        return [wls("arms", "y ~ label*block + x", **ROBUST), wls("arms", "sick ~ label + block")]
    if kind == "glm":
        return [glm("small", "sick ~ T + block + x"), glm("small", "events ~ T", **RATE)]
    if kind == "yes/no":
        return {"Logit": glm("pairs", "sick ~ T + x"), "Linear": wls("pairs", "sick ~ T*block")}
    if kind == "factorial":
        return wls("strata", "y ~ cash*books + x", **FACTORS)
    return [
        wls("big", "y_lost ~ T*block + x", weights="w"),
        wls("big", "y2 ~ T", estimand="cluster", cov_type="CR2"),
        wls("big", "events ~ T + block", exposure="years"),
    ]


def impact_table(kind, **options):
    return cells(crt.impact_table(results(kind), reps=49, **options))


def balance_table(model, name, formula, fit_options, **options):
    res = model(name, formula, **fit_options)
    return cells(crt.balance_table(res, ["x", "sex", "grade"], reps=49, **options))


for kind, options in [
    ("wls", {}),
    ("wls", {"layout": "rows", "intervals": True, "alpha": 0.1, "ratio": "risk"}),
    ("wls", {"randomization": True, "adjust": "westfall-young", "decimals": 2, "seed": 3}),
    ("arms", {"pvalues": True, "stars": True, "adjust": "holm", "labels": {"y": "Score"}}),
    ("arms", {"layout": "rows", "ratio": "risk", "stars": [0.01]}),
    ("glm", {"ratio": "risk", "randomization": True, "adjust": "sharpened"}),
    ("glm", {"layout": "rows", "pvalues": True}),
    ("yes/no", {"ratio": "odds", "intervals": True}),
    ("factorial", {}),
]:
    add(case(f"impact_table/{kind}", **options), impact_table, kind, **options)
for model, name, formula, fit_options, options in [
    (wls, "strata", "y_lost ~ T*block", {}, {}),
    (wls, "arms", "y ~ T + block", {"cov_type": "CR2", "weights": "w"}, {"min_per_covariate": 2}),
    (wls, "pairs", "y ~ T*block", ROBUST, {"randomization": False, "stars": True, "decimals": 2}),
    (glm, "big", "passed_lost ~ T + block + x", {}, {"seed": 3}),
    (glm, "pairs", "events ~ T", RATE, {}),
]:
    label = case(f"balance_table/{model.__name__} {name}", formula, **fit_options, **options)
    add(label, balance_table, model, name, formula, fit_options, **options)


# Planning


def allowed(clusters, **options):
    rng, i = np.random.RandomState(clusters), np.arange(clusters)
    roster = pd.DataFrame({"id": i, "site": i % 3, "a": rng.normal(size=clusters)})
    table = crt.allowed_assignments(roster, cluster="id", balance_on="a", seed=1, **options)
    rows = ["".join(map(str, row)) for row in table.to_numpy()]
    counts = table.to_numpy().T @ np.arange(1, len(table) + 1)
    return {"columns": list(table), "n": len(rows), "ends": rows[:2] + rows[-2:], "sums": counts}


def constrained(model, formula):
    options = {**DESIGN, "balance_on": ["z", "cluster_size"], "candidates": 450, "seed": 1}
    data = wide("small").assign(T=crt.assign(wide("small"), **options)["treatment"])
    listed = crt.allowed_assignments(data, **options)
    return randomization(model(formula, data, **DESIGN), assignments=listed)


for options in [
    {"balance_on": ["a", "b"], "candidates": 500},
    {"balance_on": "a", "block": "site", "keep": 0.3, "candidates": 500},
    {"balance_on": "b", "arms": 3, "candidates": 500},
    {"balance_on": "b", "shares": 0.3, "candidates": 500},
    {"balance_on": "b", "match_on": "a"},
    {"balance_on": "a", "block": "site", "leftovers": "balanced", "candidates": 500},
    {"block": "tied", "leftovers": "balanced"},
    {"block": "site", "arms": 3, "shares": [2, 1, 1], "leftovers": "balanced"},
    {"coin_flips": True},
    {"coin_flips": True, "arms": 3, "shares": [2, 1, 1]},
]:
    for clusters in (24, 19):
        add(case(f"assign/{clusters}", **options), assigned, clusters, **options)
add("assign/12 balance_on=a", assigned, 12, balance_on="a")
for clusters, options in [
    (12, {}),
    (13, {"block": "site", "keep": 0.3}),
    (24, {"candidates": 400}),
    (18, {"arms": 3, "candidates": 400}),
    (15, {"block": "site", "leftovers": "balanced"}),
]:
    add(case(f"allowed_assignments/{clusters}", **options), allowed, clusters, **options)
add("randomization_test/assignments wls", constrained, crt.wls, "y ~ T*block + x")
add("randomization_test/assignments glm", constrained, crt.glm, "sick ~ T + block")


def planned(effect, **options):
    return {
        "power": crt.power(effect=effect, clusters=[24, 60], **options),
        "clusters": crt.power(effect=effect, power=0.8, **options),
        "mde": crt.mde(clusters=48, **options),
    }


def simulated_power(name, formula, pilot=False, **options):
    data = wide(name) if pilot else wide(name).drop(columns="T")
    return crt.simulate_power(formula, data, effect=0.4, reps=60, seed=1, **DESIGN, **options)


SIZES = {"cluster_size": 25, "icc": 0.1}
RATES = {"control_rate": 0.5, "person_time": 60, "rate_cv": 0.25}
for effect, options in [
    (0.3, {**SIZES, **ROBUST}),
    (0.3, {**SIZES, **ROBUST, "size_cv": 0.6, "blocks": 4, "share": 0.4}),
    (0.3, {**SIZES, "arms": 3}),
    (0.3, {**SIZES, "arms": 3, "blocks": "pairs"}),
    (0.3, {**SIZES, "subclusters": 3, "icc_subcluster": 0.1}),
    (0.4, {**SIZES, "blocks": 6, "effect_sd": 0.1}),
    (0.3, {**SIZES, "blocks": "pairs", "cov_type": "design_sp", "effect_sd": 0.2}),
    (-0.1, {**SIZES, "control_proportion": 0.3}),
    (-0.1, {**SIZES, "control_proportion": 0.3, "alternative": "less", "compliance": 0.8}),
    (-0.15, RATES),
    (0.15, {**RATES, "size_cv": 0.5, "blocks": "pairs", "r2_cluster": 0.3}),
]:
    add(case("power/closed form", effect=effect, **options), planned, effect, **options)
for name, formula, options in [
    ("big", "y ~ T*block + x", ROBUST),
    ("mixed", "y ~ T", {"estimator": "hajek"}),
    ("big", "events ~ T + block", {"exposure": "years"}),
    ("big", "y ~ T*block", {"clusters": [24, 48], "share": 0.4, "alternative": "greater"}),
    ("arms", "y ~ T + block", {"pilot": True, "cov_type": ["design_robust", "CR2"]}),
]:
    label = case(f"simulate_power/{name}", formula, **options)
    add(label, simulated_power, name, formula, **options)


# Reports

# The trial, the plan's settings, and the tables to keep.
PLANS = {
    "ratios": (
        "big",
        {
            "outcomes": [
                {"column": "sick", "scale": "odds"},
                {"column": "events", "exposure": "years", "scale": "risk"},
            ],
            "covariates": ["x"],
            "subgroups": ["sex"],
            "adjust": "sharpened",
            "round_binary": False,
            **ROBUST,
        },
        "impacts ratios subgroups",
    ),
    "losses": (
        "arms",
        {
            "outcomes": ["y_lost"],
            "lee_bounds": True,
            "compare_lost": ["x", "z"],
            "min_group_size": 3,
            "reps": 49,
            "seed": 2,
        },
        "impacts bounds nonresponse attrition",
    ),
    "response weights": (
        "big",
        {"outcomes": ["y_lost"], "response_weights": ["x"], "response_classes": 3},
        "impacts attrition",
    ),
    "index": (
        "unequal",
        {
            "outcomes": [
                {"label": "All", "index": ["y", "sick"], "reverse": ["sick"], "method": "anderson"},
                {"column": "passed", "scale": "risk"},
            ],
            "defaults": "wls",
            "adjust": "hochberg",
        },
        "impacts ratios",
    ),
    "lasso": ("strata", {"select_covariates": ["x", "z", "noise1"]}, "impacts"),
    "score": ("strata", {"prognostic_score": ["x", "z", "noise1"]}, "impacts"),
    "hajek": ("mixed", {"estimator": "hajek", "balance": ["x", "z"]}, "impacts balance"),
    "factorial": ("strata", FACTORS, "impacts"),
    "groups": ("big", {"block_terms": "main", **GROUPED}, "impacts"),
    "kept blocks": ("gaps", {"block_terms": "main", "incomplete_blocks": "keep"}, "impacts"),
    "defaults": (
        "big",
        {"covariates": ["x"], "balance": ["x", "z"], "subgroups": ["sex"], "receipt": "received"},
        "variation balance subgroups compliers",
    ),
}


@cache
def report(plan):
    name, settings, _ = PLANS[plan]
    return crt.evaluate(wide(name), **{"treatment": "T", "outcomes": ["y"], **DESIGN, **settings})


def report_table(plan, table):
    frame = report(plan).tables[table]
    assert len(frame)
    return frame.set_index([key for key in KEYS if key in frame]).select_dtypes(["number", "bool"])


for plan, (_, _, tables) in PLANS.items():
    for table in tables.split():
        add(f"report/{plan}: {table}", report_table, plan, table)


# Commands


def command(words, parse, name):
    """Parse the file OUT if the command names it, and otherwise what it prints."""
    with tempfile.TemporaryDirectory() as folder:
        wide(name).to_csv(f"{folder}/trial.csv", index=False)
        given = [re.sub(r"^OUT", lambda _: f"{folder}/out", word) for word in words.split()]
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            status = main([f"{folder}/trial.csv" if word == "DATA" else word for word in given])
        assert status == 0, err.getvalue()
        if "OUT" not in words:
            return parse(out.getvalue())
        with open(given[-1], encoding="utf-8") as file:
            return parse(file.read())


def effects(text):
    is_json = text.startswith("[")
    table = pd.DataFrame(json.loads(text)) if is_json else pd.read_csv(io.StringIO(text))
    table["effect"] = table["effect"].str.replace(r".*\bratio\b.*", "ratio", regex=True)
    return table.set_index(["effect", "arm"])


def listed(text):
    rows = text.splitlines()
    return {"n": len(rows), "ends": rows[:3] + rows[-2:]}


def printed(text):
    return lines(text.splitlines())


for name, words, parse in [
    ("arms", "sick~T+block+x --family binomial", figure_rows),
    ("big", "sick~T+x --family binomial --scale odds --table OUT.json", effects),
    ("big", "events~T+block --family poisson --exposure years --scale risk --table -", effects),
    ("big", "events~T*block --exposure years --scale risk --cov-type design_robust", figure_rows),
    ("arms", "y~T*sex+block --at sex=girl --alpha 0.1 --table OUT.csv", effects),
    ("big", "y~T*x --no-center --no-block --at x=1 --cov-type CR1", figure_rows),
    ("gaps", "y~T+block --incomplete-blocks keep --table -", effects),
    ("mixed", "y~T+x --block block --estimator hajek --table -", effects),
    ("strata", "y~cash*books --treatment cash --treatment books --table -", effects),
    ("big", "y~T+block --cov-type CR2 --cov-kwds groups=district --table -", effects),
]:
    words = f"fit DATA --cluster school {words}"
    add(f"command/{name} {words}", command, words, parse, name)
for words, parse in [
    ("--balance-on x --balance-on grade --keep 0.2 --candidates 300", assignment),
    ("--block block --balance-on z --candidates 300 --allowed OUT.csv", listed),
    ("--block block --arms 3 --leftovers balanced", assignment),
    ("--coin-flips", assignment),
]:
    words = f"assign DATA --cluster school --seed 7 {words}"
    add(f"command/{words}", command, words, parse, "big")
for words in [
    "--effect -0.09 --control-proportion 0.3 --cluster-size 40 --icc 0.03",
    "--effect -0.15 --control-rate 0.5 --person-time 60 --rate-cv 0.25",
    "--clusters 48 --arms 3 --cluster-size 25 --icc 0.1 --cov-type design_robust",
    "--clusters 48 --cluster-size 24 --icc 0.1 --subclusters 2 3 --icc-subcluster 0.1",
    "--clusters 48 --cluster-size 25 --icc 0.1 --blocks 8 --effect-sd 0.1",
]:
    words = f"power --power 0.8 {words}"
    add(f"command/{words}", command, words, printed, "small")


# The jackknife of least squares, glm under other types, and the notes of a table


def after_the_fit(res):
    return {
        **marginal(res),
        "tidy": brief(res.tidy()),
        "effect_at": brief(res.effect_at(x=1)),
        "subgroups": members(res.subgroups("sex"), "effects statistic small_sample_pvalue"),
        "cace": brief(res.cace("received").effects),
        "compare_estimands": brief(res.compare_estimands()),
        "table.notes": codes(res.ate.notes),
    }


for form in FORMS:
    for name in ("big", "mixed"):
        pin("jackknife", terms, name, f"y ~ {form} + x", cov_type="jackknife")
    for kind in ("jackknife", "design_robust"):
        pin("glm", after_the_fit, "big", f"sick ~ {form} + x + z", glm, cov_type=kind)
pin("glm", after_the_fit, "big", "sick ~ T*x + block", glm, cov_type="CR1", center=False)
pin("glm", marginal, "pairs", "sick ~ T + block + x", glm, cov_type="design_robust")
pin("glm", marginal, "gaps", "sick ~ T + block", glm, incomplete_blocks="keep")


# Adjusting for size, response weights on top of the estimand's, and an index on all arms' spread


def with_response_weights(name, formula, fit, **options):
    weights = crt.response_weights(f"{formula.split()[0]} ~ x + block", wide(name), treatment="T")
    res = fit(name, formula, response_weights=weights, **options)
    return {"ate": brief(res.ate), "subgroups": brief(res.subgroups("sex").effects)}


def after_size_adjusted(res):
    tables = (
        res.ratio(),
        res.effect_at(x=1),
        res.subgroups("sex").effects,
        res.cace("received").effects,
    )
    return [*map(brief, tables), res.randomization_test(99, seed=1).pvalue]


def index_on_all_arms(name):
    return crt.summary_index(wide(name), ["y", "events"], treatment="T", sd="all").iloc[:5]


for name in ("big", "mixed", "pairs"):
    pin("size_adjusted", terms, name, "y ~ T*x", estimator="size_adjusted")
pin("size_adjusted", after_size_adjusted, "big", "sick ~ T*x", estimator="size_adjusted")
for formula, fit in [("y_lost ~ T*block", wls), ("passed_lost ~ T + x", glm)]:
    label = f"response_weights=/{formula}"
    add(label, with_response_weights, "big", formula, fit, estimand="cluster")
add("summary_index/sd=all", index_on_all_arms, "big")


# Trials over time

ROUNDS = {"baseline": 1, "person": "pupil"}


@cache
def over_time(name):
    if name == "rounds":
        data = crt.datasets.panel_trial(16, mean_size=8, growth=0.1, seed=1)
    else:
        data = crt.datasets.stepped_wedge(3, 4, mean_size=8, growth=0.1, seed=1)
    if name == "crossover":
        data["T"] = (data["school"] + data["period"]) % 2
    rank = data.groupby(data.get("sequence", "T"))["school"].rank(method="dense").astype(int)
    lost = data["y"].mask(data.index % 11 == 0)
    return data.assign(stratum=rank % 2, sick=1.0 * (data["y"] > 0.5), y_lost=lost)


def with_periods(name, formula, model=crt.wls, **options):
    return model(formula, over_time(name), cluster="school", period="period", **options)


def after_periods(res):
    tables = res.period_effects(), res.event_study(alpha=0.1), res.arm_means(), res.ratio()
    return {
        "tables": list(map(brief, tables)),
        "subgroups": brief(res.subgroups("sex").effects),
        "balance": brief(res.balance(["x"]).effects),
        "attrition": members(res.attrition(), "effects rates counts"),
        "lee_bounds": lee_bounds(res),
        "randomization_test": res.randomization_test(49, seed=1).pvalue,
    }


def periods_in_report(name, **options):
    keys = {"treatment": "T", "cluster": "school", "period": "period", "outcomes": "y"}
    return brief(crt.evaluate(over_time(name), **keys, **options).periods)


for name, formula, options in [
    ("wedge", "y ~ T", {}),
    ("wedge", "y ~ T + x", {"block": "stratum", "estimand": "cluster"}),
    ("wedge", "y ~ T", {"baseline_as": "change"}),
    ("wedge", "y ~ T", {"baseline_as": "none", "cov_type": "CR2"}),
    ("wedge", "y ~ T + period", {}),
    ("wedge", "y ~ T + C(period) + C(school)", {"cov_type": "CR1"}),
    ("crossover", "y ~ T", {}),
    ("rounds", "y ~ T", {"baseline": False}),
    ("rounds", "y_lost ~ T", ROUNDS),
    ("rounds", "y_lost ~ T", {**ROUNDS, "baseline_as": "change"}),
]:
    pin("period", ate, name, formula, with_periods, **options)
pin("period/glm", marginal, "wedge", "sick ~ T + x", partial(with_periods, model=crt.glm))
for name, options in [("wedge", {}), ("rounds", ROUNDS)]:
    pin("period/after", after_periods, name, "y_lost ~ T", with_periods, **options)
    add(f"report/{name}: periods", partial(periods_in_report, name, **options))
for options in [
    {"sequences": 4},
    {"sequences": 4, "cac": 0.8, "analysis": "mixed"},
    {"sequences": [[0, 0], [0, 1]], "cac": 0.8, "iac": 0.5},
    {"sequences": [[0, 1], [1, 0]], "cac": 0.8, "size_cv": 0.5},
]:
    function = partial(crt.mde, clusters=24, cluster_size=20, icc=0.1, **options)
    add(case("mde", "over time", **options), function)
add("assign/sequences", lambda: crt.assign({"id": range(7)}, sequences=3, seed=7).astype(float))


# Effects together, instruments and moderators
def together(fits):
    every, tables = crt.stack(fits), [fit.ate for fit in fits.values()]
    adjusted = (crt.adjust_pvalues(x, "romano-wolf", reps=99, seed=1) for x in (fits, tables))
    return {
        "ate": brief(fits.ate),
        "effects": brief(every.effects),
        "cov": every.cov.to_numpy(),
        "contrast": brief(every.contrast([1, -1])),
        "test": members(every.test(), "statistic df_num df_denom pvalue"),
        "bands": every.bands()[["conf_low"]],
        "romano-wolf": [table.pvalue_adjusted for table in adjusted],
    }


def instrumented(res):
    iv = res.iv("received")
    stage = iv.first_stage[["estimate", "F"]]
    return {"effects": brief(iv.effects), "first_stage": stage, "set": iv.anderson_rubin(0.01)}


def moderated(res):
    found = res.moderators(["x", "post"])
    return members(found, "effects statistic df pvalue") | {"at": brief(res.effect_at(x=[0, 1]))}


def any_table(res):
    panels = {"A": [res], "B": [res.subgroups("post")]}
    table = crt.impact_table(panels, terms=["C(T)", "x"], rows={"Own": 1}, equal_arms=True)
    return table.numbers.estimate.to_numpy(), list(table.numbers.attrs["equal_pvalues"].values())


def further_in_report():
    plan = {"iv": "received", "moderators": "x", "joint_test": True, "adjust": "romano-wolf"}
    report = crt.evaluate(wide("big"), treatment="T", **DESIGN, outcomes=["y", "y_lost"], **plan)
    tables = {name: getattr(report, name).pvalue for name in ("iv", "moderators", "joint_tests")}
    return tables | {
        "adjusted": report.impacts.pvalue_adjusted,
        "latex": "tab:iv" in report.to_latex(),
    }


for name, formula, options in [
    ("big", "y + y_lost ~ T*block + x", {}),
    ("arms", "y + y_lost ~ C(T) + block", {"cov_type": "design_robust"}),
]:
    pin("together", together, name, formula, **options)
for formula, options in [
    ("y ~ C(T)*block + C(T)*x", {}),
    ("y ~ C(T)*x + block", {"cov_type": "CR1"}),
]:
    pin("iv", instrumented, "arms", formula, **options)
    pin("moderators", moderated, "arms", formula, **options)
pin("table/any", any_table, "arms", "y ~ C(T) + block + x")
add("report/further", further_in_report)
add("adjust_pvalues/plain", crt.adjust_pvalues, [0.01, 0.04, 0.3], "holm")


def in_two_stages(res):
    table = res.spillovers("post")
    iv, arm = table.iv("received", "total"), table.index[-1][1]
    return {
        "effects": brief(table),
        "iv": brief(iv.effects),
        "F": iv.first_stage[["F"]],
        "tests": [
            table.randomization_test(x, arm, reps=49, seed=1).pvalue for x in ("direct", "total")
        ],
    }


def beyond_the_mean(res):
    return {
        "quantiles": brief(res.quantile_effects()),
        "by_arm": brief(res.quantile_effects(0.5, by_arm=True)),
        "bands": res.quantile_effects([0.3, 0.7], simultaneous=True)[["conf_low"]],
        "wins": res.win_probability()[["estimate", "std_err", "statistic"]],
    }


def survival(name, formula, **options):
    return crt.survival(formula, wide(name), event="post", **{**DESIGN, **options})


def until_event(res):
    return {
        "at": brief(res.at([1, 1.5])),
        "risk": brief(res.at(1.5, "ratio", failure=True)),
        "odds": brief(res.at(1.5, "odds")),
        "mean": brief(res.restricted_mean(1.5)),
        "by_arm": brief(res.restricted_mean(1.5, by_arm=True)),
        "curves": res.curves([1, 1.5]),
    }


def beyond_in_report():
    until = {"column": "years", "event": "post", "horizon": 1.5, "times": [1]}
    plan = {"offered": "post", "quantiles": [0.5], "win_probability": True}
    report = crt.evaluate(wide("big"), treatment="T", **DESIGN, outcomes=["y", until], **plan)
    names = "impacts", "spillovers", "quantiles", "win_probabilities", "survival"
    return {name: brief(getattr(report, name)) for name in names}


def simulated(name):
    data = getattr(crt.datasets, name)(mean_size=5, seed=1)
    return {"columns": list(data), "means": data.mean(numeric_only=True), "attrs": data.attrs}


for name, right, options in [
    ("big", "T*block + x", {}),
    ("arms", "C(T) + block + x", {"cov_type": "design_robust"}),
]:
    pin("spillovers", in_two_stages, name, f"y ~ {right}", **options)
    pin("beyond", beyond_the_mean, name, f"y ~ {right}", **options)
    pin("survival", until_event, name, f"years ~ {right}", survival, **options)
add("report/beyond", beyond_in_report)
for name in ("two_stage_trial", "skewed_trial", "ordinal_trial", "survival_trial"):
    add(f"datasets/{name}", simulated, name)
for words in [
    "y~T*block --offered post --quantiles 0.25,0.5 --win-probability",
    "years~T*block --event post --times 1,1.5 --horizon 1.5 --failure",
]:
    words = f"fit DATA --cluster school {words} --table -"
    add(f"cli/big/{words}", command, words, effects, "big")


# What a trial's statistician reports


def for_the_statistician(res):
    tested = ["statistic", "pvalue", "margin"]
    first = crt.balance_table(res, ["x", "z", "sex"], style="consort", analysed=True)
    return {
        "icc": res.icc_table(),
        "models": brief(res.compare_models()),
        "higher": res.noninferiority(-0.5)[tested],
        "lower": res.noninferiority(1.25, scale="risk", alpha=0.1)[tested],
        "hedges": brief(res.effect_size(sd="pooled")),
        "first table": first.numbers[["nobs", "count", "mean", "sd"]].to_numpy(),
    }


def out_of_trials(model, formula, **options):
    groups = wide("big").groupby(["school", "block", "T", "sex"], as_index=False)["sick"]
    res = model(formula, groups.agg(cases="sum", n="count"), **options)
    return {
        "ate": brief(res.ate),
        "counts": res.event_counts(),
        "table": list(crt.impact_table(res, events=True).to_frame().iloc[1:3, 0]),
    }


def statistics_in_report():
    totals = wide("pairs").groupby(["school", "block", "T", "z"], as_index=False)["sick"]
    plan = {"covariates": "z", "block_terms": "auto", "trials": "n", "show_events": True}
    data = totals.agg(cases="sum", n="count")
    report = crt.evaluate(data, treatment="T", **DESIGN, outcomes="cases", **plan)
    return {
        "impacts": brief(report.impacts),
        "events": report.events[["events", "n"]].astype(float),
        "sizes": [report.sample.sd_size, report.attrition.mean_size_analysed],
        "sd_size_analysed": report.attrition.sd_size_analysed,
    }


pin("statistician", for_the_statistician, "big", "y ~ T*block + x")
pin("statistician", for_the_statistician, "arms", "y ~ C(T) + block + x", cov_type="design_robust")
for model, formula, options in [
    (crt.wls, "cases ~ T*block + sex", {"cluster": "school", "trials": "n"}),
    (crt.glm, "cases + I(n - cases) ~ T + sex", {}),
]:
    add(case("trials", formula, **options), out_of_trials, model, formula, **options)
add("report/statistics", statistics_in_report)
add("report/losses: unadjusted", lambda: report("losses").bounds.unadjusted)
words = "y~T*block --icc-table --compare-models --noninferiority -0.5"
words = f"fit DATA --cluster school {words} --table -"
add(f"cli/big/{words}", command, words, effects, "big")
CURED = {"cluster_size": 30, "icc": 0.03, "control_proportion": 0.85}
for effect, options in [
    (0.05, {**SIZES, "margin": 0.4, "blocks": "pairs", "size_cv": 0.4}),
    (0, {**CURED, "margin": -0.1, "share": 0.4}),
    (0, {**RATES, "margin": 0.15}),
    (0, {**SIZES, "margin": -0.3, "sequences": 4, "cac": 0.8}),
]:
    add(case("power/closed form", effect=effect, **options), planned, effect, **options)
for options in [
    {"effect": 0.3, "icc": 0.05, "size_cv": 0.4},
    {"effect": -0.15, "control_rate": 0.5, "rate_cv": 0.25},
]:
    add(case("power/size", **options), partial(crt.power, clusters=[40, 60], power=0.8, **options))
for options in [
    {"counts": 7},
    {"block": "site", "block_counts": {0: 2, 1: 4, 2: 5}},
    {"block": "site", "block_shares": {0: 0.3, 1: 0.5, 2: 0.6}, "leftovers": "balanced"},
    {"block": "site", "block_shares": {0: 0.3, 1: 0.5, 2: 0.6}, "coin_flips": True},
    {"block": "site", "arms": 3, "counts": {1: 2, 2: 3}, "balance_on": "a", "candidates": 500},
]:
    add(case("assign/24", **options), assigned, 24, **options)
for formula, options in [
    ("sick ~ T*block + x", {}),
    ("sick ~ T*block + x", {"draw_events": False}),
    ("y ~ T*block", {"margin": -0.2}),
]:
    label = case("simulate_power/big", formula, **options)
    add(label, simulated_power, "big", formula, **options)
for words in [
    "power --power 0.8 --effect 0 --margin -0.1 --control-proportion 0.85 --cluster-size 30 "
    "--icc 0.03",
    "power --power 0.8 --effect 0.3 --clusters 40 --icc 0.05",
]:
    add(f"command/{words}", command, words, printed, "small")
words = "assign DATA --cluster school --seed 7 --block block --counts 2"
add(f"command/{words}", command, words, assignment, "big")
