"""The working model and its jackknife, against plain refits by statsmodels."""

import io
import itertools
import pickle
import pickletools
import warnings

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import clusterrct as crt
from tests import dense
from tests.trials import BIG, MIXED, PAIRS, TRIPLES, trial

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
FIGURES = ["estimate", "std_err", "df"]
FOURS = [[3, 4], [4, 2], [3, 3]]
FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def outcomes(cells, family="binomial", seed=0):
    data, rng = trial(cells, seed, sizes=(8, 20)), np.random.default_rng(seed)
    eta = (data.y - data.y.mean()) / data.y.std() - 0.5
    y = rng.binomial(1, special.expit(eta)) if family == "binomial" else rng.poisson(np.exp(eta))
    return data.assign(y=y)


def glm(right, data, family="binomial", **keywords):
    return crt.glm(f"y ~ {right}", data, family, **{"cluster": "school", **keywords})


def refits(right, data, family="binomial", by_share=False, exposure=None, **weighting):
    """The arms' means from statsmodels: with all the rows, and then without each unit."""
    x = patsy.dmatrix(right, data)
    arms = sorted(data["T"].unique())
    under = [patsy.build_design_matrices([x.design_info], data.assign(T=t))[0] for t in arms]
    time = data[exposure].to_numpy() if exposure else np.ones(len(data))

    def means(kept):
        rows = data[kept]
        weight = fitted = dense.row_weights(rows, **weighting).to_numpy()
        if by_share:
            block, cell = (rows.groupby(by).school for by in ("block", ["block", "T"]))
            fitted = weight * (block.transform("nunique") / cell.transform("nunique")).to_numpy()
        keywords = {"var_weights": fitted, "offset": np.log(time[kept])}
        coef = sm.GLM(rows.y, x[kept], FAMILIES[family], **keywords).fit(tol=1e-12).params
        predicted = [FAMILIES[family].fitted(np.asarray(z)[kept] @ coef) for z in under]
        return np.average(predicted, axis=1, weights=weight * time[kept])

    cells = data.groupby(["block", "T"]).school.nunique().groupby("block").min()
    unit = np.where(data.block.map(cells == 1) & by_share, -data.block, data.school)
    return np.array([means(unit != left_out) for left_out in [0, *np.unique(unit)]])


def assert_jackknife(table, values, rtol=1e-7):
    m, deviations = len(values) - 1, values[1:] - values[1:].mean(axis=0)
    estimate = np.log(table.estimate) if "scale" in table.attrs else table.estimate
    assert_allclose(estimate, values[0], rtol=rtol)
    assert_allclose(table.std_err**2, (m - 1) / m * (deviations**2).sum(axis=0), rtol=rtol)
    assert (table.df == m - 1).all()


def assert_like(res, means, rtol=1e-7):
    assert_jackknife(res.arm_means(), means, rtol)
    assert_jackknife(res.ate, means[:, 1:] - means[:, :1], rtol)
    assert_jackknife(res.ratio(), np.log(means[:, 1:] / means[:, :1]), rtol)
    if res.family == "binomial":
        logits = special.logit(means)
        assert_jackknife(res.ratio("odds"), logits[:, 1:] - logits[:, :1], rtol)


def codes(res):
    return [note.code for note in res.notes]


@pytest.mark.parametrize(
    ("right", "cells", "family", "keywords"),
    [
        ("T", FOURS, "binomial", {}),
        ("T + z", FOURS, "poisson", {"weights": "u"}),
        ("T*x + g", FOURS, "binomial", {"estimand": "cluster", "weights": "u"}),
        ("T + C(block) + x + z", FOURS, "binomial", {"cluster_size": "N"}),
        ("T + x", FOURS, "poisson", {"exposure": "u"}),
        ("T*sex + g", FOURS, "binomial", {"weights": "u"}),
        ("C(T) + C(block) + x", [[3, 3, 0], [2, 0, 3], [2, 2, 2]], "binomial", {}),
        ("T + C(block) + T:x", FOURS, "poisson", {"estimand": "block"}),
        ("C(T)*C(block) + x", [[3, 3, 2], [2, 3, 3]], "binomial", {}),
        ("C(T) + C(block) + C(T)*x", [[3, 3, 2], [2, 3, 3]], "poisson", {}),
    ],
)
def test_big_blocks_or_none(right, cells, family, keywords):
    data = outcomes(cells, family)
    res = glm(right, data, family, block="block" if "block" in right else None, **keywords)
    assert_like(res, refits(right, data, family, **keywords))


@pytest.mark.parametrize(
    ("right", "cells", "keywords"),
    [
        ("T + block + x", PAIRS, {}),
        ("C(T)*block + x", TRIPLES, {"estimand": "cluster"}),
        ("T*block + x", MIXED, {"estimand": "block", "weights": "u"}),
        ("T + x", FOURS, {}),
    ],
)
def test_small_blocks_and_unequal_shares_are_weighted(right, cells, keywords):
    data = outcomes(cells)
    res = glm(right, data, block="block", **keywords)
    assert_like(res, refits("C(T) + x", data, by_share=True, **keywords))
    assert "glm_blocks" in codes(res)


def test_without_clusters_each_row_is_left_out():
    data = outcomes(BIG).head(40).assign(school=np.arange(1, 41))
    assert_like(glm("T + x", data, cluster=None), refits("T + x", data))


def test_more_units_than_a_batch():
    data = outcomes([[15, 15]]).head(300)
    y, arm = data.y.to_numpy(), data["T"].to_numpy()
    means = [[y[(arm == t) & (np.arange(300) != i)].mean() for t in (0, 1)] for i in range(-1, 300)]
    assert_like(glm("T", data, cluster=None), np.array(means))


def test_arms_from_several_columns():
    data = outcomes([[3, 3, 3, 3]]).eval("cash = T % 2").eval("training = T // 2")
    res = glm("cash*training + x", data, treatment=["cash", "training"])
    assert list(res.ratio().index) == ["cash", "training", "cash + training"]
    assert_like(res, refits("C(T) + x", data))
    assert "\ncash + training " in str(res)
    test = res.randomization_test(arm="training")
    assert (test.estimate, len(test.distribution)) == (res.ate.estimate["training"], 20)


def test_a_pair_that_lost_an_arm_is_dropped():
    data = outcomes(PAIRS)
    res = glm("T + x", data.query("block != 1 or T == 0"), block="block")
    assert_frame_equal(res.ate, glm("T + x", data.query("block != 1"), block="block").ate)
    assert "dropped_blocks" in codes(res)


@pytest.mark.parametrize(("right", "value"), [("T + C(block) + x", 0), ("T*C(block) + x", 1)])
def test_a_block_without_events_is_fitted_at_its_limit(right, value):
    data = outcomes(FOURS)
    data.loc[data.block == 1, "y"] = value
    data.loc[(data.block == 2) & (data.school != data.school[data.block == 2].min()), "y"] = value
    res = glm(right, data)
    assert_like(res, refits(right, data), 1e-6)
    assert "blocks_at_limit" in codes(res)


def test_separation():
    data = outcomes(FOURS)
    data["rare"] = (data.y == 0) & (data.g == "a")
    for right in ("T + x + rare", "T + I(y + x / 100)"):
        with pytest.raises(crt.DesignError, match="(rare|100).*separation"):
            glm(right, data)
    data.loc[data.y.idxmax(), "rare"] = True
    with pytest.warns(crt.DesignWarning, match="In 1 of the 19 fits.*rare.*separation"):
        res = glm("T + x + rare", data)
    assert_like(res, refits("T + x + rare", data), 1e-6)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_a_level_in_one_cluster():
    data = outcomes(FOURS).eval("odd = school == 3")
    with pytest.warns(crt.DesignWarning, match="odd.* cannot be estimated"):
        res = glm("T + x + odd", data)
    assert_like(res, refits("T + x + odd", data))


def test_far_from_the_starting_values():
    data = outcomes(FOURS, "poisson")
    data["y"] *= np.where((data.g == "a") & (data.school < 9), 5000, 1)
    data["x"] = np.exp(data.x)
    right = "T + x + I((g == 'a') & (school < 10))"
    assert_like(glm(right, data, "poisson"), refits(right, data, "poisson"), 1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_an_outlier_is_not_separation(family):
    data = outcomes(FOURS, family)
    row = data.y.idxmin()
    far = data.assign(x=data.x.mask(data.index == row, -1e8))  # predicted 0 under both arms
    means = refits("T + x", data.drop(row), family)
    assert_jackknife(glm("T + x", far, family).ratio(), np.diff(np.log(means)), 1e-6)


def test_extrapolation_is_refused():
    data = outcomes(FOURS, "poisson")
    data["x"] *= 1 - 2 * data["T"]  # the slopes now have opposite signs
    data.loc[data.query("T == 0").y.idxmin(), "x"] = -200
    with pytest.raises(crt.DesignError, match="The model predicts.*arm 1.*extrapolates"):
        glm("T*x", data, "poisson")


def test_events_in_one_cluster_give_a_difference_but_no_ratio():
    data = outcomes(FOURS)
    data.loc[
        (data["T"] == 1) & (data.school != data.query("T == 1 and y == 1").school.min()), "y"
    ] = 0
    res = glm("T + x", data)
    assert_jackknife(res.ate, np.diff(refits("T + x", data)), 1e-6)
    assert "few_events" in codes(res)
    with pytest.raises(crt.DesignError, match="Without one cluster, the arm 1 has a mean of 0"):
        res.ratio()
    assert "Without one cluster" in res.summary().as_text()


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000), st.floats(1e-6, 1e6), st.sampled_from([BIG, MIXED]))
def test_order_units_and_coding_do_not_matter(seed, unit, cells):
    data = outcomes(cells, seed=seed)
    other = data.iloc[::-1].assign(x=unit * (data.x + 1e4), u=unit * data.u, y=1 - data.y)
    res, turned = (glm("T + block + T*x + I(2 * x)", d, weights="u") for d in (data, other))
    assert_allclose(turned.ate[FIGURES] * [-1, 1, 1], res.ate[FIGURES], rtol=1e-6)
    assert "dropped_covariates" in codes(res)


def test_the_randomization_test_by_enumeration():
    data = outcomes([[1, 1]] * 7)
    sizes = data.groupby("school").y.transform("size")
    null = sm.GLM(data.y, sm.add_constant(data.x), FAMILIES["binomial"], var_weights=1 / sizes)
    schools = null.fit(tol=1e-12).resid_response.groupby([data.block, data["T"]]).mean().unstack()
    signs = np.array(list(itertools.product([1, -1], repeat=7)))
    gaps = signs * (schools[1] - schools[0]).to_numpy()
    t = gaps.mean(axis=1) / gaps.std(axis=1, ddof=1) * np.sqrt(7)
    res = glm("T + block + x", data, estimand="cluster")
    test = res.randomization_test()
    assert test.exact
    assert_allclose(np.sort(test.distribution), np.sort(t), atol=1e-7)
    assert test.pvalue == np.mean(abs(t) >= abs(t[0]) - 1e-9)
    assert test.estimate == res.ate.estimate[1]
    ids = data.groupby("school")[["block", "T"]].first()
    allowed = ids["T"].to_numpy() ^ (signs[::3, ids.block - 1] < 0)
    assert res.randomization_test(assignments=allowed).pvalue == np.mean(
        abs(t[::3]) >= abs(t[0]) - 1e-9
    )
    with pytest.raises(crt.DesignError, match="no interval"):
        test.conf_int()
    with pytest.raises(crt.DesignError, match="null=0"):
        res.randomization_test(null=0.1)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    res, file = glm("T + block + x", outcomes(MIXED, "poisson"), "poisson"), io.BytesIO()
    res.save(file, remove_data)
    loaded = crt.GLMResults.load(io.BytesIO(file.getvalue()))
    for table in (lambda r: r.ate, lambda r: r.ratio(alpha=0.1), lambda r: r.arm_means()):
        assert_frame_equal(table(loaded), table(res))
    assert (str(loaded), codes(loaded)) == (str(res), codes(res))
    with pytest.raises(crt.DesignError, match="between 0 and 1"):
        loaded.ratio("odds")
    pvalue = res.randomization_test(99, 1).pvalue
    if remove_data:
        assert len(file.getvalue()) < 4000
        with pytest.raises(crt.DesignError, match="removed"):
            loaded.randomization_test()
    else:
        assert loaded.randomization_test(99, 1).pvalue == pvalue
    steps = [step.name for step, _, _ in pickletools.genops(pickle.dumps(res))]
    assert steps.count("STACK_GLOBAL") == 1  # the results' own class, and else only builtins


def test_missing_outcomes_are_weighed_as_without_the_model():
    data = outcomes([[6, 6]] * 3)
    data["y"] = data.y.mask((data["T"] == 1) & (data.index % 3 == 0))
    res = glm("T + block + x", data)
    plain = crt.wls("y ~ T", data, cluster="school", block="block", estimator="hajek")
    assert_frame_equal(res.attrition().effects, plain.attrition().effects)
    assert_allclose(res.lee_bounds(99, 1), plain.lee_bounds(99, 1))
    assert codes(res)[-1] == codes(plain)[-1] != "dropped_rows"


def test_load_refuses_other_pickles():
    with pytest.raises(crt.DesignError, match="holds a dict, not clusterrct results"):
        crt.load(io.BytesIO(pickle.dumps({})))


def test_families():
    data = outcomes(FOURS)
    for family in (sm.families.Poisson(), sm.families.Poisson, "Poisson"):
        assert_frame_equal(glm("T + x", data, family).ate, glm("T + x", data, "poisson").ate)
    assert "Risk ratio" in str(glm("T", data, "poisson"))
    counts = outcomes(FOURS, "poisson").assign(years=2.0)
    for exposure, name in [(None, "Ratio of means"), ("years", "Rate ratio")]:
        res = glm("T", counts, "poisson", exposure=exposure)
        assert name in str(res) and name in str(crt.impact_table(res, ratio="risk"))
    assert glm("T", data, sm.families.Binomial()).family == "binomial"


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda d: d.y + 1, {}, "between 0 and 1"),
        (lambda d: d.y - 1, {"family": "poisson"}, "0 or more"),
        (lambda d: d.y * d["T"], {"family": "poisson"}, "no events of 'y' in the arm 0"),
        (lambda d: d.y | d["T"], {}, "no non-events"),
        (lambda d: d.y, {"family": "gaussian"}, "Unknown family.*wls"),
        (lambda d: d.y, {"family": sm.families.Binomial(sm.families.links.Probit())}, "logit link"),
        (lambda d: d.y, {"cov_type": "nonrobust"}, "for least squares.*jackknife"),
        (lambda d: d.y, {"estimator": "ht"}, "no estimator="),
        (lambda d: d.y, {"offset": "u"}, "exposure="),
        (lambda d: d.y, {"clusters": "school"}, "Did you mean 'cluster'"),
        (lambda d: d.y, {"estimand": "person"}, "Unknown estimand"),
    ],
)
def test_refusals(change, keywords, message):
    with pytest.raises(crt.DesignError, match=message):
        glm("T + x", outcomes(FOURS).assign(y=change), **keywords)


def test_too_few_clusters():
    for cells, right in [([[1, 4]], "T"), ([[2, 2]], "T*z")]:
        with pytest.raises(crt.DesignError, match="too few clusters"):
            glm(right, outcomes(cells))


def test_a_clean_trial_is_summarized_without_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        summary = glm("T + block + x", outcomes([[6, 6]] * 3)).summary(alpha=0.1)
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert all(word in text for word in ("Odds ratio", "Arm mean", "jackknife", "0.95"))


@pytest.mark.parametrize(
    ("clusters", "with_events", "warns"),
    [
        ([6, 6], 3, False),
        ([6, 6], 2, True),
        ([9, 3], 3, True),
        ([15, 5], 5, False),
        ([60, 5], 5, True),
        ([60, 8], 6, False),
        ([3, 3, 3, 3, 3], 3, True),
    ],
)
def test_a_smaller_share_of_the_clusters_needs_its_events_in_more(clusters, with_events, warns):
    data = trial([clusters], sizes=(8, 9))
    rank = data.groupby("T").school.rank(method="dense")
    has_events = (data["T"] != 1) | (rank <= with_events)
    data["y"] = 1 * (has_events & (data.groupby("school").cumcount() < 2))
    assert ("few_events" in codes(glm("T", data))) == warns
