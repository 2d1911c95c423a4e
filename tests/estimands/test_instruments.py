"""Two-stage least squares, against pyfixest and against the formula with dense matrices."""

import json

import numpy as np
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import dense, trials
from tests.estimands.make_iv_values import CASES, FILE, data
from tests.listening import heard

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
FIGURES = ["estimate", "std_err", "df"]


def fit(right, frame, **options):
    return crt.wls(f"y ~ {right}", frame, cluster="school", **options)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_against_pyfixest(case):
    arms, blocks, weights, cov_type = case
    found = fit(f"C(T){blocks} + x", data(arms), weights=weights, cov_type=cov_type).iv("hours")
    ours = found.effects.loc["hours", ["estimate", "std_err", "pvalue"]]
    assert_allclose(ours, json.loads(FILE.read_text())[str(case)], rtol=1e-7)


@pytest.mark.parametrize("columns", [["hours"], ["hours", "visits"]])
@pytest.mark.parametrize(("cov_type", "power"), [("CR0", 0), ("CR2", -0.5), ("CR3", -1)])
def test_the_sandwiches_are_those_of_the_second_stage(columns, cov_type, power):
    frame = data(3)
    z = np.asarray(patsy.dmatrix("C(T) + C(block) + x", frame))
    x = np.column_stack([frame[columns], patsy.dmatrix("C(block) + x", frame)])
    fitted = z @ np.linalg.pinv(z) @ x
    rows = np.linalg.pinv(fitted)
    residual, rest = frame.y - x @ rows @ frame.y, np.eye(len(x)) - fitted @ rows
    scores = [
        rows[:, own] @ dense.power(rest[np.ix_(own, own)], power) @ residual[own]
        for own in frame.groupby("school").indices.values()
    ]
    found = fit("C(T) + block + x", frame, cov_type=cov_type).iv(columns).effects
    assert_allclose(found.estimate, (rows @ frame.y)[: len(columns)])
    assert_allclose(found.std_err, np.linalg.norm(scores, axis=0)[: len(columns)])


def test_under_crossed_blocks_the_instruments_are_the_average_effects():
    frame = data(3)
    model = dense.Regression("C(T)*C(block) + x", frame)
    contrasts = np.array([model.contrast(1), model.contrast(2)])
    design = np.asarray(patsy.dmatrix("C(T)*C(block) + x", frame))
    z = (contrasts @ np.linalg.pinv(design)).T
    projected = z @ np.linalg.pinv(z) @ frame.hours
    found = fit("C(T)*block + x", frame).iv("hours").effects
    assert found.estimate["hours"] == pytest.approx(projected @ frame.y / (projected @ frame.hours))


@pytest.mark.parametrize(
    ("cells", "right", "options"),
    [
        (trials.BIG, "T*block + x", {}),
        (trials.MIXED, "T*block", {"cov_type": "design_robust", "weights": "u"}),
        (trials.BIG, "T*block", {"cov_type": "design_fp", "estimand": "cluster"}),
        (trials.BIG, "T + x", {"block": "block", "estimator": "size_adjusted"}),
        (trials.PAIRS, "T + z", {"block": "block", "estimator": "pair_adjusted"}),
        (trials.BIG, "T + block", {"cov_type": "jackknife"}),
    ],
)
def test_with_one_yes_no_column_it_is_the_complier_effect(cells, right, options):
    frame = trials.trial(cells)
    res = fit(right, frame.assign(d=frame.d.mask(frame.index % 17 == 0)), **options)
    ours, theirs = res.iv("d"), res.cace("d")
    assert_allclose(ours.effects[FIGURES], theirs.effects[FIGURES])
    assert_allclose(ours.anderson_rubin(), theirs.anderson_rubin(), rtol=1e-7)
    assert ours.first_stage.estimate["d"] == pytest.approx(theirs.compliance)
    assert "dropped_rows" in {note.code for note in ours.notes}


def test_after_glm_and_over_time():
    frame = trials.trial(trials.BIG).eval("ill = y > 7")
    wedge = crt.datasets.stepped_wedge(3, 4, mean_size=6, seed=1).eval("d = T * (x > -1)")
    logit = crt.glm("ill ~ T + x", frame, cluster="school", cov_type="CR1")
    for res in (logit, fit("T", wedge, period="period")):
        assert_allclose(res.iv("d").effects[FIGURES], res.cace("d").effects[FIGURES])


def test_the_first_stage_is_the_fit_of_the_column():
    frame = data(3)
    stage = crt.wls("hours ~ C(T) + block + x", frame, cluster="school", cov_type="CR1")
    found = fit("C(T) + block + x", frame, cov_type="CR1").iv("hours").first_stage
    assert_allclose(found[FIGURES], stage.ate[FIGURES])
    assert_allclose(found["F"], stage.f_test("C(T)[T.1] = C(T)[T.2] = 0").statistic)


def test_columns_that_move_almost_in_step_are_weak_though_each_is_strong():
    frame = data(3)
    frame["near"] = frame.hours + np.random.default_rng(1).normal(size=len(frame))
    res = fit("C(T) + block + x", frame)
    assert min(res.iv(name).first_stage["F"].min() for name in ("hours", "near")) > 50
    found, said = heard(lambda: res.iv(["hours", "near"]))
    assert "weak_instruments" in said and found.first_stage["F"].max() < 10


def test_the_ends_of_anderson_and_rubins_set_are_where_the_test_turns():
    frame = data(3).eval("y = y - 0.1 * T")
    res = fit("C(T) + block + x", frame, cov_type="CR2")
    for end in res.iv("hours").anderson_rubin(0.01):
        net = fit("C(T) + block + x", frame.assign(y=frame.y - end * frame.hours), cov_type="CR2")
        assert net.f_test("C(T)[T.1] = C(T)[T.2] = 0").pvalue == pytest.approx(0.01)


def test_odd_sets_are_explained():
    frame = data(3)
    direct = fit("C(T) + block + x", frame.eval("y = y + 9 * T1")).iv("hours")
    ends, said = heard(direct.anderson_rubin)
    assert np.isnan(ends).all() and "empty_interval" in said
    frame["noise"] = np.random.default_rng(2).normal(size=len(frame))
    ends, said = heard(fit("T1 + x", frame.eval("y = y + 9 * T1")).iv("noise").anderson_rubin)
    assert ends == (-np.inf, np.inf) and " and " in said["unbounded_interval"].partition(":")[2]


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(st.floats(1e-6, 1e6), st.floats(-100, 100), st.floats(-3, 3))
def test_units_and_added_effects_carry_through(scale, shift, slope):
    frame = data(3)
    before = fit("C(T) + block", frame).iv("hours").effects
    changed = frame.assign(y=frame.y + slope * frame.hours, hours=scale * (frame.hours + shift))
    after = fit("C(T) + block", changed).iv("hours").effects
    assert_allclose(after.estimate * scale - slope, before.estimate, rtol=1e-7)
    assert_allclose(after.std_err * scale, before.std_err, rtol=1e-7)


def test_it_keeps_the_fits_warning_and_cace_points_to_it():
    res = fit("T + block", trials.trial(trials.PAIRS), cov_type="CR1")
    assert "rejects_too_often" in {note.code for note in res.iv("d").effects.notes}
    several, said = heard(lambda: fit("C(T)", data(3), cov_type="design_robust").cace("d"))
    assert "iv('d')" in str(several) and "one_instrument_each" not in said


@pytest.mark.parametrize(
    ("arms", "columns", "message"),
    [
        (2, ["hours", "visits"], "2 endogenous columns but only 1 instrument"),
        (3, ["hours", "double"], "only in step"),
        (3, "x", "no effect on 'x'"),
        (3, "if_treated", "missing throughout the arm 0"),
        (3, "g", "must be numeric"),
        (3, ["hours", "hours"], "one name"),
        (3, [], "one or more"),
        (3, "hour", "Did you mean 'hours'"),
    ],
)
def test_refusals(arms, columns, message):
    frame = data(arms).eval("double = 2 * hours")
    frame["if_treated"] = frame.hours.where(frame["T"] > 0)
    with pytest.raises(crt.DesignError, match=message):
        fit("C(T) + x", frame).iv(columns)


def test_anderson_and_rubins_set_needs_one_column():
    with pytest.raises(crt.DesignError, match="one endogenous column"):
        fit("C(T)", data(3)).iv(["hours", "visits"]).anderson_rubin()
