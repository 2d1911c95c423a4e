"""The other models and the ICC against statsmodels: python -m tests.benchmarks.models."""

import warnings
from functools import partial

import statsmodels.formula.api as smf

import clusterrct as crt
from tests.benchmarks._measure import seconds, show, trial

COVARIATES = "x1 + x2 + x3"


def ours(formula, data, method):
    return getattr(crt.wls(formula, data, cluster="school"), method)()


def mixed(formula, data):
    return smf.mixedlm(formula.replace("block", "C(block)"), data, groups="school").fit()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for clusters, blocks, terms in [(20, 2, "T"), (200, 10, "T + block"), (2_000, 50, "T + block")]:
        data, formula = trial(100_000, clusters, blocks), f"y ~ {terms} + {COVARIATES}"
        steps = [partial(ours, formula, data, name) for name in ("compare_models", "icc_table")]
        models, icc, theirs = seconds(*steps, partial(mixed, formula, data), repeats=2)
        where = f"with the fit, on 100,000 rows in {clusters:,} clusters, against one `MixedLM`"
        show(f"`compare_models` {where}", models, theirs)
        show(f"`icc_table` {where}", icc, theirs)
