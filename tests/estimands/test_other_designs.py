"""What follows a fit under design_robust, hajek, treatment=[...] and kept blocks."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import trials
from tests.inference.test_randomization import every_assignment, fit, refit

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
DATA = trials.trial([[6, 2], [2, 5], [3, 3], [1, 1]], sizes=(6, 14))
LAST_CONTROL = (DATA["block"] == 4) & (DATA["T"] == 0)


def hajek_means(data, column):
    """Weight each row by its block's clusters over those of its arm in the block."""
    block, cell = (
        data.groupby(by)["school"].transform("nunique") for by in ("block", ["block", "T"])
    )
    return (
        (data[column] * block / cell).groupby(data["T"]).sum()
        / (block / cell).groupby(data["T"]).sum()
    ).to_numpy()


def test_balance_under_hajek_weights_the_blocks_and_drops_those_without_an_arm():
    data = DATA.assign(x=DATA["x"] + 5 * DATA["block"], gap=DATA["z"].mask(LAST_CONTROL))
    found = fit("y ~ T", data, estimator="hajek").balance(["x", "gap"])
    expected = np.array([hajek_means(data, "x"), hajek_means(data[data["block"] < 4], "gap")])
    assert_allclose(found.means, expected)
    assert_allclose(found.effects["estimate"], expected[:, 1] - expected[:, 0])
    assert "dropped_blocks" in [note.code for note in found.notes]
    assert 0 < found.pvalue < 1


def test_subgroups_under_hajek_drop_the_blocks_without_an_arm():
    data = DATA.assign(sex=DATA["sex"].mask(LAST_CONTROL, "m"))
    found = fit("y ~ T", data, estimator="hajek").subgroups("sex")
    parts = data.query("sex == 'f' and block < 4"), data.query("sex == 'm'")
    assert_allclose(found.effects["estimate"], [np.diff(hajek_means(d, "y"))[0] for d in parts])
    assert [note.code for note in found.notes] == ["dropped_blocks"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ T", {"estimator": "hajek"}), ("y ~ T*block", {"cov_type": "design_robust"})],
)
def test_the_difference_of_subgroups_is_the_effect_on_the_difference(formula, options):
    # Each row has a twin in the other subgroup, so the covariance must cancel what they share.
    data = trials.trial(trials.MIXED)
    twice = data.melt(["school", "block", "T"], ["y", "x"], "kind", "value").rename(
        columns={"value": "y"}
    )
    found = fit(formula, twice, **options).subgroups("kind")
    expected = fit(formula, data.assign(y=data["y"] - data["x"]), **options).tvalues["T"]
    assert found.statistic == pytest.approx(expected**2)


def test_the_test_of_blocks_with_one_row_a_cluster_is_that_of_cr2():
    data = trials.trial(trials.BIG, sizes=(1, 1))
    ours, cr2 = (
        fit("y ~ T*block", data, cov_type=c).heterogeneity_test() for c in ("design_robust", "CR2")
    )
    assert_allclose([ours.statistic, ours.pvalue], [cr2.statistic, cr2.pvalue])


@pytest.mark.parametrize(
    ("cells", "formula", "options"),
    [
        ([[2, 1], [1, 2], [1, 1]], "y ~ T + x", {"estimator": "hajek"}),
        ([[2, 2], [1, 1], [1, 1]], "y ~ T*block", {"cov_type": "design_robust"}),
        ([[2, 2], [2, 0], [2, 1]], "y ~ T + block + x", {"incomplete_blocks": "keep"}),
    ],
)
def test_resampling_equals_a_loop(cells, formula, options):
    data = trials.trial(cells)
    res = fit(formula, data, **options)
    data["y"] -= res.params["T"] * data["T"]
    others = (data.assign(T=data["school"].map(arm)) for arm in every_assignment(data, [0, 1]))
    every = np.array([refit(formula, other, **options).ate.iloc[0] for other in others])
    test = res.randomization_test(null=res.params["T"])
    assert_allclose(np.sort(test.distribution), np.sort(every[:, 2]), atol=1e-8)
    table = res.calibrate()
    expected = (
        np.mean(every[:, 4] <= 0.05),
        every[:, 1].mean() / every[:, 0].std(),
        every[:, 0].mean(),
    )
    assert_allclose(
        table.loc[res.cov_type, ["rejection_rate", "se_ratio", "bias"]], expected, atol=1e-9
    )
    assert "design_robust" in table.index


def test_what_hajek_refuses():
    res = fit("y ~ T", DATA, estimator="hajek")
    with pytest.raises(crt.DesignError, match="would ignore the blocks"):
        res.wild_bootstrap()
    for method in (res.block_effects, res.heterogeneity_test):
        with pytest.raises(crt.DesignError, match='with estimator="wls"'):
            method()


def test_balance_with_dummies_and_kept_blocks_is_the_regressions():
    data = trials.trial([[3, 3, 3], [0, 3, 0], [2, 0, 3], [2, 2, 2]])
    data = data.assign(a=(data["T"] == 1) * 1, b=(data["T"] == 2) * 1)
    options = {"treatment": ["a", "b"], "incomplete_blocks": "keep", "cov_type": "CR1"}
    found = fit("y ~ a + b + block", data, **options).balance("x").effects
    plain = smf.ols("x ~ a + b + C(block)", data).fit(
        cov_type="cluster", cov_kwds={"groups": data["school"]}
    )
    assert_allclose(
        found[["estimate", "std_err"]].T, [plain.params[["a", "b"]], plain.bse[["a", "b"]]]
    )
