"""glm's coefficients, covariance types and methods after a fit, against statsmodels."""

import io
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import clusterrct as crt
from clusterrct.estimators import _working_model
from tests.estimators.test_glm import FAMILIES, assert_like, glm, outcomes, refits
from tests.trials import BIG, PAIRS, THREE_ARMS

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
FIGURES = ["estimate", "std_err", "df"]


def peer(right, data, family, cov_type="CR0"):
    """statsmodels' fit, and the average prediction with its gradient on other data."""
    x = patsy.dmatrix(right, data, return_type="dataframe")
    model = sm.GLM(data.y, x, FAMILIES[family])
    clustered = {"groups": data.school, "use_correction": False}
    kind = (
        {"cov_type": "cluster", "cov_kwds": clustered} if cov_type == "CR0" else {"cov_type": "HC0"}
    )
    found = model.fit(tol=1e-13, **kind)

    def average(rows):
        z = np.asarray(patsy.build_design_matrices([x.design_info], rows)[0])
        mean = model.family.fitted(z @ found.params)
        return np.append(mean.mean(), model.family.variance(mean) @ z / len(z))

    return found, average


def assert_difference(row, found, average, rows):
    value, *gradient = average(rows.assign(T=1)) - average(rows.assign(T=0))
    expected = value, np.sqrt(gradient @ found.cov_params().to_numpy() @ gradient)
    assert_allclose(row[["estimate", "std_err"]].to_numpy().ravel(), expected, rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("cov_type", ["CR0", "HC0"])
@pytest.mark.parametrize("right", ["T + x + g", "T*x + C(block) + z", "T*C(block) + x"])
def test_coefficients_and_the_delta_method(family, cov_type, right):
    data = outcomes(BIG, family)
    res = glm(right, data, family, cov_type=cov_type, center=False)
    found, average = peer(right, data, family, cov_type)
    assert_allclose(res.params[found.params.index], found.params, rtol=1e-6, atol=1e-9)
    assert_allclose(res.bse[found.params.index], found.bse, rtol=1e-6)
    assert_allclose(res.fittedvalues, found.fittedvalues, rtol=1e-7)
    assert_allclose(res.predict(data.head()), found.fittedvalues.head(), rtol=1e-7)
    assert_difference(res.ate, found, average, data)
    assert_difference(res.effect_at(x=1.5), found, average, data.assign(x=1.5))
    if right.startswith("T*C"):
        in_block = data[data.block == 2]
        assert_difference(res.block_effects().loc[[2]], found, average, in_block)
        assert_difference(res.effect_at(block=2, x=0), found, average, in_block.assign(x=0))
        assert 0 < res.heterogeneity_test().pvalue < 1


def test_centred_coefficients_are_those_of_centred_columns():
    data = outcomes(BIG)
    found = peer("T*c", data.assign(c=data.x - data.x.mean()), "binomial")[0]
    res = glm("T*x", data, cov_type="CR0")
    assert_allclose([res.params["T"], res.bse["T"]], [found.params["T"], found.bse["T"]], 1e-6)


def test_the_jackknife_of_coefficients_and_of_an_effect_at_a_value():
    data, right = outcomes(BIG), "T + C(block) + x"
    values = []
    for school in data.school.unique():
        found, average = peer(right, data[data.school != school], "binomial")
        at = [average(data.assign(T=t, x=1))[0] for t in (0, 1)]
        values.append([*found.params, at[1] - at[0]])
    res = glm(right, data)
    own = [*res.bse[found.params.index], res.effect_at(x=1).std_err[1]]
    assert_allclose(own, np.sqrt((len(values) - 1) * np.var(values, axis=0)), rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["design", "design_robust", "CR0", "CR1", "CR2", "jackknife"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_model_of_the_arms_alone_is_least_squares(cov_type, family):
    data, keywords = outcomes(THREE_ARMS, family), {"cov_type": cov_type, "weights": "u"}
    res, linear = (
        glm("T", data, family, **keywords),
        crt.wls("y ~ T", data, cluster="school", **keywords),
    )
    tables = [lambda r: r.ate, lambda r: r.ratio()]
    if cov_type != "design":  # which takes a working model's correlations from the plain scores
        tables.append(lambda r: r.cace("d").effects)
    for table in tables:
        assert_allclose(table(res)[FIGURES[:2]], table(linear)[FIGURES[:2]], rtol=1e-7)
    assert_allclose(res.compare_estimands().estimate, linear.compare_estimands().estimate, 1e-7)
    assert res.icc == linear.icc


def test_subgroups_are_separate_models():
    data = outcomes(BIG)
    res = glm("T + x", data, cov_type="design_robust")
    for scale, table in [(None, lambda r: r.ate), ("odds", lambda r: r.ratio("odds"))]:
        found = res.subgroups("sex", scale=scale)
        for level, rows in data.groupby("sex"):
            own = table(glm("T + x", rows, cov_type="design_robust"))
            assert_allclose(found.effects.loc[[level]], own, rtol=1e-9)
        assert 0 < found.pvalue < found.small_sample_pvalue < 1


def test_a_block_without_events_has_no_coefficient():
    data = outcomes(BIG).eval("y = y * (block != 2)")
    res = glm("T + C(block) + x", data, cov_type="CR0")
    found = peer("T + C(block) + x", data[data.block != 2], "binomial")[0]
    assert res.tidy().loc["C(block)[T.2]", ["estimate", "std_err"]].isna().all()
    assert_allclose(res.params[["T", "x"]], found.params[["T", "x"]], rtol=1e-6)
    assert_allclose(res.bse[["T", "x"]], found.bse[["T", "x"]], rtol=1e-5)


def test_coefficients_say_when_the_pairs_left_the_model():
    data = outcomes(PAIRS)
    res = glm("T + C(block) + x", data, cov_type="CR0")
    with pytest.warns(crt.DesignWarning, match="not in the model"):
        params = res.params
    assert_allclose(params, peer("T + x", data, "binomial")[0].params, rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_people_with_the_same_row_share_a_refit(family, monkeypatch):
    data = outcomes([[3, 3]], family).assign(block=1)
    data["school"] = np.arange(1, len(data) + 1)
    fitted, without = [], _working_model.LeaveOut.without
    monkeypatch.setattr(
        _working_model.LeaveOut, "without", lambda s, u: fitted.extend(u) or without(s, u)
    )
    assert_like(crt.glm("y ~ T + sex", data, family), refits("T + sex", data, family))
    assert len(fitted) == len(data.drop_duplicates(["T", "sex", "y"])) < len(data) / 3


def test_a_long_jackknife_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("clusterrct.numerics._batches._QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    glm("T + x", outcomes(BIG))
    assert "Jackknife" in capsys.readouterr().err


@pytest.mark.parametrize("cov_type", [None, "design_robust"])
@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(cov_type, remove_data):
    data = outcomes(BIG)
    res, file = glm("T*block + x", data, cov_type=cov_type), io.BytesIO()
    res.save(file, remove_data=remove_data)
    loaded = crt.GLMResults.load(io.BytesIO(file.getvalue()))
    for table in ("tidy", "ratio", "arm_means", "block_effects"):
        assert_frame_equal(getattr(loaded, table)(), getattr(res, table)())
    assert (str(loaded), loaded.family) == (str(res), "binomial")
    pd.testing.assert_series_equal(loaded.predict(data), res.predict(data))
    assert (
        pickle.loads(pickle.dumps(res.cace("d"))).anderson_rubin() == res.cace("d").anderson_rubin()
    )


def test_what_needs_least_squares_is_refused():
    res = glm("T + x", outcomes(BIG), block="block")
    for method in (res.calibrate, res.wild_bootstrap):
        with pytest.raises(crt.DesignError, match="wls"):
            method()
    with pytest.raises(AttributeError, match="belongs to least squares"):
        _ = res.rsquared
    with pytest.raises(crt.DesignError, match=r"shares of the arms.*design_robust, jackknife"):
        res.get_robustcov_results("CR1")
    with pytest.raises(crt.DesignError, match="no variance"):
        glm("T + block", outcomes(BIG), cov_type="pcve")
