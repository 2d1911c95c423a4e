"""Impossible or ambiguous requests name the cause and the way out."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import clusterrct as crt
from tests import trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
DATA = trials.trial(trials.BIG)


def changed(name, value, rows=(0,)):
    column = DATA[name].astype(object if isinstance(value, str) else float)
    return DATA.assign(**{name: column.mask(DATA.index.isin(rows), value)})


def relabelled(name, labels):
    return DATA.assign(**{name: DATA[name].map(labels)})


FLIPPED = changed("T", 1 - DATA["T"][0])
RESTARTING = DATA.assign(school=DATA.groupby("block")["school"].rank(method="dense"))
TWO_WAYS = DATA.assign(
    T=np.where(DATA["T"], "t", np.where(DATA["block"] == 1, "Control ", "control"))
)
FEW = trials.trial([[2, 2], [2, 2]]).assign(z2=lambda d: d["z"] ** 2, z3=lambda d: d["z"] ** 3)
PAIRS = trials.trial(trials.PAIRS)

CASES = [
    ({"data": changed("y", "n/a")}, "outcome 'y' must be numeric but holds 'n/a'"),
    ({"data": changed("y", "n/a"), "formula": "np.log(y) ~ T"}, "holds 'n/a'"),
    ({"data": changed("T", "?")}, r"treatment 'T' must be numeric but holds '\?'"),
    ({"data": changed("u", "-"), "weights": "u"}, "'u' must be numeric but holds '-'"),
    ({"data": changed("y", np.inf)}, "outcome 'y' is infinite in 1 row"),
    ({"data": changed("x", -np.inf)}, "covariate 'x' is infinite"),
    ({"data": changed("u", 0), "formula": "y ~ T + np.log(u)"}, "'np.log.u.' is infinite"),
    ({"data": changed("u", np.inf), "weights": "u"}, "infinite"),
    ({"data": changed("u", -1), "weights": "u"}, "negative in the rows 0"),
    ({"data": changed("N", 0), "cluster_size": "N"}, "negative or 0"),
    (
        {"data": changed("N", 999), "cluster_size": "N"},
        f"varies within the clusters {DATA['school'][0]}",
    ),
    ({"data": FLIPPED}, f"'T' varies within the clusters {DATA['school'][0]} of 'school'"),
    ({"data": RESTARTING}, r'cluster=\["block", "school"\]'),
    ({"data": relabelled("T", {0: 1, 1: 2})}, "Which of 1, 2 in 'T' is the control.*control="),
    ({"data": relabelled("T", {0: "placebo", 1: "control"})}, "control="),
    ({"data": TWO_WAYS}, "differ only in case.*'Control ', 'control'"),
    ({"data": relabelled("block", {1: "a", 2: "A", 3: "b"})}, "block column.*differ only in case"),
    ({"data": changed("school", str(DATA["school"][0]))}, "cluster column.*type"),
    ({"data": DATA.assign(school=DATA["school"] + 1e17)}, "too large to keep all their digits"),
    ({"data": DATA[DATA["T"] == 1]}, "one arm only"),
    ({"data": DATA.iloc[:0]}, "no rows"),
    ({"data": DATA.assign(y=np.nan)}, "No rows are left.*missing values in 'y'"),
    ({"data": trials.trial([[1, 5]]), "formula": "y ~ T"}, "single cluster.*too few"),
    ({"data": trials.trial([[1, 5]]), "formula": "y ~ T", "cov_type": "CR1"}, "single cluster"),
    ({"data": trials.trial([[1, 1]]), "formula": "y ~ T + block"}, "single cluster"),
    ({"data": trials.trial([[4, 4, 1], [4, 4, 0]]), "formula": "y ~ T + block"}, "single cluster"),
    ({"formula": "y ~ T + C(school)"}, "lies in one cluster.*Leave it out"),
    ({"formula": "y ~ T + (1|school)"}, "no random effects.*cluster="),
    ({"formula": "y ~ T + x | block"}, r"no random effects.*\+ C\(block\)"),
    ({"data": FEW, "formula": "y ~ T*block + z + z2 + z3 + N"}, "fewer covariates"),
    (
        {"data": trials.trial([[3, 3, 0, 0], [0, 0, 3, 3]]), "formula": "y ~ T + block"},
        "never in a block",
    ),
    ({"data": DATA.assign(block=DATA["school"])}, "No block of 'block' has every arm"),
    ({"data": pd.concat([DATA, DATA["x"]], axis=1)}, "Several columns are named 'x'"),
    ({"data": "trial.csv"}, "read_data"),
    ({"formula": "y ~ T + sexx"}, "Unknown column 'sexx'. Did you mean 'sex'"),
    ({"formula": "y ~ T + id"}, "Unknown column 'id'"),
    ({"formula": "y ~ T + log(x)"}, r"Write np.log\(x\)"),
    ({"formula": "y ~ T + lag(x)"}, "Unknown function in the formula 'lag'"),
    ({"formula": "y ~ T + test score"}, r'Q\("test score"\)'),
    ({"formula": "y ~ T +"}, "Cannot parse"),
    ({"formula": "y:x ~ T"}, "exactly one outcome"),
    ({"formula": "y ~ 1"}, "no treatment"),
    ({"formula": "y ~ x + T"}, "'x', taken as the treatment.*treatment="),
    ({"formula": "y ~ 0 + T"}, "Keep the intercept"),
    ({"formula": "y ~ T:block"}, "its own mean"),
    ({"formula": "y ~ T + block:x"}, "only inside interactions"),
    ({"formula": "y ~ T + I(T*x)"}, r"cross it with other variables by '\*'"),
    ({"formula": "y ~ C(T, Sum)"}, "takes no other contrast"),
    ({"formula": "y ~ T + center(block)"}, "always categorical"),
    (
        {"formula": "y ~ T + block + pair", "data": DATA.assign(pair=1)},
        "several variables named like",
    ),
    ({"cluster": "schol"}, "Did you mean 'school'"),
    ({"cluster": [1, 2]}, "has 2 values but the data have"),
    ({"weights": DATA["u"].iloc[1:]}, "lacks the rows 0"),
    ({"block": DATA["school"].to_numpy() % 2}, "define different groups"),
    ({"clusters": "school"}, "Unknown keyword 'clusters'. Did you mean 'cluster'"),
    ({"treatment": "t"}, "Did you mean 'T'"),
    ({"control": 5}, "Unknown control arm"),
    ({"estimand": "clusters"}, "Did you mean 'cluster'"),
    ({"estimand": "block", "formula": "y ~ T"}, "needs blocks"),
    ({"estimator": "mean"}, "Did you mean 'means'"),
    ({"missing": "none"}, "Choose from 'drop', 'raise'"),
    ({"use_t": "yes"}, "use_t"),
    ({"subset": DATA["T"]}, "subset == 1"),
    ({"cov_type": "desing"}, "Did you mean 'design'"),
    ({"cov_kwds": {"r2adjust": False}}, "Did you mean 'r2_adjust'"),
    ({"cov_kwds": {"r2_adjust": "no"}}, "True or False"),
    ({"cov_kwds": {"shares": "counts"}}, "Did you mean 'count'"),
    ({"cov_kwds": {"df_covariates": -1}}, "0 or more"),
    ({"cov_kwds": {"groups": DATA["school"]}}, "cluster= in the call"),
    ({"cov_type": "pcve"}, "no meaning for the model 'T\\*block'.*work here: design, design_fp"),
    ({"cov_type": "matched_pair", "formula": "y ~ T"}, "name them with block="),
    ({"cov_type": "stratified", "formula": "y ~ T + block"}, "it is for 'T' or 'T\\*block'"),
    ({"cov_type": "design_sp", "formula": "y ~ T + block"}, "it is for 'T\\*block'"),
    ({"cov_type": "stratified", "cov_kwds": {"tau": 0.3}}, "tau lies between"),
    ({"cov_type": "stratified", "cov_kwds": {"tau": {1: 0}}}, "no value for the stratum 2, 3"),
    ({"cov_type": "stratified", "cov_kwds": {"pi": 1.5}}, "between 0 and 1"),
    ({"cov_type": "CR1", "data": PAIRS}, "single cluster in every block.*design"),
    ({"estimator": "pair_adjusted"}, "takes the blocks from block="),
    (
        {"estimator": "pair_adjusted", "formula": "y ~ T + x", "block": "block"},
        "one treated and one control",
    ),
    (
        {"estimator": "strata_adjusted", "formula": "y ~ T + x", "block": "block", "data": PAIRS},
        "needs 3 clusters",
    ),
    (
        {
            "estimator": "pair_adjusted",
            "formula": "y ~ T",
            "block": "block",
            "data": PAIRS,
            "cov_type": "CR1",
        },
        "work here: matched_pair",
    ),
]


@pytest.mark.parametrize(("arguments", "message"), CASES, ids=[message for _, message in CASES])
def test_message(arguments, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.wls(**{"formula": "y ~ T*block + x", "data": DATA, "cluster": "school", **arguments})


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3", "nonrobust"])
def test_ignoring_clusters_warns_at_the_callers_line(cov_type):
    with pytest.warns(crt.DesignWarning, match="ignores the clusters of 'school'") as caught:
        crt.wls("y ~ T", DATA, cluster="school", cov_type=cov_type)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("cells", "right", "options", "message"),
    [
        ([[1, 1]] * 9 + [[1, 2]], "T*block + z", {}, "only 1 cluster to estimate 1 slope"),
        (trials.BIG, "T + z + I(2 * z)", {}, "earlier covariates.$"),
        (trials.PAIRS, "T*block + z", {}, "cannot tell what was dropped from the treatment"),
        ([[9, 5], [5, 9]], "T", {"cov_type": "stratified"}, "takes the arms as balanced"),
        (trials.ONE_SMALL, "T*block", {}, "block 2 .* borrows"),
        (trials.MIXED, "T*block", {"cov_type": "CR1"}, "misses the variance of 4 cells"),
        ([[2, 2]] * 5, "T", {"cov_type": "stratified"}, "fewer than five"),
        (trials.PAIRS, "T + x", {"estimator": "pair_adjusted"}, "Remark 3.4"),
        ([[1, 1]] * 4 + [[1, 0]], "T", {"cov_type": "matched_pair"}, "blocks 5 lack an arm"),
    ],
)
def test_warning(cells, right, options, message):
    with pytest.warns(crt.DesignWarning, match=message):
        crt.wls(f"y ~ {right}", trials.trial(cells), cluster="school", block="block", **options)


def test_a_constant_outcome_has_no_test():
    with pytest.warns(crt.DesignWarning, match="standard error is zero"):
        res = crt.wls("y ~ T*block + x", DATA.assign(y=0.1), cluster="school")
    assert np.isnan(res.ate["pvalue"].item())


@pytest.fixture(scope="module")
def many_pairs():
    rng, n = np.random.default_rng(0), 200_000
    return pd.DataFrame({"y": rng.normal(size=n), "T": np.arange(n) % 2, "pair": np.arange(n) // 2})


def peak_megabytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_limits_refuse_before_allocating(many_pairs):
    pairs = many_pairs.head(40_000)
    res, wide = crt.wls("y ~ T*pair", pairs), pairs.rename(columns={"pair": "village"})

    def ask_too_much():
        for action, message in [
            (
                lambda: crt.wls("y ~ T + C(village)", wide),
                "19,999 columns; the limit is 2,000.*block=",
            ),
            (res.cov_params, "40,000 coefficients.*column="),
            (lambda: res.model.exog, "1,600,000,000 entries"),
            (lambda: res.randomization_test(reps=10**12), "1,000,000,000,000 draws"),
        ]:
            with pytest.raises(crt.DesignError, match=message):
                action()

    assert peak_megabytes(ask_too_much) < 40


def test_nothing_the_size_of_blocks_squared(many_pairs):
    pairs = many_pairs.head(40_000)

    def use():
        res = crt.wls("y ~ T*pair", pairs)
        assert len(str(res.summary()).splitlines()) < 25
        assert res.bse["T"] == pytest.approx(pairs["y"].diff()[1::2].sem())
        assert res.cov_params(column="T") == pytest.approx(res.bse["T"] ** 2)
        assert len(res.block_effects()) == 20_000

    assert peak_megabytes(use) < 40


@pytest.mark.parametrize("cov_type", ["CR2", "CR3"])
def test_bias_reduction_with_a_huge_cluster_or_many_pairs(many_pairs, cov_type):
    school = np.maximum(many_pairs.index - 100_000, 0) // 5_000
    huge = many_pairs.assign(school=school, T=school % 2, x=many_pairs["pair"] % 7)
    pairs = many_pairs.head(10_000)

    def use():
        assert crt.wls("y ~ T + x", huge, cluster="school", cov_type=cov_type).ate["df"].item() > 1
        res = crt.wls("y ~ T + pair", pairs, cov_type=cov_type)
        assert res.ate["df"].item() == pytest.approx(4999)
        assert res.bse.notna().all()

    assert peak_megabytes(use) < 100
