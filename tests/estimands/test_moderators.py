"""Moderators, and the effect over a range, against the formulas that they stand for."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import clusterrct as crt
from tests import trials
from tests.listening import heard

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
FIGURES = ["estimate", "std_err", "df"]


def fit(right, frame, **options):
    return crt.wls(f"y ~ {right}", frame, cluster="school", **options)


@pytest.mark.parametrize(
    ("cells", "right", "options"),
    [
        (trials.BIG, "T*block + x", {}),
        (trials.THREE_ARMS, "C(T) + block", {"cov_type": "CR2", "weights": "u"}),
        (trials.BIG, "T", {"block": "block", "estimator": "size_adjusted"}),
        (trials.PAIRS, "T + block", {"cov_type": "jackknife"}),
    ],
)
def test_each_row_is_the_coefficient_of_its_own_formula(cells, right, options):
    frame, treatment = trials.trial(cells), right.split()[0].removesuffix("*block")
    frame["w"] = frame.u.mask(frame.index % 13 == 0)
    found = fit(right, frame, **options).moderators(["x", "g", "w"]).effects
    expected = []
    for column in ("x", "g", "w"):
        table = fit(f"{right} + {treatment}*{column}", frame, **options).tidy()
        expected += table.loc[table.index.str.contains(f":{column}"), FIGURES].to_numpy().tolist()
    assert_allclose(found[FIGURES], expected)
    assert_allclose(found.pvalue_adjusted, multipletests(found.pvalue, method="holm")[1])


def test_the_joint_test_is_that_of_the_stacked_fits():
    frame = trials.trial(trials.BIG)
    found = fit("T + block", frame, cov_type="CR0").moderators(["x", "u"], adjust="romano-wolf")
    rows = [fit(f"T*{x} + block", frame, cov_type="CR0").tidy().loc[[f"T:{x}"]] for x in "xu"]
    assert found.pvalue == pytest.approx(crt.stack(rows).test().pvalue)
    assert f"{found.pvalue:.3f}" in str(crt.impact_table(found))


def test_glm_and_cluster_means_give_the_interaction_on_rows():
    frame = trials.trial(trials.BIG).eval("y = (y > 7) * 1")
    expected = fit("T*x", frame, cov_type="CR1").tidy().loc[["T:x"], FIGURES]
    logit = crt.glm("y ~ T", frame, cluster="school", cov_type="CR1")
    for res in (logit, fit("T", frame, estimator="means", cov_type="CR1")):
        assert_allclose(res.moderators("x").effects[FIGURES], expected)


def test_a_moderator_of_few_clusters_is_warned_of():
    frame = trials.trial([[3, 3], [15, 15]], sizes=(8, 12)).eval("rare = (block == 1) * 1")
    found, said = heard(lambda: fit("T", frame, block=False, cov_type="CR1").moderators("rare"))
    assert "narrow_interval" in said and said.keys() <= {n.code for n in found.effects.notes}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ("of_block", {}, "write 'T \\+ block'"),
        ("y", {}, "fitted exactly"),
        ("same", {}, "does not vary"),
        (["x", "x"], {}, "one name"),
        ("x", {"estimator": "totals"}, "regression on rows"),
    ],
)
def test_refusals(columns, options, message):
    frame = trials.trial(trials.BIG).assign(of_block=lambda d: d.block**2, same="a")
    with pytest.raises(crt.DesignError, match=message):
        fit("T*block", frame, **options).moderators(columns)


def test_a_range_has_the_rows_of_single_values():
    res = fit("C(T)*x + C(T)*sex + block", trials.trial(trials.THREE_ARMS), cov_type="CR2")
    table = res.effect_at(x=np.array([0.5, 2]), sex=("f", "m"))
    assert table.index.names == ["x", "sex", "T"] and len(table) == 8
    assert_allclose(table.loc[2, "f"], res.effect_at(x=2, sex="f"))
    for values, message in [([], "one or more values"), (range(10_001), "limit"), ([[1]], "flat")]:
        with pytest.raises(crt.DesignError, match=message):
            res.effect_at(x=values)


def test_the_band_over_a_long_line_is_scheffes():
    res = fit("T*x", trials.trial(trials.BIG), cov_type="CR1", use_t=False)
    table = res.effect_at(x=np.linspace(-200, 200, 401))
    bands = crt.stack(table).bands()
    critical = ((bands.conf_high - bands.estimate) / bands.std_err).to_numpy()
    assert_allclose(critical, np.sqrt(5.991465), rtol=0.025)  # as the line is nearly endless
    ax = crt.plots.curve(table, simultaneous=True)
    heights = [np.ptp(band.get_paths()[0].vertices[:, 1]) for band in ax.collections]
    assert ax.get_xlabel() == "x" and heights[-1] > heights[0]
    assert heights[-1] == pytest.approx(bands.conf_high.max() - bands.conf_low.min())


def test_a_slope_that_drifts_over_time_is_no_interaction():
    data = crt.datasets.stepped_wedge(3, 6, mean_size=15, seed=1)
    data["y"] = data.x * data.period + np.random.default_rng(0).normal(0, 0.3, len(data))
    found = fit("T", data, period="period", baseline_as="none").moderators("x").effects
    kept = data[data.groupby("period")["T"].transform("nunique") == 2]
    plain = smf.ols("y ~ T*C(period) + x*C(period) + T:x", kept).fit().params["T:x"]
    assert found.estimate["x"] == pytest.approx(plain) and abs(plain) < 0.1
    at, said = heard(lambda: fit("T*x", data, period="period").effect_at(x=[0, 1]))
    assert "slope_may_drift" in said and np.diff(at.estimate) > 0.2
    at, said = heard(lambda: fit("T*x + x:C(period)", data, period="period").effect_at(x=[0, 1]))
    assert "slope_may_drift" not in said and abs(np.diff(at.estimate)) < 0.1


def test_whole_numbers_are_values_of_a_squared_column():
    res = fit("T*(x + I(x**2))", trials.trial(trials.BIG))
    assert_allclose(res.effect_at(x=range(3)), res.effect_at(x=[0.0, 1.0, 2.0]))


def test_three_points_of_a_line_have_no_joint_test():
    res = fit("T*block + T*x", trials.trial(trials.BIG))
    with pytest.raises(crt.DesignError, match="singular"):
        crt.stack(res.effect_at(x=[0, 2, 5])).test()
