"""The tables' figures against pandas and statsmodels, and their text in every format."""

import io
import pickle
from html.parser import HTMLParser

import docx
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import clusterrct as crt
from tests import trials
from tests.output.latex import compiled

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
DATA = trials.trial(trials.BIG).assign(passed=lambda d: (d["y"] > d["y"].median()) * 1)
ARMS = trials.trial(trials.THREE_ARMS)
ODD = r"[1] <script>a</script> 5% & $x_1^2$ #{\bf b} ~ |--| α≤β * &amp;"


def fit(formula, data=DATA, **options):
    return crt.wls(formula, data, cluster="school", **options)


def reloaded(res, remove_data):
    file = io.BytesIO()
    res.save(file, remove_data=remove_data)
    return crt.load(io.BytesIO(file.getvalue()))


def test_a_column_has_the_regression_and_the_controls_of_its_own_rows():
    data = DATA.assign(x=DATA["x"].mask(DATA["school"] < 3))
    fits = [fit(f, data, cov_type="CR1") for f in ("y ~ T", "y ~ T + block + x")]
    used = data.dropna(subset="x")
    plain = (
        smf.ols("y ~ T + C(block) + x", used)
        .fit()
        .get_robustcov_results("cluster", groups=used["school"])
    )
    i, control = plain.model.exog_names.index("T"), used.loc[used["T"] == 0, "y"]
    frame = crt.impact_table(fits).to_frame()
    assert frame[("y", "(2)")].to_dict() == {
        "T": f"{plain.params[i]:.3f} ({plain.bse[i]:.3f})",
        "Control mean": f"{control.mean():.3f}",
        "Control s.d.": f"{control.std():.3f}",
        "Observations": str(len(used)),
        "Clusters": str(used["school"].nunique()),
        "Blocks": "Yes",
        "Covariates": "Yes",
    }
    assert frame.loc[["Blocks", "Covariates"], ("y", "(1)")].tolist() == ["No", "No"]


def test_the_control_mean_has_the_estimands_weights():
    control = DATA[DATA["T"] == 0]
    fits = [fit("y ~ T", weights="u"), fit("y ~ T", estimand="cluster")]
    expected = (
        np.average(control["y"], weights=control["u"]),
        control.groupby("school")["y"].mean().mean(),
    )
    table = crt.impact_table(fits)
    assert_allclose(table.numbers["control_mean"], expected)
    assert "For (2), every cluster counts equally." in table.notes


@pytest.mark.parametrize("layout", ["columns", "rows"])
@pytest.mark.parametrize("data", [DATA, ARMS], ids=["two arms", "three arms"])
def test_every_option_shows_its_own_figure(layout, data):
    fits = {y: fit(f"np.exp({y} / 9) ~ T*block", data) for y in "yx"}
    options = {"ratio": "risk", "pvalues": True, "randomization": True, "adjust": "holm"}
    table = crt.impact_table(
        fits, layout=layout, intervals=True, alpha=0.1, reps=49, decimals=4, **options
    )
    pvalues = np.hstack([res.ate["pvalue"] for res in fits.values()])
    assert_allclose(table.numbers["pvalue_adjusted"], multipletests(pvalues, method="holm")[1])
    res, arm = fits["x"], data["T"].max()
    frame, name = table.to_frame(), "T" if arm == 1 else "T = 2"

    def cell(detail=None):
        if layout == "columns":
            return frame.loc[name + f": {detail}" * bool(detail), ("x", "(2)")]
        return (
            frame.loc["x", detail or name]
            if arm == 1
            else frame.loc["x" + f": {detail}" * bool(detail), name]
        )

    effect, ratio = res.tidy(0.1).loc["T" if arm == 1 else "T[T.2]"], res.ratio(alpha=0.1).loc[arm]
    for shown, row in [(cell(), effect), (cell("Ratio of means"), ratio)]:
        assert shown == f"{row.estimate:.4f} [{row.conf_low:.4f}, {row.conf_high:.4f}]"
    assert cell("p-value") == f"{effect.pvalue:.3f}"
    assert cell("Randomization p-value") == f"{res.randomization_test(49, 0, arm=arm).pvalue:.3f}"
    assert "90% confidence intervals" in table.notes[0]


def test_stars_and_decimals():
    res = fit("y ~ T", DATA.assign(y=DATA["y"] / 1e5))
    pvalue = res.pvalues["T"]
    cell = (
        crt.impact_table(res, stars=[pvalue / 2, pvalue * 1.01, pvalue * 1.02])
        .to_frame()
        .iloc[0, 0]
    )
    assert cell.count("*") == 2
    assert float(cell.split("(")[1][:-1]) == pytest.approx(res.bse["T"], rel=0.05)


def test_effects_against_other_controls_do_not_share_a_row():
    frame = crt.impact_table([fit("y ~ T", ARMS, control=c) for c in (0, 1)]).to_frame()
    assert list(frame.index[:2]) == ["T = 1 vs. T = 0", "T = 2 vs. T = 0"]
    assert (frame.iloc[:4] != "").to_numpy().tolist() == [[1, 0], [1, 0], [0, 1], [0, 1]]


def test_a_columns_label_names_a_dummy_but_not_an_arm_that_is_spelt_like_it():
    data = ARMS.assign(cash=(ARMS["T"] > 0) * 1, talk=(ARMS["T"] > 1) * 1)
    data["arm"] = data["T"].map({0: "control", 1: "cash", 2: "talk"})
    data.attrs["variable_labels"] = {"cash": "Cash grant", "talk": "Talk"}
    dummies = fit("y ~ cash + talk", data, treatment=["cash", "talk"])
    names = list(crt.impact_table([dummies, fit("y ~ arm", data)]).to_frame().index[:4])
    assert names == ["Cash grant", "Cash grant + Talk", "cash", "talk"]


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("model", [crt.wls, crt.glm])
def test_labels_and_figures_survive_saving(model, remove_data):
    data = DATA.rename(columns={"passed": "passed exam"})
    data.attrs["variable_labels"] = {"passed exam": "Passed", "T": "Tutoring", "g": "Group"}
    res = model("Q('passed exam') ~ T + block + C(g)", data, cluster="school")
    table = crt.impact_table(reloaded(res, remove_data), {"T": "Tutor"}, ratio="odds")
    assert str(table) == str(crt.impact_table(res, {"T": "Tutor"}, ratio="odds"))
    assert (
        table.to_frame()
        .loc["Tutor: Odds ratio", ("Passed", "(1)")]
        .startswith(f"{res.ratio('odds').estimate[1]:.3f}")
    )
    assert "Effects are adjusted for the blocks and Group." in table.notes
    assert str(pickle.loads(pickle.dumps(table))) == str(table)


@pytest.mark.parametrize("data", [DATA, ARMS], ids=["two arms", "three arms"])
def test_balance_has_the_means_and_the_regressions(data):
    data = data.assign(x=data["x"].mask(data.index % 7 == 0))
    res = fit("y ~ T", data, cov_type="CR1")
    table, used = (
        crt.balance_table(res, ["x", "g"], {"g": "Group"}, reps=99),
        data.dropna(subset="x"),
    )
    found = table.numbers.loc["x"]
    assert_allclose(
        found[["mean", "sd", "nobs"]], used.groupby("T")["x"].agg(["mean", "std", "count"])
    )
    plain = smf.ols("x ~ C(T)", used).fit().get_robustcov_results("cluster", groups=used["school"])
    assert_allclose(found[["difference", "std_err"]][1:].T, [plain.params[1:], plain.bse[1:]])
    pooled = smf.ols("x ~ C(T)", used).fit().scale ** 0.5
    assert_allclose(found["standardized"][1:], plain.params[1:] / pooled)
    frame = table.to_frame()
    assert frame.loc["x", ["p-value", "Observations"]].tolist() == [
        f"{plain.f_test(np.eye(len(plain.params))[1:]).pvalue:.3f}",
        str(len(used)),
    ]
    assert frame.loc["Joint test", "p-value"] == f"{res.balance(['x', 'g']).pvalue:.3f}"
    assert {"Group: a", "Joint test by randomization"} <= set(frame.index)


def test_balance_after_glm_keeps_the_pairs():
    data = trials.trial(trials.PAIRS).assign(passed=lambda d: d.index % 2)
    res = crt.glm("passed ~ T + block", data, cluster="school")
    found = crt.balance_table(res, "x", randomization=False).numbers.iloc[1]
    assert found["difference"] == pytest.approx(fit("x ~ T*block", data).params["T"])


def test_balance_says_why_a_joint_test_is_missing():
    table = crt.balance_table(fit("y ~ T", trials.trial([[2, 2]])), ["x", "z", "u"])
    assert table.to_frame().loc["Joint test", "p-value"] == "–"
    assert "No joint test by randomization" in " ".join(table.notes)


def odd_table():
    fits = [fit("y ~ T"), fit("x ~ T"), fit("y ~ T + x")]
    labels = {"T": ODD + "\x07", "x": ODD, "Clusters": "Two\nlines"}
    return crt.impact_table(fits, labels, stars=True, title=ODD)


def test_text_stays_text_in_html():
    class Reader(HTMLParser):
        tags, text = (), ""

        def handle_starttag(self, tag, attrs):
            self.tags += (tag,)
            self.text += " "

        def handle_data(self, data):
            self.text += data

    table, page = odd_table(), Reader()
    page.feed(table.to_html())
    text = " ".join(page.text.split())
    assert "script" not in page.tags
    assert text.count(ODD) == 4  # the title, a heading, a row and the footnote
    assert "(1) (2) (3)" in text
    assert table.to_html() == table._repr_html_()


def test_text_stays_text_in_word(tmp_path):
    odd_table().to_docx(tmp_path / "table.docx")
    rows = [
        [c.text.strip() for c in row.cells]
        for row in docx.Document(tmp_path / "table.docx").tables[0].rows
    ]
    assert rows[0] == ["", "y", ODD, "y"]
    assert (rows[2][0], rows[6][0]) == (ODD, "Two lines")


def test_the_latex_compiles_and_its_text_stays_text(tmp_path):
    table = odd_table()
    table.notes.append("Efficient staff in Łódź.")  # ligatures and accents
    latex = table.to_latex(label="tab:odd", standalone=True)
    text = compiled(latex, tmp_path, ["booktabs", "geometry", "graphicx"])
    assert ODD.replace(" ", "") in text
    assert "EfficientstaffinŁódź." in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"results": []}, "at least one"),
        ({"results": pd.DataFrame()}, "without rows"),
        ({"layout": "row"}, "Did you mean 'rows'"),
        ({"labels": ["a"]}, "takes a dict"),
        ({"decimals": -1}, "whole number"),
        ({"stars": [5]}, "levels such as"),
        ({"ratio": "hazard"}, "Unknown ratio"),
        ({"adjust": "none"}, "Unknown method"),
        ({"alpha": 5}, "alpha"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.impact_table(**{"results": fit("y ~ T")} | options)


def test_the_footnote_says_when_balance_pools_the_variances():
    for cov_type, pooled in [("design", True), ("CR1", False)]:
        table = crt.balance_table(fit("y ~ T", cov_type=cov_type), "x", randomization=False)
        own = fit("x ~ T", cov_type=cov_type).ate["std_err"].iloc[0]
        assert (table.numbers["std_err"].iloc[1] != pytest.approx(own)) == pooled
        assert ("pool the arms' variances" in " ".join(table.notes)) == pooled


def test_a_logarithm_takes_its_columns_label():
    res = fit("np.log(pay) ~ T", DATA.assign(pay=np.exp(DATA["y"])))
    assert crt.impact_table(res, {"pay": "Wage"}).to_frame().columns[0][0] == "log(Wage)"
    assert crt.impact_table(res, {"np.log(pay)": "W"}).to_frame().columns[0][0] == "W"
