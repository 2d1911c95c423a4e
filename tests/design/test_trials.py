"""Events out of trials give the figures of a row for each person."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import clusterrct as crt
from tests.listening import heard
from tests.tallies import both, expanded, tallied

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
THREE_ARMS, PAIRS = ((3, 3, 4), (4, 3, 3)), ((1, 1),) * 8


def fits(formula, data=None, model=crt.wls, **options):
    table, people = data or both()
    return model(formula, table, trials="n", **options), model(formula, people, **options)


def agree(pair, *steps):
    for step in steps:
        ours, right = (np.asarray(step(res), float) for res in pair)
        assert np.isfinite(right).any()
        assert_allclose(ours, right, rtol=1e-7, atol=1e-10)


def codes(res):
    return [note.code for note in res.notes if note.code != "rows_look_like_clusters"]


def tidy(res):
    return res.tidy()


@pytest.mark.parametrize("cluster", ["school", None])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("ill ~ T*block + T*age + z", {"weights": "u"}),
        ("ill ~ T + block + g", {"estimand": "block", "response_weights": "u"}),
        ("ill ~ T + age", {"block": "block"}),
    ],
)
def test_every_covariance_type(formula, options, cluster):
    pair = fits(formula, cluster=cluster, **options)
    agree(pair, lambda res: [res.nobs, res.rsquared, res.llf], lambda res: res.ratio())
    names = list(pair[1].compare_cov_types().index)
    assert list(pair[0].compare_cov_types().index) == names
    for name in {*names, "HC2", "nonrobust"}:
        agree([res.get_robustcov_results(name) for res in pair], tidy)
    assert codes(pair[0]) == codes(pair[1])


@pytest.mark.parametrize("cluster", ["school", None])
@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (crt.glm, "ill ~ T + block + age", {}),
        (crt.glm, "ill ~ T*age", {"block": "block", "cov_type": "design_robust"}),
        (crt.glm, "ill ~ T + age", {"family": "poisson", "cov_type": "CR2", "weights": "u"}),
        (crt.wls, "ill ~ T + age", {"block": "block", "estimator": "hajek"}),
        (crt.wls, "ill ~ T + age", {"cov_type": "CR2", "cov_kwds": {"groups": "district"}}),
        (crt.wls, "ill ~ T + block", {"cov_type": "jackknife", "estimand": "block"}),
    ],
)
def test_other_estimators_and_groups(model, formula, options, cluster):
    agree(fits(formula, model=model, cluster=cluster, **options), tidy, lambda res: res.ratio())


@pytest.mark.parametrize("cluster", ["school", None])
def test_the_steps_after_a_fit(cluster):
    pair = fits("ill ~ T*block + age", both(THREE_ARMS), cluster=cluster, cov_type="design_robust")
    agree(
        pair,
        lambda res: res.effect_size(),
        lambda res: res.effect_size("pooled"),
        lambda res: res.event_counts(),
        lambda res: [res.design_effect, res.icc, res.icc_rct_yes, res.heterogeneity_test().pvalue],
        lambda res: [(by := res.subgroups("g")).small_sample_pvalue, *by.effects["df"]],
        lambda res: res.cace("d").effects,
        lambda res: [(of := res.balance(["g"])).pvalue, *of.standardized, *of.nobs[0]],
        lambda res: np.append((lost := res.attrition(["age"])).counts, lost.differences),
        lambda res: crt.balance_table(res, ["g", "z"], style="consort").numbers,
        lambda res: crt.impact_table(res).numbers,
        lambda res: res.lee_bounds(20, seed=1),
    )


@pytest.mark.parametrize("cluster", ["school", None])
def test_resampling_has_the_same_draws(cluster):
    agree(
        fits("ill ~ T*age + block", cluster=cluster),
        lambda res: res.randomization_test(9, 1, null=0.1, term="T:age").distribution,
        lambda res: res.wild_bootstrap(9, 1).distribution,
    )


def test_the_icc_and_the_other_models():
    pair = fits("ill ~ T*block + age", cluster="school")
    agree(pair, lambda res: res.icc_table(), lambda res: res.compare_models())


def test_sizes_pairs_spillovers_and_a_factor_of_many_levels():
    pair = fits("ill ~ T*block", both(PAIRS), cluster="school", cluster_size="N")
    agree(pair, lambda res: res.ate, lambda res: res.spillovers("age"))
    people = both()[1].drop(columns=["g", "d"])
    table = tallied(pd.concat([people.assign(home=people.index % 50)] * 2))
    options = {"cluster": "school", "weights": "u", "cov_type": "CR2"}
    agree(fits("ill ~ T + C(home)", (table, expanded(table)), **options), lambda res: res.ate)


@pytest.mark.parametrize("options", [{"cluster_size": "N"}, {"baseline_as": "change"}])
def test_a_stepped_wedge(options):
    data = crt.datasets.stepped_wedge(seed=1)
    people = data[["school", "period", "T"]].assign(N=40 + data["school"], ill=data["y"] > 0.3)
    table = tallied(people.astype({"ill": float}))
    pair = fits("ill ~ T", (table, expanded(table)), cluster="school", period="period", **options)
    agree(pair, lambda res: res.event_study(), lambda res: [res.icc, res.design_effect])
    agree(pair, lambda res: res.effect_size(), lambda res: res.event_counts())
    agree(pair, lambda res: res.balance("ill").effects)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=8, max_size=8))
def test_small_tables_give_the_same_figures_and_warnings(cells):
    events, others = np.array(cells).T + np.array([[1], [0]]) * (np.arange(8) < 4)
    table = pd.DataFrame({"T": np.arange(8) % 2, "x": np.arange(8) // 2, "ill": events})
    table["n"] = events + others + (np.arange(8) < 2)
    for name in ("design_robust", "HC0", "CR3"):
        pair = fits("ill ~ T + x", (table, expanded(table)), cov_type=name)
        agree(pair, tidy)
        assert set(codes(pair[0])) - {"dropped_rows"} == set(codes(pair[1]))


def test_events_and_failures_are_statsmodels():
    table = both()[0].dropna().eval("rest = n - ill")
    ours = crt.glm("ill + rest ~ T + age", table, cluster="school", cov_type="CR0")
    theirs = smf.glm("ill + rest ~ T + age", table, family=sm.families.Binomial()).fit()
    assert_allclose(ours.params, theirs.params)
    pd.testing.assert_series_equal(ours.fittedvalues, theirs.fittedvalues, check_names=False)
    same = crt.glm("ill + I(n - ill) ~ T + age", table, cluster="school", cov_type="CR0")
    assert_allclose(same.bse, ours.bse)
    assert ours.nobs == table["n"].sum()


def test_the_rows_of_a_result_are_those_of_the_data():
    table = both()[0].dropna()
    res = crt.wls("ill ~ T + age", table, cluster="school", trials="n")
    theirs = smf.wls("I(ill / n) ~ T + age", table, weights=table["n"]).fit()
    pd.testing.assert_series_equal(res.resid, theirs.resid)
    assert_allclose(res.model.exog, theirs.model.exog)
    assert_allclose(res.model.weights, table["n"])


def test_a_contrast_across_outcomes_needs_clusters():
    table = both()[0].dropna().assign(died=lambda d: d["ill"] // 2)
    found = crt.wls("ill + died ~ T*block + age", table, cluster="school", trials="n")
    alone = crt.wls("I(ill - died) ~ T*block + age", table, cluster="school", trials="n")
    assert_allclose(crt.stack(found).contrast([1, -1]), alone.ate)
    with pytest.raises(crt.DesignError, match="which individuals had which outcomes"):
        crt.stack(crt.wls("ill + died ~ T", table, trials="n"))


def test_a_saved_result_keeps_its_people():
    res, file = fits("ill ~ T + age", model=crt.glm, cluster="school")[0], io.BytesIO()
    res.save(file)
    loaded = crt.GLMResults.load(io.BytesIO(file.getvalue()))
    agree((loaded, res), lambda x: x.attrition().counts, lambda x: x.effect_size("pooled"))


@pytest.mark.parametrize("cluster", ["row", None])
@pytest.mark.parametrize("model", [crt.wls, crt.glm])
def test_billions_of_people_are_never_built(model, cluster):
    table = pd.DataFrame({"row": range(8), "T": np.arange(8) % 2, "n": 10**9})
    table["ill"] = np.random.default_rng(0).binomial(table["n"], 0.3 - 0.1 * table["T"])
    tracemalloc.start()
    res = model("ill ~ T", table, cluster=cluster, trials="n")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    if cluster is None:
        assert res.ate["std_err"][1] == pytest.approx(np.sqrt((0.21 + 0.16) / 4e9), rel=1e-4)
        with pytest.raises(crt.DesignError, match="8,000,000,000 individuals one by one"):
            res.randomization_test()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(ill / n) ~ T", {"trials": "n"}, "multiply it by the trials"),
        ("I(ill + 1) ~ T", {"trials": "n"}, "more than the trials"),
        ("I(-ill) ~ T", {"trials": "n"}, "negative"),
        ("ill ~ T", {"trials": "u"}, "not whole numbers"),
        ("ill ~ T", {"trials": "n", "exposure": "u"}, "not both"),
        ("ill ~ T", {"trials": "n", "person": "g", "period": "age"}, "has no person="),
        ("ill ~ T", {}, "give that as trials="),
        ("d + age ~ T", {}, "look like two outcomes"),
        ("ill + (n - ill) ~ T", {}, "does not subtract"),
        ("ill ~ T", {"freq_weights": "n"}, "use trials="),
        ("ill + n ~ T", {"trials": "n"}, "fits one outcome"),
        ("cbind(ill, n - ill) ~ T", {}, "'ill ~ ...' with trials=\"n\""),
        ("cbind(ill, d) ~ T", {}, r"'ill \+ d ~ ...' with family="),
        ("ill ~ T + offset(log(n))", {}, 'exposure="n"'),
        ("ill ~ T", {"family": sm.families.NegativeBinomial(alpha=1)}, 'Use family="poisson"'),
        ("ill ~ T", {"family": "quasibinomial"}, 'Use family="binomial", with trials='),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.glm(formula, both()[0], cluster="school", **options)


def test_what_needs_each_individual_says_so():
    table = both()[0]
    with pytest.raises(crt.DesignError, match="is for clusters"):
        crt.wls("ill ~ T", table, trials="n", estimator="totals")
    with pytest.raises(crt.DesignError, match="in separate rows"):
        crt.wls("ill ~ T", table, trials="n").cace(table["d"] / 2)
    with pytest.raises(crt.DesignError, match="needs cluster="):
        crt.select_covariates("ill ~ T", table, ["age"], trials="n")


def test_people_of_an_unknown_number_are_not_lost_in_silence():
    table = both()[0].assign(n=lambda d: d["n"].mask(d["ill"].isna()))
    _, said = heard(crt.wls("ill ~ T", table, cluster="school", trials="n").attrition)
    assert "without a number of trials" in said["unplaced_rows"]
    res = crt.wls("ill ~ T", table, cluster="school", trials="n")
    assert "does not count" in " ".join(crt.balance_table(res, "age", style="consort").notes)


def test_a_total_in_the_wrong_place_is_noticed():
    table = both()[0]
    assert "total_as_failures" in heard(lambda: crt.glm("ill + n ~ T", table, cluster="school"))[1]
    _, said = heard(lambda: crt.wls("ill ~ T", table, cluster="school", trials="n", weights="n"))
    assert "trials_as_weights" in said


def test_a_plot_and_a_note_count_the_people():
    ours, right = fits("ill ~ T")
    labels = [crt.plots.cluster_means(res).get_xticklabels() for res in (ours, right)]
    assert [x.get_text() for x in labels[0]] == [x.get_text() for x in labels[1]]
    assert f"({both()[1]['ill'].isna().sum()} individuals)" in str(ours)


def test_a_report_is_that_of_the_people():
    table, people = both()
    plan = {"treatment": "T", "cluster": "school", "outcomes": "ill", "covariates": "age"}
    ours, right = crt.evaluate(table, plan, trials="n"), crt.evaluate(people, plan)
    for name in ("impacts", "events", "attrition"):
        pd.testing.assert_frame_equal(getattr(ours, name), getattr(right, name))
    with pytest.raises(crt.DesignError, match="cannot take exposure"):
        crt.evaluate(table, plan, trials="n", exposure="u")
    with pytest.raises(crt.DesignError, match="more than the trials"):
        crt.evaluate(table.eval("ill = ill + 1"), plan, trials="n")
