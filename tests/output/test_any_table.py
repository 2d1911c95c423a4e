"""Tables of any effects: terms, added rows, equal arms, panels, and wide tables."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from clusterrct.output._names import Names
from tests import trials
from tests.output.latex import compiled

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
LABELS = {"y": "Score", "T": "Tutoring", "x": "Pretest", "d": "Attended"}


def fit(formula, cells=trials.BIG, **options):
    frame = trials.trial(cells)
    frame["y"] = frame.y.mask(frame.index % 11 == 0)
    return crt.wls(formula, frame, cluster="school", **options)


def cell(row):
    return f"{row.estimate:.3f} ({row.std_err:.3f})"


def footnote(table):
    return " ".join(table.notes)


@pytest.mark.parametrize(
    ("step", "label", "words"),
    [
        (lambda res: res.cace("d"), "Tutoring", "compliers, by receipt of Attended"),
        (lambda res: res.iv("d"), "Attended", "two-stage least squares"),
        (lambda res: res.iv("d").first_stage, "Tutoring", "assignment on Attended"),
        (lambda res: res.subgroups("sex"), "sex: f", "within each subgroup"),
        (lambda res: res.attrition(), "Tutoring", "share whose outcome is missing"),
        (lambda res: res.moderators("g"), "Tutoring × g: b", "Adjusted p-values (Holm)"),
        (lambda res: res.effect_at(x=[1.5, 2]), "Pretest: 1.5", "at given values"),
        (lambda res: res.block_effects().iloc[1:], "block: 2", "in each block"),
        (lambda res: res.balance(["u"]), "u", "aseline differences"),
        (lambda res: res.compare_estimands(), "estimand: individual", "for each estimand"),
        (lambda res: pd.DataFrame(res.ate).set_axis(["Mine"]), "Mine", "Estimates, with"),
    ],
)
def test_a_step_is_shown_with_its_own_words(step, label, words):
    found = step(fit("y ~ T*block + T*x"))
    table = crt.impact_table(found, LABELS)
    first = getattr(found, "effects", found).iloc[0]
    assert table.to_frame().iloc[0].name == label and table.to_frame().iloc[0, 0] == cell(first)
    assert words in footnote(table) and table.numbers.estimate.iloc[0] == first.estimate


def test_over_time():
    data = crt.datasets.stepped_wedge(3, 4, mean_size=6, seed=1)
    res = crt.wls("y ~ T", data, cluster="school", period="period")
    shown = crt.impact_table([res.period_effects(), res.event_study()]).to_frame()
    assert shown.loc["period: 2"].tolist() == [cell(res.period_effects().loc[2]), ""]
    assert shown.loc["Periods since the switch: 0"].iloc[1] == cell(res.event_study().loc[0])


def test_each_kind_has_the_facts_of_its_own_sample():
    res = fit("y ~ T + block + x")
    lost, bounds = res.attrition(), res.lee_bounds(seed=1)
    shown = crt.impact_table([res, lost, bounds, 100 * res.ate]).to_frame()
    assert shown.loc["Control mean"].iloc[1] == f"{lost.rates[0]:.3f}"
    assert shown.loc["Observations"].iloc[1] == str(lost.counts.randomized.sum())
    assert shown.loc["Covariates"].tolist() == ["Yes", "No", "No", "Yes"]
    assert shown.iloc[0, 2].startswith(f"{bounds.lower[1]:.3f} to {bounds.upper[1]:.3f} [")
    assert shown.loc["Control mean"].iloc[3] == ""  # it would be in other units


def test_subgroups_and_moderators_count_the_rows_that_they_use():
    frame = trials.trial(trials.BIG)
    frame["sex"] = frame.sex.mask(frame.school < 4)
    res, known = crt.glm("d ~ T", frame, cluster="school", cov_type="CR1"), frame.dropna()
    table = crt.impact_table([res.subgroups("sex"), res.moderators("sex")])
    expected = known.d[known["T"] == 0].mean(), len(known), known.school.nunique()
    assert_allclose(table.numbers[["control_mean", "nobs", "clusters"]], [expected] * 3)
    assert "For (1), effects compare the average predictions" in footnote(table)
    assert "Observations" not in str(crt.impact_table(res.subgroups("sex").effects.loc[["f"]]))


def test_intervals_are_at_the_level_that_the_footnote_gives():
    res = fit("y ~ T")
    table = crt.impact_table(
        [res.ratio(alpha=0.3), crt.stack(res.subgroups("g")).bands(0.2)], alpha=0.1
    )
    assert_allclose(table.numbers.conf_low.iloc[0], res.ratio(alpha=0.1).conf_low)
    assert "90% confidence" in footnote(table) and "simultaneous 80%" in footnote(table)


def test_terms_and_what_was_centred():
    fits = [fit("y ~ T + x"), fit("y ~ T*x + T*g"), fit("y ~ x*T", treatment="T", center=False)]
    table = crt.impact_table(fits, LABELS, terms=["T", "T:x", "T:g"])
    shown, crossed = table.to_frame(), fits[1].tidy()
    assert list(shown.index[:4]) == [
        "Tutoring",
        *(f"Tutoring × {x}" for x in ("Pretest", "g: b", "g: c")),
    ]
    assert shown.iloc[1].tolist() == ["", cell(crossed.loc["T:x"]), cell(fits[2].tidy().loc["x:T"])]
    mean = trials.trial(trials.BIG).x[lambda x: x.index % 11 > 0].mean()
    assert f"Pretest (mean {mean:.4g})" in footnote(table)
    assert "For (3), nothing is centred" in footnote(table)
    fits[1].remove_data()
    again = crt.impact_table([fits[1], crossed], LABELS, terms="x:T").to_frame()
    assert again.iloc[0].tolist() == [cell(crossed.loc["T:x"])] * 2


def test_a_term_has_its_randomization_test_and_glm_says_its_scale():
    res = fit("y ~ T*x")
    table = crt.impact_table(res, terms=["T:x", "x"], randomization=True, reps=99)
    expected = res.randomization_test(99, 0, term="T:x").pvalue
    assert_allclose(table.numbers.pvalue_randomization, [expected, np.nan])
    logit = crt.glm("d ~ T + x", trials.trial(trials.BIG), cluster="school", cov_type="CR1")
    assert "logit scale" in footnote(crt.impact_table(logit, terms="T"))


def test_equal_arms_and_added_rows():
    res = fit("y ~ C(T) + block", trials.THREE_ARMS, cov_type="CR2")
    rows = {"Sample": "All", "Weighted": [False, True], "Share": [0.5, None]}
    table = crt.impact_table([res, res.subgroups("sex")], equal_arms=True, rows=rows)
    shown, expected = table.to_frame(), res.t_test("C(T)[T.1] = C(T)[T.2]").pvalue
    assert shown.loc["T = 1 vs. T = 2, p-value"].tolist() == [f"{expected:.3f}", ""]
    assert table.numbers.attrs["equal_pvalues"][1, 1, 2] == pytest.approx(expected)
    assert shown.loc["sex: m, T = 1 vs. T = 2, p-value"].iloc[1] != ""
    assert shown.iloc[-3:].to_numpy().tolist() == [["All", "All"], ["No", "Yes"], ["0.500", ""]]


@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_panels(layout):
    fits = fit("y + x ~ T + block", cov_type="CR0")
    panels = {"A. Assigned": fits, "B. Took it": [fits["x"].cace("d")]}
    table = crt.impact_table(panels, LABELS, layout=layout, adjust="romano-wolf", reps=99)
    shown, late = table.to_frame(), cell(fits["x"].cace("d").effects.iloc[0])
    if layout == "columns":
        assert shown.loc["B. Took it: Tutoring"].tolist() == ["", late]
    else:
        assert shown.loc["B. Took it: Pretest", "Tutoring"] == late
    assert "For “B. Took it”, figures are effects on compliers" in footnote(table)
    assert footnote(table).count("may reject a true null") in (1, 2) and "3 effects" in footnote(
        table
    )
    assert "B. Took it" in table.to_html() and "B. Took it" in table.to_latex()


def test_panels_of_different_outcomes_share_their_columns():
    panels = {key: [fit(f"{y} ~ T"), fit(f"{y} ~ T + u")] for key, y in [("A", "y"), ("B", "x")]}
    shown = crt.impact_table(panels, LABELS).to_frame()
    assert list(shown) == ["(1)", "(2)"] and shown.loc["B: Outcome", "(1)"] == "Pretest"
    assert shown.loc["B: Tutoring"].tolist() == [cell(x.ate.iloc[0]) for x in panels["B"]]


def test_an_arm_has_one_row_whatever_the_order_of_the_list():
    frame = trials.trial([[4, 4, 4, 4]]).eval("a = T % 2").eval("c = T // 2")
    fits = [crt.wls("y ~ a*c", frame, cluster="school", treatment=list(x)) for x in ("ac", "ca")]
    shown = crt.impact_table(fits).to_frame()
    assert list(shown.index[:4]) == ["a", "c", "a + c", "Control mean"]
    assert shown.iloc[:, 0].tolist() == shown.iloc[:, 1].tolist()


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("x.fillna(0.136)", "Pretest"),
        ("Q('x').astype('float').fillna(x.mean())", "Pretest"),
        ("I(1 * x.isna())", "Pretest: missing"),
        ("I(1 * (g.notna() & (g == 'a:b')))", "g: a:b"),
        ("I(1 * (g == 'a')):x.fillna(-2.5)", "g: a × Pretest"),
        ("I(x ** 2)", "Pretest²"),
        ("np.log(x + 1)", "log(Pretest + 1)"),
        ("bs(x, df=3)", "bs(Pretest, df=3)"),
        ("C(d, Sum)[S.1]", "Attended: S.1"),
    ],
)
def test_terms_are_named_by_their_labels(term, name):
    assert Names(LABELS, None).term(term) == name


def test_the_footnote_has_no_code_even_in_a_warning():
    res = fit("y ~ T + x.fillna(0.136) + I(2 * x.fillna(0.136))")
    words = footnote(crt.impact_table(res, LABELS))
    assert "adjusted for Pretest" in words and "Caution" in words and "fillna" not in words


def test_decimals_suit_each_column():
    fits = fit("y + I(y * 1e4) + I(y * 100) + I(y / 1000) ~ T")
    decimals = [
        x.partition(" ")[0].partition(".")[2] for x in crt.impact_table(fits).to_frame().iloc[0]
    ]
    assert list(map(len, decimals)) == [3, 0, 1, 5]
    assert "." in crt.impact_table(fits, decimals=3).to_frame().iloc[0, 1]


def test_a_wide_table_goes_on_below(tmp_path):
    res = fit("y ~ T")
    table = crt.impact_table({f"Outcome {i}": res for i in range(24)}, title="All")
    assert max(map(len, str(table).splitlines())) <= 140 and str(table).count("Control s.d.") == 3
    assert len(table.to_docx().tables) > 1 and table.to_frame().shape[1] == 24
    text = compiled(table.to_latex(standalone=True, label="tab:all"), tmp_path, ["booktabs"])
    assert text.count("Table1:All(continued)") == 2 and text.count("Standarderrorsare") == 1
    assert all(f"({i})" in text for i in range(1, 25))


def test_forest_takes_the_same_inputs():
    fits = fit("y + x ~ T")
    for given, labels in [
        (fits, ["y", "x"]),
        ([fits["y"], fits["y"].cace("d")], ["y (1)", "y (2)"]),
    ]:
        assert [x.get_text() for x in crt.plots.forest(given).get_yticklabels()] == labels


def test_a_pickled_table_keeps_its_description_but_nothing_of_single_clusters():
    table = fit("y ~ T + block").subgroups("sex").effects
    stored = pickle.loads(pickle.dumps(table))
    assert str(crt.impact_table(stored)) == str(crt.impact_table(table))
    assert stored._origin.contributions is None and not stored._origin.units


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["T", "T:z"]}, "Unknown term 'T:z'"),
        ({"terms": []}, "names of coefficients"),
        ({"terms": "T", "ratio": "risk"}, "cannot go with terms"),
        ({"rows": {"Sample": ["a", "b"]}}, "2 cells for 'Sample', but the table needs 1"),
        ({"rows": ["a"]}, "takes a dict"),
        ({"equal_arms": True}, "two arms besides the control"),
        ({"equal_arms": [(1, 5)]}, "Unknown arm"),
        ({"equal_arms": "yes"}, "pairs of arms"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.impact_table(fit("y ~ T*x"), **options)


def test_tables_alone_refuse_what_needs_the_fit():
    for options in ({"terms": "T"}, {"randomization": True}, {"ratio": "risk"}):
        with pytest.raises(crt.DesignError, match="only tables"):
            crt.impact_table(fit("y ~ T").ate, **options)
