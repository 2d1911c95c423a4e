"""Named calls of the public API on simulated data, whose results are kept in values.json.

Use public names only. To add a call, name it here and run ``python -m tests.released.record``.

Figures that are known to be wrong in 0.1.0 are kept in entries of their own:

- ``slopes/``: with covariates, under the types in ``DESIGN_BASED``, every covariance but those of
  the average effects and each slope's own variance. These calls add ``SLOPES_KWDS`` to cov_kwds.
- ``icc/``: the intraclass correlation, whose released figure is now ``icc_rct_yes``.
- ``joint_balance/``: the joint test of balance in blocked trials, now given by ``rct_yes=True``.
"""

import contextlib
import csv
import io
import re
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import clusterrct as crt
from clusterrct.cli import main
from tests.released.figures import lines, plain

HERE = Path(__file__).parent
SLOPES_KWDS = {"independent_slopes": True}
DESIGN_BASED = ("design", "design_fp", "design_sp", "matched_pair", "stratified")
CALLS = {}

# The clusters in each block, the arms, and the clusters' least and greatest size.
TRIALS = {
    "big": ([8, 10, 13], 2, 6, 14),
    "arms": ([9, 12, 12], 3, 6, 14),
    "pairs": ([2] * 16, 2, 6, 14),
    "mixed": ([2, 2, 2, 3, 3, 3, 8, 10], 2, 6, 14),
    "unequal": ([8, 10, 12], 2, 1, 200),
    "strata": ([20, 24], 2, 4, 9),
    "small": ([6, 6, 6], 2, 3, 5),
    "small arms": ([6, 9], 3, 3, 5),
    "small pairs": ([2] * 8, 2, 3, 5),
}


def add(name, function, *args, **kwargs):
    assert name not in CALLS, name
    CALLS[name] = lambda: plain(function(*args, **kwargs))


@cache
def trial(name):
    """A simulated trial. RandomState's stream is the same in every version of NumPy."""
    if name.endswith("gaps"):  # missing values, and no treated outcome in the last block
        data = trial(name.removesuffix("gaps").strip() or "big").copy()
        data.loc[3::17, "y"] = data.loc[5::23, "x"] = np.nan
        data.loc[(data["block"] == data["block"].max()) & (data["T"] == 1), "y"] = np.nan
        return data
    blocks, arms, least, most = TRIALS[name]
    rng = np.random.RandomState(sum(name.encode()))
    m = sum(blocks)
    size = np.exp(rng.uniform(np.log(least), np.log(most + 1), m)).astype(int)
    school = np.repeat(np.arange(m), size)
    n = len(school)
    arm = np.concatenate([rng.permutation(np.arange(k) % arms) for k in blocks])[school]
    block = np.repeat(np.arange(len(blocks)), blocks)[school]
    z = rng.normal(size=m)[school]
    x = rng.normal(size=n) + 0.3 * z
    y = 1 + 0.4 * arm + 0.1 * block + (0.5 + 0.2 * arm) * x + 0.3 * z
    y += 0.4 * rng.normal(size=m)[school] + rng.normal(size=n)
    columns = {"school": school + 1, "block": block + 1, "T": arm, "y": y, "x": x, "z": z}
    return pd.DataFrame(columns).assign(
        y2=0.5 * y + rng.normal(size=n),
        passed=(y > 1.3).astype(int),
        w=rng.uniform(0.5, 2, n),
        enrolled=(size + rng.randint(0, 20, m))[school],
        sex=rng.choice(["boy", "girl"], n),
        grade=rng.choice(list("abc"), n),
        many=[f"g{k:02}" for k in rng.permutation(np.arange(n) % 40)],
        received=(rng.uniform(size=n) < np.where(arm > 0, 0.75, 0.15)).astype(int),
    )


def fit(name, terms, outcome="y", slopes=False, **options):
    if slopes:
        options["cov_kwds"] = {**options.get("cov_kwds", {}), **SLOPES_KWDS}
    options = {"cluster": "school", "block": "block", **options}
    return crt.wls(f"{outcome} ~ {terms}", trial(name), **options)


def case(*parts, **options):
    return " ".join([*parts, *(f"{key}={value}" for key, value in options.items())])


def members(value, names):
    return {name: getattr(value, name) for name in names.split()}


def is_effect_or_slope(term):
    return term != "Intercept" and "block" not in term


# Average effects


def effect(name, terms, **options):
    def ate():
        return fit(name, terms, **options).ate[["estimate", "std_err", "df", "pvalue"]]

    add(case(f"ate/{name}", terms, **options), ate)


FORMS = ("T", "T + block", "T*block")
SANDWICHES = ("CR0", "CR1", "CR2", "CR3", "HC0", "HC1", "HC2", "HC3", "nonrobust")
for form in FORMS:
    for kind in ("design", "design_fp", "design_sp", *SANDWICHES):
        if kind != "design_sp" or form == "T*block":
            effect("big", f"{form} + x + z", cov_type=kind)
    for estimator in ("wls", "means", "totals", "ht"):
        effect("big", form, estimator=estimator)
        effect("unequal", f"{form} + x", estimator=estimator, weights="w")
    for estimand in ("cluster", "block"):
        effect("big", f"{form} + x", estimand=estimand)
    for name in ("arms", "pairs", "mixed", "unequal", "gaps"):
        effect(name, form)
        effect(name, f"{form} + x")
    for name in ("arms", "unequal"):
        effect(name, f"{form} + x", cov_type="CR2")
    effect("big", f"{form} + x", cluster_size="enrolled")
    effect("big", f"{form} + x", cluster=None)
    effect("big", f"{form} + T*x + grade")
    effect("big", f"{form} + many")
for kwds in ({"r2_adjust": False}, {"shares": "count"}, {"df_covariates": 3}):
    for kind in ("design", "design_fp"):
        effect("big", "T*block + x + z", cov_type=kind, cov_kwds=kwds)
for parameter in ("PATE", "UATE", "CATE"):
    for name in ("big", "pairs"):
        if (name, parameter) != ("pairs", "CATE"):
            effect(name, "T*block + x", cov_type="design_sp", cov_kwds={"parameter": parameter})
effect("pairs", "T*block + z", cov_type="design_sp", cov_kwds={"block_covariates": True})
for terms in ("T", "T + block", "T + x"):
    effect("pairs", terms, cov_type="pcve")
for terms in ("T", "T + x"):
    effect("pairs", terms, cov_type="matched_pair")
    effect("pairs", terms, cov_type="matched_pair", cov_kwds={"match_on": "z"})
    effect("strata", terms, cov_type="stratified")
    effect("strata", terms, cov_type="stratified", cov_kwds={"tau": "bernoulli", "pi": 0.5})
for estimand in ("individual", "cluster"):
    effect("pairs", "T + x", estimator="pair_adjusted", estimand=estimand)
    effect("strata", "T + x", estimator="strata_adjusted", estimand=estimand)
    effect("arms", "T*block + x", cov_type="stratified", estimand=estimand)
effect("big", "T", block=None)
effect("big", "T + x", block=None, cluster=None, cov_type="HC2")
effect("big", "T*x", block=None, estimator="totals")
effect("big", "T*block + x", use_t=False)
effect("big", "T*block + x", weights="w", cluster_size="enrolled")
effect("big", "T*block + grade*sex + x:z")
effect("big", "T*block + many + grade", cov_type="CR2")
effect("big", "T*block + bs(x, df=4)")
effect("big", "T*block + x", outcome="passed")
effect("arms", "T*block + T*grade", control=2)


# Coefficients, and the tests and predictions that come from them


def coefficients(res):
    """Estimates and variances of the effects and slopes."""
    table = res.tidy()
    own = [term for term in table.index if is_effect_or_slope(term)]
    return {
        "ate": res.ate,
        "params": res.params,
        "own": table.loc[own, ["std_err", "df"]],
        "predict": np.asarray(res.predict(trial("big").iloc[[0, 40, 90]])),
        "resid": np.asarray(res.resid)[:3],
        **members(res, "nobs df_model df_resid df_resid_inference rsquared"),
    }


def covariances(res):
    """Whatever needs the rest of the covariance matrix."""
    k = len(res.params)
    shown = res.params.index[np.unique([0, 1, k // 2, k - 2, k - 1])]
    test = res.t_test(np.arange(1.0, k + 1))
    prediction = res.get_prediction(trial("big").iloc[[0, 40]])
    return {
        "tidy": res.tidy().loc[shown],
        "cov_params": res.cov_params().loc[shown, shown],
        "t_test": [np.ravel(part) for part in (test.effect, test.sd, test.pvalue)],
        "f_test": members(res.f_test(np.eye(k)[-2:]), "fvalue pvalue df_denom"),
        "wald_test_terms": res.wald_test_terms().table,
        "get_prediction": [prediction.predicted_mean, prediction.se_mean],
    }


def blocks(res):
    test = res.heterogeneity_test()
    return {"effects": res.block_effects(), "test": members(test, "statistic pvalue")}


def use(prefix, function, name, terms, **options):
    slopes = prefix.startswith("slopes/")
    add(
        case(f"{prefix}/{name}", terms, **options),
        lambda: function(fit(name, terms, slopes=slopes, **options)),
    )


for name, terms, options in [
    *[("big", form, {}) for form in FORMS],
    *[("big", f"{form} + x + z", {}) for form in FORMS],
    ("big", "T*block + x", {"cov_type": "design_fp"}),
    ("big", "T*block + x", {"cov_type": "design_sp"}),
    ("big", "T*block + x", {"cov_type": "CR2"}),
    ("big", "T*block + x", {"estimator": "means"}),
    ("big", "T + block + grade", {"cov_type": "CR1", "weights": "w"}),
    ("big", "T*x", {"cov_type": "HC2", "cluster": None}),
    ("big", "T*block + T*x + grade", {}),
    ("big", "T + many", {}),
    ("arms", "T*block", {}),
    ("arms", "T*block + x", {}),
    ("pairs", "T + x", {"cov_type": "matched_pair"}),
    ("strata", "T + x", {"cov_type": "stratified"}),
]:
    wrong = terms not in FORMS and options.get("cov_type", "design") in DESIGN_BASED
    prefix = "slopes/" if wrong else ""
    use("coefficients", coefficients, name, terms, **options)
    use(f"{prefix}covariances", covariances, name, terms, **options)
    if "T*block" in terms and options.get("cov_type") != "design_sp":
        use(f"{prefix}blocks", blocks, name, terms, **options)


# Further analyses and resampling


def subgroups(res, **options):
    found = res.subgroups("sex", **options)
    return members(found, "effects statistic df pvalue small_sample_pvalue")


def balance(res):
    return members(res.balance(["x", "z", "sex"]), "effects means sd standardized")


def joint_balance(res):
    return members(res.balance(["x", "z", "sex"], rct_yes=True), "statistic df pvalue")


def cace(res):
    found = res.cace("received")
    return {**members(found, "effects compliance control_mean"), "set": found.anderson_rubin()}


def resampled(method, res, interval=True, **options):
    test = getattr(res, method)(**{"reps": 199, "seed": 1, **options})
    found = {**members(test, "pvalue statistic exact"), "draws": np.asarray(test.distribution)[:5]}
    return {**found, "interval": np.asarray(test.conf_int())} if interval else found


randomization = partial(resampled, "randomization_test")
bootstrap = partial(resampled, "wild_bootstrap")
for name, terms, options in [
    ("big", "T*block + x", {}),
    ("big", "T", {"block": None}),
    ("unequal", "T + block + x", {"weights": "w", "cov_type": "CR2"}),
    ("pairs", "T*block", {"estimand": "cluster"}),
]:
    for label, function in {
        "compare_cov_types": lambda res: res.compare_cov_types()[["estimate", "std_err", "df"]],
        "compare_estimands": lambda res: res.compare_estimands(),
        "subgroups": subgroups,
        "balance": balance,
        "cace": cace,
        "effect_size": lambda res: [res.effect_size(), res.effect_size(sd=2)],
        "design_effect": lambda res: res.design_effect,
        "icc": lambda res: res.icc_rct_yes,
        "randomization_test": randomization,
        "wild_bootstrap": bootstrap,
        "calibrate": lambda res: res.calibrate(reps=60, seed=1),
        "joint_balance" if options.get("block", "block") else "balance_test": joint_balance,
    }.items():
        if (label, name) != ("wild_bootstrap", "pairs"):
            use(label, function, name, terms, **options)
use("wild_bootstrap", bootstrap, "pairs", "T + block")
use("subgroups", subgroups, "arms", "T*block")
use("subgroups/independent", partial(subgroups, covariance=False), "big", "T*block")
use("randomization_test", randomization, "mixed", "T*block")
use("randomization_test", randomization, "pairs", "T + x", estimator="pair_adjusted")
use("randomization_test/exact", partial(randomization, reps=999), "small pairs", "T*block")
use("wild_bootstrap/webb", partial(bootstrap, weights="webb"), "big", "T + x", cov_type="CR1")
for label, function in {"randomization_test": randomization, "wild_bootstrap": bootstrap}.items():
    one_sided = partial(function, interval=False, null=0.2, alternative="greater")
    use(f"{label}/greater", one_sided, "big", "T*block")
    use(f"{label}/arm", partial(function, arm=2), "arms", "T*block + x")


def adjusted(name, method):
    family = [fit(name, "T*block + x", outcome) for outcome in ("y", "y2", "passed")]
    return crt.adjust_pvalues(family, method, reps=199, seed=1)


for method in ("benjamini-hochberg", "holm", "westfall-young"):
    for name in ("big", "arms"):
        add(f"adjust_pvalues/{name} {method}", adjusted, name, method)


# Planning


def planned(**options):
    options = {"cluster_size": 25, "icc": 0.1, **options}
    return {
        "power": crt.power(effect=0.3, clusters=[24, 60], **options),
        "clusters": crt.power(effect=0.3, power=0.8, **options),
        "mde": crt.mde(clusters=40, **options),
    }


def simulated_power(name, terms, pilot=False, **options):
    data = trial(name) if pilot else trial(name).drop(columns="T")
    options = {"cluster": "school", "block": "block", "reps": 100, "seed": 1, **options}
    return crt.simulate_power(f"y ~ {terms}", data, effect=[0.2, 0.5], **options)


def assigned(clusters, **options):
    rng, i = np.random.RandomState(clusters), np.arange(clusters)
    roster = pd.DataFrame(
        {"id": i, "site": i % 3, "a": rng.normal(size=clusters), "b": rng.normal(size=clusters)}
    ).assign(tied=i % 4, even=i)
    tables = {seed: crt.assign(roster, cluster="id", seed=seed, **options) for seed in (1, 2024)}
    return {seed: table.to_dict("list") for seed, table in tables.items()}


def dataset(name, **options):
    data = getattr(crt.datasets, name)(**options)
    return {"ends": data.iloc[[0, -1]], "n": len(data), "sum": data.select_dtypes("number").sum()}


for options in [
    {},
    {"size_cv": 0.6},
    {"size_cv": 0.6, "estimand": "cluster"},
    {"blocks": 4, "r2_cluster": 0.4, "r2_individual": 0.3, "cluster_covariates": 2},
    {"blocks": "pairs"},
    {"share": 0.3, "compliance": 0.8, "sd": 1.5},
    {"alpha": 0.1, "alternative": "greater"},
]:
    add(case("power/closed form", **options), planned, **options)
for name, terms, options in [
    ("big", "T*block + x", {}),
    ("big", "T + block", {"clusters": 48, "cov_type": ["design", "CR1"]}),
    ("pairs", "T*block", {}),
    ("arms", "T*block", {"pilot": True}),
]:
    add(case(f"simulate_power/{name}", terms, **options), simulated_power, name, terms, **options)
for options in [
    {},
    {"block": "site"},
    {"arms": 3},
    {"shares": 0.3},
    {"block": "site", "arms": ["usual", "cash", "tutor"], "shares": [2, 1, 1]},
    {"match_on": "a"},
    {"match_on": ["a", "b"]},
    {"match_on": ["a", "b"], "block": "site"},
    {"match_on": ["a", "b"], "arms": 3},
    {"match_on": "a", "shares": [2, 1]},
    {"match_on": "tied"},
    {"match_on": "even"},
    {"match_on": "tied", "arms": 3},
    {"match_on": ["tied", "site"]},
]:
    for clusters in (24, 19):
        add(case(f"assign/{clusters}", **options), assigned, clusters, **options)
for name in ("blocked_trial", "paired_trial", "stratified_trial", "noncompliance_trial"):
    add(f"datasets/{name}", dataset, name, seed=0)
    add(f"datasets/{name} options", dataset, name, seed=7, mean_size=8, icc=0.3, size_cv=0.8)


# Reports

KEYS = ("domain", "outcome", "arm", "role", "receipt", "variable", "level", "covariate")
TABLES = "impacts subgroups compliers balance sample attrition descriptives covariates variation"
PLANS = {
    "big": {"outcomes": ["y", "passed"], "subgroups": ["sex"], "receipt": "received"},
    "arms": {"defaults": "wls", "adjust": "holm", "weights": "w"},
    "pairs": {},
    "gaps": {"population": "CATE"},
}


@cache
def report(name, slopes=False):
    if name == "version 1":
        return crt.evaluate(plan=HERE / "version1.toml")
    plan = {"outcomes": ["y"], "covariates": ["x"], "balance": ["x", "z"], **PLANS[name]}
    if slopes and SLOPES_KWDS:
        plan["cov_kwds"] = SLOPES_KWDS
    return crt.evaluate(trial(name), treatment="T", cluster="school", block="block", **plan)


def report_table(name, table, column=None, slopes=False):
    frame = report(name, slopes and bool(SLOPES_KWDS)).tables[table]
    frame = frame.set_index([key for key in KEYS if key in frame]).select_dtypes(["number", "bool"])
    if column:
        return frame[[column]]
    apart = {"variation": ["icc", "pvalue_equal"], "balance": ["pvalue_joint"]}
    return frame.drop(columns=apart.get(table, []))


def report_icc(name):
    return report_table(name, "variation", "icc_rct_yes").set_axis(["icc"], axis=1)


for name in ("version 1", *PLANS):
    for table in TABLES.split():
        if name in ("version 1", "big") or table not in ("subgroups", "compliers"):
            add(f"report/{name} {table}", report_table, name, table)
    add(f"icc/report {name}", report_icc, name)
    if name != "arms":  # under defaults="wls", the released test wrongly ignored the blocks
        add(f"joint_balance/report {name}", report_table, name, "balance", "pvalue_joint")
for name in ("big", "arms"):
    add(f"slopes/report {name}", report_table, name, "variation", "pvalue_equal", slopes=True)


# Summaries and commands


def summary_table(text, intercept=False):
    """A summary's title, facts and figures, without its notes; or only its Intercept."""
    rows = str(text).splitlines()
    rules = [i for i, row in enumerate(rows) if row.startswith("====")]
    rows = [row for row in rows[rules[0] - 1 : rules[-1]] if not row.startswith("Block terms")]
    return lines(row for row in rows if row.startswith("Intercept") == intercept)


def report_text(text):
    """A printed report's title and tables. Footnotes and notes have no columns."""
    # The released test of equal impacts is the chi-squared one, which now stands second.
    text = re.sub(r"\(test\sof[^)]*\)", lambda match: " ".join(match[0].split()), text)
    title, *rows = re.sub(r"(impacts: )(p . [\d.]+; )?chi-squared ", r"\1", text).splitlines()
    return lines([title, *(row for row in rows if re.search(r"\S {2,}\S|equal impacts", row))])


def csv_rows(text):
    """The figures of a summary in CSV, by term: the rows that end in several numbers."""
    found = {}
    for label, *cells in filter(None, csv.reader(io.StringIO(text))):
        with contextlib.suppress(ValueError):
            if len(cells) > 2:
                found[label.strip()] = [float(cell) for cell in cells]
    assert "T" in found
    return found


def command(words, parse, name="big"):
    with tempfile.TemporaryDirectory() as folder:
        paths = {"DATA": f"{folder}/trial.csv", "OUT": f"{folder}/report.html"}
        paths["PLAN"] = str(HERE / "version1.toml")
        trial(name).to_csv(paths["DATA"], index=False)
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            status = main([paths.get(word, word) for word in words.split()])
        assert status == 0, err.getvalue()
        if "OUT" not in words:
            return parse(out.getvalue())
        stacked = pd.read_csv(f"{folder}/report.csv")
        impacts = stacked[stacked["table"] == "impacts"].set_index("outcome")
        figures = impacts[["estimate", "std_err", "df", "pvalue", "pvalue_adjusted"]]
        return {"text": parse(out.getvalue()), "csv": figures}


for name, terms, options in [
    ("arms", "T*block + x", {"weights": "w"}),
    ("gaps", "T + block + grade", {"cov_type": "CR2"}),
    ("pairs", "T + x", {"cov_type": "matched_pair"}),
    ("big", "T + x", {"block": None}),
]:
    use("summary", lambda res: summary_table(res.summary()), name, terms, **options)
use("slopes/summary", lambda res: summary_table(res.summary(), True), "big", "T + x", block=None)

FIT = "fit DATA y~T*block+x --cluster school"
for words, parse in {
    "demo": summary_table,
    FIT: summary_table,
    f"{FIT} --weights w --estimand cluster --no-use-t --alpha 0.1": summary_table,
    f"{FIT} --cov-kwds r2_adjust=false --subset x>-1 --format csv": csv_rows,
    f"{FIT} --cov-type CR2 --format csv": csv_rows,
    "report PLAN -o OUT": report_text,
}.items():
    add(f"command/{words}", command, words, parse)
for words in [
    "power --effect 0.3 --power 0.8 --cluster-size 25 --icc 0.1",
    "power --effect 0.3 --clusters 40 --cluster-size 25 --icc 0.1",
    "power --clusters 20 40 --power 0.8 --cluster-size 25 --icc 0.05 0.1 --blocks pairs",
]:
    add(f"command/{words}", command, words, lambda text: lines(text.splitlines()))


def assignment(text):
    table = pd.read_csv(io.StringIO(text)).groupby("school").first()
    return table.filter(regex="treatment|block").to_dict("list")


for words in [
    "assign DATA --cluster school --match-on x,z --seed 7",
    "assign DATA --cluster school --block block --arms usual,cash,tutor --shares 2,1,1 --seed 7",
]:
    add(f"command/{words}", command, words, assignment)
