"""Rates: counts over person-time, against Poisson regressions with an offset and plain sums."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import clusterrct as crt
from tests.listening import heard
from tests.trials import BIG, PAIRS, THREE_ARMS, trial

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
BOTH = pytest.mark.parametrize("model", ["wls", "glm"])


def episodes(cells=BIG):
    data, rng = trial(cells, sizes=(5, 15)), np.random.default_rng(1)
    years = rng.uniform(0.2, 3, len(data))
    return data.assign(years=years, y=rng.poisson(years * np.exp(data.y / 8 - 1)))


def fit(model, right, data, **keywords):
    keywords = {"cluster": "school", "exposure": "years", **keywords}
    if model == "glm":
        keywords.setdefault("family", "poisson")
    return getattr(crt, model)(f"y ~ {right}", data, **keywords)


def test_the_rate_ratio_is_that_of_a_poisson_regression():
    data = episodes(THREE_ARMS)
    poisson = smf.glm("y ~ C(T)", data, family=sm.families.Poisson(), exposure=data.years)
    options = {"groups": data.school, "use_correction": False}
    right = poisson.fit(cov_type="cluster", cov_kwds=options)
    table = fit("wls", "C(T)", data, cov_type="CR0").ratio()
    assert_allclose(np.log(table.estimate), right.params[1:], rtol=1e-7)
    assert_allclose(table.std_err, right.bse[1:], rtol=1e-6)


@BOTH
def test_the_arms_means_are_events_over_time(model):
    data = episodes().eval("uy = u * y").eval("ut = u * years")
    arms, schools = (data.groupby(by).sum(numeric_only=True) for by in ("T", ["T", "school"]))
    for keywords, right in [
        ({}, arms.y / arms.years),
        ({"weights": "u"}, arms.uy / arms.ut),
        ({"estimand": "cluster"}, (schools.y / schools.years).groupby("T").mean()),
    ]:
        res = fit(model, "T", data, **keywords)
        assert_allclose(res.arm_means().estimate, right)
        assert_allclose(res.ate.estimate, right[1] - right[0])


@BOTH
@pytest.mark.parametrize(("right", "cells"), [("T + block + z", BIG), ("T*block", PAIRS)])
def test_the_unit_of_time_and_the_split_into_rows_do_not_matter(model, right, cells):
    data = episodes(cells)
    by_school = data.groupby(["school", "block", "T", "z"], as_index=False)[["y", "years"]].sum()
    res = fit(model, right, data)
    in_days = fit(model, right, by_school, exposure=365 * by_school.years.to_numpy())
    assert_allclose(in_days.ratio(), res.ratio())
    assert_allclose(365 * in_days.ate.std_err, res.ate.std_err)
    assert_allclose(*(r.randomization_test(99, 1).distribution for r in (res, in_days)), atol=1e-7)


def test_subgroups_have_their_own_rates():
    data = episodes()
    totals = data.groupby(["sex", "T"])[["y", "years"]].sum()
    rates = (totals.y / totals.years).unstack()
    res = fit("wls", "T", data)
    assert_allclose(res.subgroups("sex").effects.estimate, rates[1] - rates[0])
    assert_allclose(res.subgroups("sex", scale="risk").effects.estimate, rates[1] / rates[0])


@BOTH
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_rate_is_still_a_rate(model, remove_data):
    res, file = fit(model, "T + block + x", episodes()), io.BytesIO()
    res.save(file, remove_data)
    loaded = crt.load(io.BytesIO(file.getvalue()))
    assert_frame_equal(loaded.ratio(alpha=0.1), res.ratio(alpha=0.1))
    assert_frame_equal(loaded.arm_means(), res.arm_means())
    assert loaded.ratio().attrs == {"scale": "risk"}
    assert "the rate per unit of years" in str(loaded)
    with pytest.raises(crt.DesignError, match="with an exposure the outcome is a rate"):
        loaded.ratio("odds")


@BOTH
def test_a_row_without_its_time_is_dropped(model):
    data = episodes()
    gaps = data.assign(years=data.years.mask(data.index < 3))
    res = fit(model, "T", gaps)
    assert_allclose(res.ate, fit(model, "T", data[3:]).ate)
    assert "Dropped 3 rows with missing values in 'years'." in res.notes
    with pytest.raises(crt.DesignError, match="missing values in 'years'"):
        fit(model, "T", gaps, missing="raise")


@BOTH
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("years", 0, "'years' is negative or 0 in the rows 7"),
        ("years", -1, "'years' is negative or 0 in the rows 7"),
        ("years", np.inf, "years.*infinite|infinite.*years"),
        ("years", "long", "years"),
        ("y", -1, "a count, but it is negative in 1 row"),
    ],
)
def test_impossible_values_are_refused(model, column, value, message):
    data = episodes()
    data[column] = [value if row == 7 else old for row, old in data[column].items()]
    with pytest.raises(crt.DesignError, match=message):
        fit(model, "T", data)


@BOTH
def test_an_exposure_that_is_no_column_is_refused(model):
    for exposure, message in [("year", "Did you mean 'years'"), ([1.0, 2.0], "exposure")]:
        with pytest.raises(crt.DesignError, match=message):
            fit(model, "T", episodes(), exposure=exposure)


def test_a_logistic_model_takes_no_exposure():
    with pytest.raises(crt.DesignError, match='family="poisson"'):
        fit("glm", "T", episodes(), family="binomial")


def test_person_time_that_the_treatment_changed_is_not_taken_for_size():
    rng, school = np.random.default_rng(3), np.repeat(np.arange(40), 10)
    data = pd.DataFrame({"school": school, "T": school % 2, "age": rng.normal(40, 10, 400)})
    data["time"] = rng.uniform(1, 2, 400) * (1 + 2 * data["T"] * (data["age"] > 40))
    data["falls"] = rng.poisson(0.5 * data["time"] * rng.gamma(4, 1 / 4, 40)[school])
    options = {"cluster": "school", "exposure": "time"}
    assert "size_bias" not in heard(lambda: crt.wls("falls ~ T", data, **options))[1]
    _, said = heard(lambda: crt.wls("falls ~ T", data, estimator="size_adjusted", **options))
    assert "exposure_follows_arm" in said
    plan = {"treatment": "T", "outcomes": "falls", "balance": "age", "defaults": "wls"}
    report, _ = heard(lambda: crt.evaluate(data, plan, **options))
    assert report.balance["estimate"][0] == pytest.approx(data.groupby("T")["age"].mean().diff()[1])
