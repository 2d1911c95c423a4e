"""Effects together: covariances against dense scores, and contrasts against their own fits."""

import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import clusterrct as crt
from tests import trials
from tests.listening import heard

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
FIGURES = ["estimate", "std_err", "df"]


def fit(formula, frame, **options):
    return crt.wls(formula, frame, **{"cluster": "school", **options})


def scores(formula, frame):
    """Each school's share of the error in the coefficient of T."""
    y, x = patsy.dmatrices(formula, frame, return_type="dataframe")
    rows, y = np.linalg.pinv(x), y.iloc[:, 0]
    return (
        ((y - x @ rows @ y.to_numpy()) * rows[x.columns.get_loc("T")]).groupby(frame.school).sum()
    )


def test_the_covariance_across_outcomes_samples_and_models():
    frame = trials.trial(trials.BIG)
    analyses = [
        ("y ~ T + x", frame),
        ("x ~ T + C(block)", frame[frame.sex == "f"][::-1]),
        ("y ~ T", frame[frame.block > 1]),
    ]
    together = crt.stack([fit(*one, cov_type="CR0") for one in analyses])
    each = pd.concat([scores(*one) for one in analyses], axis=1).fillna(0).to_numpy()
    assert_allclose(together.cov, each.T @ each)
    assert list(together.effects.index) == ["y (1)", "x", "y (3)"]
    value, df = together.effects.estimate.to_numpy(), together.effects.df.min()
    statistic = value @ np.linalg.solve(each.T @ each, value) * (df - 2) / (3 * df)
    assert together.test().pvalue == pytest.approx(stats.f.sf(statistic, 3, df - 2))
    gap = together.contrast({"y (1)": 1, "y (3)": -1}).iloc[0]
    assert_allclose(gap[FIGURES], [value[0] - value[2], np.linalg.norm(each @ [1, 0, -1]), df])


@pytest.mark.parametrize(
    ("cells", "right", "options"),
    [
        (trials.MIXED, "T*block + x", {"cov_type": "design_robust"}),
        (trials.ONE_SMALL, "T*block", {}),
        (trials.BIG, "T*block", {"cov_type": "design_fp"}),
        (trials.THREE_ARMS, "C(T) + block + x", {"cov_type": "CR2", "weights": "u"}),
        (trials.PAIRS, "T", {"block": "block", "cov_type": "matched_pair"}),
        (trials.BIG, "T + x", {"cov_type": "nonrobust"}),
    ],
)
def test_a_contrast_across_outcomes_is_the_fit_of_their_combination(cells, right, options):
    frame = trials.trial(cells).eval("w = y ** 2")
    fits = [fit(f"y ~ {right}", frame, **options), fit(f"w ~ {right}", frame[::-1], **options)]
    direct = fit(f"I(2 * y - 0.1 * w) ~ {right}", frame, **options)
    assert_allclose(crt.stack(fits).contrast([2, -0.1])[FIGURES], direct.ate[FIGURES])


@pytest.mark.parametrize(
    ("cells", "right", "cov_type"),
    [
        (trials.BIG, "T*block + x", "design"),
        (trials.PAIRS, "T*block", "design_robust"),
        (trials.BIG, "T", "stratified"),
        (trials.MIXED, "T + block", "jackknife"),
        (trials.BIG, "T + x", "HC2"),
    ],
)
def test_tables_give_that_error_too(cells, right, cov_type):
    frame, options = (
        trials.trial(cells).eval("w = y ** 2"),
        {"cov_type": cov_type, "block": "block"},
    )
    tables = [
        fit(f"y ~ {right}", frame, **options).ate,
        fit(f"w ~ {right}", frame[::-1], **options).ate,
    ]
    direct = fit(f"I(y - 0.1 * w) ~ {right}", frame, **options)
    assert_allclose(crt.stack(tables).contrast([1, -0.1]).std_err, direct.ate.std_err)


def test_within_one_result_the_test_is_f_test():
    res = fit("y ~ C(T) + block", trials.trial(trials.THREE_ARMS), cov_type="CR2")
    assert crt.stack(res).test().pvalue == pytest.approx(
        res.f_test("C(T)[T.1] = C(T)[T.2] = 0").pvalue
    )
    assert_allclose(
        crt.stack(res).contrast([1, -1]).pvalue, res.t_test("C(T)[T.1] = C(T)[T.2]").pvalue
    )


def test_a_factorials_sum_is_left_out_of_the_joint_test():
    frame = trials.trial([[4, 4, 4, 4]]).eval("a = T % 2").eval("c = T // 2")
    fits = fit("y + x ~ a + c", frame, treatment=["a", "c"], cov_type="CR1")
    own = crt.stack([res.ate.loc[["a", "c"]] for res in fits.values()])
    assert crt.stack(fits).test().pvalue == pytest.approx(own.test().pvalue)


def test_subgroups_are_as_in_their_own_test():
    found = fit("y ~ T + block + x", trials.trial(trials.BIG), cov_type="CR1").subgroups("sex")
    assert crt.stack(found).test([1, -1]).pvalue == pytest.approx(found.small_sample_pvalue)
    swapped = crt.stack(found.effects.loc[["m", "f"]].rename(str.upper)).cov
    assert_allclose(swapped, crt.stack(found).cov.to_numpy()[::-1, ::-1])


def test_a_variance_between_pairs_joins_one_between_clusters():
    frame = trials.trial(trials.PAIRS, sizes=(5, 5))
    cov = crt.stack([fit("y ~ T*block", frame), fit("y ~ T + block", frame)]).cov.to_numpy()
    assert cov[0, 1] == pytest.approx(np.sqrt(cov[0, 0] * cov[1, 1]))  # they are one estimate
    frame = trials.trial(trials.BIG)
    with pytest.raises(crt.DesignError, match="covariance is unknown"):
        crt.stack([fit("y ~ T*block", frame, cov_type=name) for name in ("design", "design_sp")])


def test_ratios_are_compared_as_logarithms():
    fits = fit("y + x ~ T", trials.trial(trials.BIG), cov_type="CR1")
    ratios = [one.ratio() for one in fits.values()]
    found = crt.stack(ratios).contrast([1, -1])
    assert found.estimate.iloc[0] == pytest.approx(ratios[0].estimate[1] / ratios[1].estimate[1])
    with pytest.raises(crt.DesignError, match="differences or one kind of ratio"):
        crt.stack([ratios[0], fits["x"]])


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([str, float, "{:03d}".format, " {} ".format]), st.integers(0, 9), st.booleans()
)
def test_ids_match_however_they_are_spelt_and_ordered(spell, seed, paired):
    frame = trials.trial(trials.PAIRS if paired else trials.BIG)
    other = frame.assign(school=frame.school.map(spell), block=frame.block.map(spell))
    first = fit("y ~ T*block", frame)
    both = [
        [first, fit("x ~ T*block", x)] for x in (frame, other.sample(frac=1, random_state=seed))
    ]
    assert_allclose(*(crt.stack(fits).cov for fits in both))
    for method in ("westfall-young", "romano-wolf"):
        assert_allclose(*(crt.adjust_pvalues(fits, method, reps=49, seed=1) for fits in both))


def test_parts_of_a_trial_without_common_clusters_are_independent():
    frame = trials.trial(trials.BIG)
    north = frame.block == 1
    for options in ({}, {"cluster": None}):
        parts = [
            fit("y ~ T", frame[north], **options),
            fit("y ~ T", frame, subset=~north, **options),
        ]
        assert crt.stack(parts).cov.iloc[0, 1] == 0


OTHERS = {
    "different arms": lambda d: fit("y ~ T", trials.trial(trials.BIG, 1)),
    "no cluster in common": lambda d: fit("y ~ T", d.eval("school = school + 100")),
    "different kinds": lambda d: fit("y ~ T", d.assign(school="s" + d.school.astype(str))),
    "only one of them has clusters": lambda d: fit("y ~ T", d, cluster=None),
    "clusters are 'school' and 'room'": lambda d: fit(
        "y ~ T", d.eval("room = 2 * school + (sex == 'f')"), cluster="room"
    ),
    "different blocks": lambda d: fit("y ~ T + block", d.eval("block = school % 2")),
    "errors by": lambda d: fit("y ~ T", d, cov_type="CR1", cov_kwds={"groups": d.school // 2}),
    "numbers were changed": lambda d: 100 * fit("y ~ T", d).ate,
    "joined to another": lambda d: pd.concat([fit(f"{y} ~ T", d).ate for y in "xy"]),
    "saved": lambda d: pickle.loads(pickle.dumps(fit("y ~ T", d).ate)),
    "not a float": lambda d: 0.5,
}


@pytest.mark.parametrize("message", OTHERS)
def test_parts_that_cannot_go_together(message):
    frame = trials.trial(trials.BIG)
    with pytest.raises(crt.DesignError, match=message):
        crt.stack([fit("x ~ T + block", frame), OTHERS[message](frame)])


def test_westfall_young_refuses_or_warns_of_ids_that_do_not_match():
    frame = trials.trial(trials.BIG)
    with pytest.raises(crt.DesignError, match="different kinds"):
        crt.adjust_pvalues([fit("x ~ T", frame), OTHERS["different kinds"](frame)], "wy")
    fits = [fit("x ~ T", frame), OTHERS["no cluster in common"](frame)]
    assert "no_common_cluster" in heard(lambda: crt.adjust_pvalues(fits, "wy", reps=20))[1]


def test_tests_and_weights_that_are_refused():
    fits = fit("y + x + I(y + x) ~ T", trials.trial(trials.BIG))
    together = crt.stack(fits)
    for call, message in [
        (together.test, "singular"),
        (lambda: together.test([[1, 0, 0], [2, 0, 0]]), "singular"),
        (lambda: together.contrast([1, -1]), "3 rows"),
        (lambda: together.contrast({"z": 1}), "Unknown row"),
        (lambda: together.contrast([0, 0, 0]), "other than 0"),
        (lambda: together.contrast("y - x"), "are numbers"),
        (crt.stack(fit("y + x + z + u ~ T", trials.trial([[2, 4]]), cov_type="CR2")).test, "few"),
    ]:
        with pytest.raises(crt.DesignError, match=message):
            call()


def test_bands_against_the_multivariate_normal():
    together = crt.stack(fit("y + x + z ~ T", trials.trial(trials.BIG), use_t=False))
    bands, cov = together.bands(0.1), together.cov.to_numpy()
    half = (bands.conf_high - bands.estimate).to_numpy()
    inside = stats.multivariate_normal(cov=cov, seed=0).cdf(half, lower_limit=-half)
    assert inside == pytest.approx(0.9, abs=0.004)
    alone = crt.stack(fit("y ~ T", trials.trial(trials.BIG)))
    assert_allclose(alone.bands(), alone.effects)


def test_warnings_are_kept_once_and_far_tails_are_judged():
    frame = trials.trial([[10, 10]], 2, sizes=(2, 60))
    for name in "abcde":
        frame[name] = np.random.default_rng(ord(name)).normal(size=len(frame))
    together = crt.stack(fit("a + b + c + d + e ~ T", frame, cov_type="CR0"))
    assert [note.code for note in together.notes].count("rejects_too_often") == 1
    test, said = heard(together.test)
    assert set(said) == {"joint_test_rejects_too_often"} and len(test.notes) > 1
    assert set(heard(together.bands)[1]) == {"narrow_bands"}
    assert "rejects_too_often" in {note.code for note in together.contrast([1] * 5).notes}


def test_a_table_holds_no_rows_and_a_stack_can_be_pickled():
    res = fit("y ~ T + x", trials.trial(trials.BIG))
    tables, frame = [res.ate, res.subgroups("sex").effects], weakref.ref(res._estimate.sample.frame)
    del res
    gc.collect()
    assert frame() is None
    together = crt.stack(tables)
    assert_allclose(pickle.loads(pickle.dumps(together)).bands(), together.bands())
