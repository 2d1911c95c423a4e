"""The jackknife of least squares, against fitting again with each unit left out."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import clusterrct as crt
from clusterrct.numerics import _limits
from tests.trials import BIG, MIXED, PAIRS, THREE_ARMS, trial

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
SMALL = [[3, 4], [4, 3], [3, 3]]  # each cluster costs a refit


def fit(right, data, cov_type="jackknife", **keywords):
    keywords = {"cluster": "school", "block": "block"} | keywords
    return crt.wls(f"y ~ {right}", data, cov_type=cov_type, **keywords)


def by_refits(figures, right, data, **keywords):
    """Tukey's standard errors of some figures of a result, and the degrees of freedom."""
    fewest = data.groupby(["block", "T"]).school.nunique().groupby("block").min()
    unit = np.where(data.block.map(fewest == 1), -data.block, data.school)
    rests = (data[unit != j] for j in np.unique(unit))
    values = [figures(fit(right, rest, None, period=False, **keywords)) for rest in rests]
    return np.sqrt((len(values) - 1) * np.var(values, axis=0)), len(values) - 1


def estimates(res):
    tables = res.ate.estimate, res.arm_means().estimate, np.log(res.ratio().estimate)
    return np.concatenate(tables)


@pytest.mark.parametrize(
    ("cells", "right", "keywords"),
    [
        (BIG, "T", {}),
        (SMALL, "T + block + x + z", {"weights": "u"}),
        (SMALL, "T*block + T*x + g", {"estimand": "block"}),
        (SMALL, "T*x + block", {"cluster_size": "N"}),
        (SMALL, "T*block + x", {"estimator": "means", "estimand": "cluster"}),
        (MIXED, "T*block + x", {}),
        (MIXED, "T*x", {"estimator": "hajek", "estimand": "block"}),
        (PAIRS, "T + block + x", {}),
        (THREE_ARMS, "T + block + x", {}),
    ],
)
def test_it_is_the_spread_of_the_refits(cells, right, keywords):
    data = trial(cells)
    res, (std_err, df) = fit(right, data, **keywords), by_refits(estimates, right, data, **keywords)
    tables = res.ate, res.arm_means(), res.ratio()
    assert_allclose(np.concatenate([table.std_err for table in tables]), std_err, rtol=1e-9)
    assert all((table.df == df).all() for table in tables)


def test_coefficients_and_an_effect_at_a_value():
    data = trial(SMALL)
    res = fit("T*x + block", data, center=False)

    def figures(one):
        return [*one.params, one.effect_at(x=3).estimate[1]]

    expected = by_refits(figures, "T*x + block", data, center=False)[0]
    assert_allclose([*res.bse, res.effect_at(x=3).std_err[1]], expected, rtol=1e-9)


def test_subgroups_with_common_slopes():
    data = trial(SMALL, sizes=(8, 14))

    def figures(one):
        effects = one.subgroups("sex").effects.estimate
        return [*effects, effects["f"] - effects["m"]]

    found = fit("T + block", data).subgroups("sex")
    expected = by_refits(figures, "T + block", data)[0]
    assert_allclose(found.effects.std_err, expected[:2], rtol=1e-9)
    assert found.statistic == pytest.approx((np.diff(found.effects.estimate)[0] / expected[2]) ** 2)
    # With common slopes, a cluster leaves each level in turn, and the changes add up.
    levels = [data.sex == sex for sex in "fm"]
    sums = [
        sum(np.array(figures(fit("T + block + x", data[~(own & rows)], None))) for own in levels)
        for rows in (data.school == school for school in data.school.unique())
    ]
    expected = np.sqrt((len(sums) - 1) * np.var(sums, axis=0))[:2]
    assert_allclose(fit("T + block + x", data).subgroups("sex").effects.std_err, expected, 1e-9)


def test_a_randomization_test_refits_each_assignment():
    data = trial([[3, 3]])
    test, schools = fit("T + x", data).randomization_test(), np.arange(1, 7)
    statistics = []
    for code in range(64):
        if (treated := (code >> np.arange(6)) & 1).sum() == 3:
            other = data.assign(T=data.school.map(dict(zip(schools, treated, strict=True))))
            statistics.append(fit("T + x", other).ate.statistic[1])
    assert_allclose(np.sort(test.distribution), np.sort(statistics), rtol=1e-9)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.1, 50), st.floats(-50, 50))
def test_it_follows_the_units_of_the_outcome(seed, scale, shift):
    data = trial(MIXED, seed)
    one, other = (fit("T + block + x", d).ate for d in (data, data.eval("y = @scale * y + @shift")))
    assert_allclose(other.std_err, scale * one.std_err, rtol=1e-8)


def test_it_is_saved_and_compared_only_when_asked_for():
    res, file = fit("T*block + x", trial(BIG)), io.BytesIO()
    res.save(file)
    loaded = crt.load(io.BytesIO(file.getvalue()))
    assert_frame_equal(loaded.tidy(), res.tidy())
    assert_frame_equal(loaded.compare_cov_types(), res.compare_cov_types())
    assert "jackknife" in res.compare_cov_types().index
    assert "jackknife" not in res.get_robustcov_results("design").compare_cov_types().index


def test_refusals(monkeypatch):
    with pytest.raises(crt.DesignError, match="too few clusters to leave one out"):
        fit("T", trial([[1, 5]]))
    with pytest.raises(crt.DesignError, match="no meaning"):
        fit("T", trial(BIG), estimator="totals")
    monkeypatch.setattr(_limits, "JACKKNIFE_TERMS", 100)
    with pytest.raises(crt.DesignError, match="design_robust"):
        fit("T", trial(BIG))


def test_it_warns_when_an_arm_has_too_few_clusters_for_its_df():
    assert "rejects_too_often" in [note.code for note in fit("T", trial([[30, 2]])).notes]
    assert "rejects_too_often" not in [note.code for note in fit("T", trial([[9, 9]])).notes]
