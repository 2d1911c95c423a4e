"""Tests of one coefficient, against a loop over wls and against wildboottest."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import trials
from tests.inference.test_randomization import every_assignment, fit, refit, share_at_least

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
BLOCKS, ONE_BLOCK, THREE_ARMS = [[2, 2], [2, 2]], [[3, 3]], [[2, 2, 2]]


def rounds(cells, seed=1):
    data = trials.trial(cells, seed, sizes=(5, 9))
    return data.assign(post=data.groupby("school").cumcount() % 2)


def loop(formula, data, term, arms, null, factors=lambda data: data, **options):
    """Return the coefficient's statistic in the data, and under every assignment of these arms."""
    res = fit(formula, factors(data), **options)
    column = res.model.exog[:, res.model.exog_names.index(term)]
    if len(column) < len(data):
        column = column[data["school"] - 1]
    data = data.assign(y=data["y"] - null * column)
    others = (data.assign(T=data["school"].map(new)) for new in every_assignment(data, arms))
    found = [refit(formula, factors(d), **options).tvalues[term] for d in (data, *others)]
    return found[0], np.array(found[1:])


CASES = [
    (BLOCKS, "y ~ T*post + block", "T:post", [0, 1], {}),
    (BLOCKS, "y ~ T*block + T*x", "T:x", [0, 1], {"cov_type": "CR2", "weights": "u"}),
    (BLOCKS, "y ~ T*block + T*x", "T:block[T.2]", [0, 1], {}),
    (BLOCKS, "y ~ T*block", "T:block[T.2]", [0, 1], {"cov_type": "CR2"}),
    (ONE_BLOCK, "y ~ T*C(g)", "T:C(g)[T.c]", [0, 1], {"estimand": "cluster"}),
    ([[3, 4]], "y ~ T*z", "T:z", [0, 1], {"estimator": "means", "cov_type": "HC2"}),
    (THREE_ARMS, "y ~ C(T)*post", "C(T)[T.2]:post", [0, 2], {"cov_type": "CR1"}),
    (BLOCKS, "y ~ T*block", "T:block[T.2]", [0, 1], {"cov_type": "design_robust"}),
    ([[2, 1], [2, 2]], "y ~ T*post", "T:post", [0, 1], {"estimator": "hajek"}),
]


@pytest.mark.parametrize(("cells", "formula", "term", "arms", "options"), CASES)
def test_the_distribution_is_that_of_a_loop(cells, formula, term, arms, options):
    data = rounds(cells)
    observed, every = loop(formula, data, term, arms, 0.4, **options)
    res = fit(formula, data, **options)
    test = res.randomization_test(term=term, null=0.4)
    assert (test.exact, test.term, test.arm) == (True, term, None)
    assert test.estimate == pytest.approx(res.params[term])
    assert test.statistic == pytest.approx(observed)
    assert_allclose(np.sort(test.distribution), np.sort(every), rtol=1e-7, atol=1e-9)
    assert test.pvalue == share_at_least(abs(every), abs(observed))


def test_a_factorials_interaction_reassigns_all_four_arms():
    def factors(data):
        return data.assign(a=data["T"] % 2, b=data["T"] // 2)

    data, options = rounds([[2, 2, 2, 2]]), {"treatment": ["a", "b"]}
    names = np.array(["control", "a", "b", "a + b"])
    actual = data.groupby("school")["T"].first()
    arms = [
        actual,
        *(actual.sample(frac=1, random_state=i).set_axis(actual.index) for i in range(6)),
    ]
    drawn = (factors(data.assign(T=data["school"].map(arm))) for arm in arms)
    expected = [fit("y ~ a*b", other, **options).tvalues["a:b"] for other in drawn]
    res = fit("y ~ a*b", factors(data), **options)
    test = res.randomization_test(term="a:b", assignments=names[np.array(arms)])
    assert_allclose(test.distribution, expected)


def test_where_effects_add_up_one_treatment_moves_and_the_other_stays():
    data = rounds([[2, 2, 2, 2]])
    data = data.assign(a=data["T"] % 2, b=data["T"] // 2)
    res = fit("y ~ a + b", data, treatment=["a", "b"], cov_type="CR1")
    null = data.assign(y=data["y"] - 0.4 * data["a"], block=data["b"], T=data["a"])
    arms = list(every_assignment(null, [0, 1]))
    others = (null.assign(a=null["school"].map(arm)) for arm in arms)
    every = [fit("y ~ a + b", d, treatment="a", cov_type="CR1").tvalues["a"] for d in others]
    assert_allclose(np.sort(res.randomization_test(arm="a", null=0.4).distribution), np.sort(every))

    b, names = data.groupby("school")["b"].first(), np.array(["control", "a", "b", "a + b"])
    listed = names[[arm.sort_index() + 2 * other for other in (b, 1 - b) for arm in arms]]
    assert_allclose(
        res.randomization_test(term="a", null=0.4, assignments=listed).distribution, every
    )
    with pytest.raises(crt.DesignError, match="one at a time"):
        res.randomization_test(arm="a + b")
    shown = crt.impact_table(res, randomization=True)
    assert shown.numbers["pvalue_randomization"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize("formula", ["y ~ T*post", "y ~ T*post + block + x"])
def test_the_bootstrap_equals_wildboottest(formula):
    from wildboottest.wildboottest import WildboottestCL

    data = rounds([[3, 2], [2, 2]])
    res = fit(formula, data)
    theirs = WildboottestCL(
        X=res.model.exog, Y=data["y"].to_numpy(), cluster=data["school"].to_numpy(),
        R=(res.params.index == "T:post") * 1.0, B=9999, seed=1, parallel=False,
    )  # fmt: skip
    theirs.get_scores(bootstrap_type="11", impose_null=True)
    theirs.get_weights(weights_type="rademacher")
    for step in ("numer", "denom", "tboot", "vcov", "tstat"):
        getattr(theirs, f"get_{step}")()
    ours = res.wild_bootstrap(term="T:post")
    assert ours.statistic == pytest.approx(np.ravel(theirs.t_stat)[0])
    assert_allclose(np.sort(ours.distribution), np.sort(theirs.t_boot), rtol=1e-7)


@pytest.mark.parametrize("method", ["randomization_test", "wild_bootstrap"])
@pytest.mark.parametrize("cov_type", ["design", "design_fp", "CR2"])
@pytest.mark.parametrize(("formula", "term"), [("y ~ T*block + T*post", "T:post")])
def test_interval_ends_are_where_the_pvalue_crosses(method, cov_type, formula, term):
    res = fit(formula, rounds(trials.BIG), cov_type=cov_type)

    def test(null=0):
        return getattr(res, method)(reps=199, seed=4, null=null, term=term)

    step = 1e-5 * res.bse[term]
    for end, outward in zip(test().conf_int(0.1), (-step, step), strict=True):
        assert test(end - outward).pvalue > 0.1 >= test(end + outward).pvalue


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(-3, 3), st.sampled_from([1e-6, 1.0, 1e6]))
def test_adding_the_term_to_the_outcome_moves_the_null(seed, size, scale):
    data = rounds(BLOCKS, seed).assign(x=lambda d: d["x"] * scale)
    res = fit("y ~ T*x + block", data)
    column = res.model.exog[:, res.model.exog_names.index("T:x")] / scale
    moved = fit("y ~ T*x + block", data.assign(y=data["y"] + size * column))
    for method in ("randomization_test", "wild_bootstrap"):
        expected = getattr(res, method)(term="T:x").distribution
        found = getattr(moved, method)(term="T:x", null=size / scale).distribution
        assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"estimator": "pair_adjusted"}, {"estimator": "totals"}])
def test_the_treatments_own_term_is_the_average_effect(options):
    res = fit("y ~ T + x", rounds(trials.PAIRS), **options)
    named, plain = (res.randomization_test(null=0.3, term=term) for term in ("T", None))
    assert (named.arm, named.pvalue, named.conf_int()) == (1, plain.pvalue, plain.conf_int())


def test_an_assignment_that_makes_the_term_collinear_counts_against_rejecting():
    data = rounds([[4, 4]])
    rank = data.groupby("T")["school"].rank(method="dense")
    test = fit("y ~ T*urban", data.assign(urban=(rank < 3) * 1)).randomization_test(term="T:urban")
    assert np.isnan(test.distribution).sum() >= 2
    assert "undefined_draws" in [note.code for note in test.notes]


@pytest.mark.parametrize("method", ["randomization_test", "wild_bootstrap"])
def test_printing_plotting_and_refusals(method):
    run = getattr(fit("y ~ T*post + block + x", rounds(trials.BIG)), method)
    test = run(99, 1, term="T:post")
    assert "of the coefficient T:post" in str(test)
    assert sum(bar.get_height() for bar in test.plot().patches) == 99
    for term in ("x", "post", "Intercept", "block[T.2]"):
        with pytest.raises(crt.DesignError, match="does not compare arms"):
            run(term=term)
    with pytest.raises(crt.DesignError, match="Did you mean 'T:post'"):
        run(term="T*post")
    with pytest.raises(crt.DesignError, match="not both"):
        run(term="T:post", arm=1)
