"""Instruments, moderators and tests across outcomes in a plan; and the tables as LaTeX."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import trials
from tests.output.latex import compiled

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
FIGURES = ["estimate", "std_err", "df", "pvalue"]
DESIGN = {"treatment": "T", "cluster": "school", "block": "block"}


def data(cells=trials.THREE_ARMS):
    frame = trials.trial(cells, sizes=(10, 16)).eval("hours = 20 * d + 5 * T + u")
    return frame.assign(ill=1 * (frame.y > 6), u=frame.u.mask(frame.index % 9 == 0))


def test_the_figures_are_those_of_the_fits():
    plan = {"outcomes": ["y", "x"], "iv": "hours", "moderators": ["u", "g"], "joint_test": True}
    report = crt.evaluate(data(), **DESIGN, **plan, defaults="wls", adjust="romano-wolf")
    fits = crt.wls("y + x ~ C(T)*block", data(), cluster="school")
    iv, found = (
        fits["y"].iv("hours"),
        fits["x"].moderators(["u", "g"], adjust="romano-wolf", reps=999),
    )
    assert_allclose(report.iv.loc[[0], FIGURES], iv.effects[FIGURES])
    assert_allclose(
        report.iv.loc[0, ["anderson_rubin_low", "anderson_rubin_high"]].astype(float),
        iv.anderson_rubin(),
    )
    own, columns = report.moderators.query("outcome == 'x'"), [*FIGURES, "pvalue_adjusted"]
    assert_allclose(own[columns], found.effects[columns])
    assert_allclose(own.pvalue_joint, found.pvalue)
    assert report.joint_tests.pvalue[0] == pytest.approx(crt.stack(fits).test().pvalue)
    adjusted = crt.adjust_pvalues(fits, "romano-wolf", reps=999, seed=0).pvalue_adjusted
    assert_allclose(report.impacts.pvalue_adjusted, adjusted)
    for words in ("Effects by instruments", "Moderators", "Joint tests", "Romano-Wolf"):
        assert words in str(report) and words in report.to_html()


def test_they_are_there_only_if_asked_for():
    report = crt.evaluate(data(), **DESIGN, outcomes="y")
    assert not {"iv", "moderators", "joint_tests"} & set(report.tables) and report.iv.empty


def test_a_small_effect_per_unit_survives_the_rounding_of_percentages():
    frame = data(trials.BIG).eval("hours = 100 * hours")
    row = crt.evaluate(frame, **DESIGN, outcomes="ill", iv="hours", defaults="wls").iv.iloc[0]
    exact = (
        100
        * crt.wls("ill ~ T*block", frame, cluster="school").iv("hours").effects.estimate["hours"]
    )
    assert 0 < abs(exact) < 0.05 and row.estimate == float(f"{exact:.3g}")


def test_the_disclosure_rules_apply():
    frame = data(trials.BIG)
    frame["rare"] = np.where(frame.index < 6, "secret", "usual")
    frame["took"] = 1 * (frame["T"] * frame.index.isin(frame.index[frame["T"] == 1][:3]))
    report = crt.evaluate(frame, **DESIGN, outcomes="y", moderators=["rare", "sex"], iv="took")
    assert list(report.moderators.variable) == ["sex[m]"] and report.iv.empty
    assert {"Moderator: rare", "Effects by instruments"} <= set(report.left_out["item"])
    assert "secret" not in report.to_html() + report.to_latex()


def test_arms_that_are_compared_one_by_one():
    plan = DESIGN | {"outcomes": ["y", "x"]}
    report = crt.evaluate(data(), **plan, joint_test=True, adjust="romano-wolf", moderators="u")
    assert report.joint_tests.df_num[0] == 4 and len(report.moderators) == 4
    assert (report.impacts.pvalue_adjusted >= report.impacts.pvalue - 1e-12).all()
    with pytest.raises(crt.DesignError, match="joint_arms = true"):
        crt.evaluate(data(), **plan, iv="hours")
    assert len(crt.evaluate(data(), **plan, iv="hours", joint_arms=True).iv) == 2
    with pytest.raises(crt.DesignError, match="cannot be in moderators"):
        crt.evaluate(data(), **plan, moderators="y")


def test_the_tables_compile(tmp_path):
    plan = {
        "outcomes": ["y", "ill", "x"],
        "subgroups": "sex",
        "balance": ["z", "g"],
        "receipt": "d",
    }
    report = crt.evaluate(data(), **DESIGN, **plan, moderators="u", labels={"y": "50% of $ & more"})
    report.to_latex(tmp_path / "all.tex", standalone=True)
    text = compiled((tmp_path / "all.tex").read_text("utf-8"), tmp_path, ["booktabs"])
    assert "50%of$&more" in text and "Moderators" in text
    assert all(f"{value:.2f}".lstrip("-") in text for value in report.impacts.effect_size)
    assert report.to_latex(brief=True).count(r"\begin{table}") < report.to_latex().count(
        r"\begin{table}"
    )
