"""A fit's warnings stay with every number that is made from it."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import clusterrct as crt
from tests.trials import BIG, trial

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
DATA = trial([[3, 3], [3, 3]], sizes=(4, 40)).eval("ill = y > y.median()")
CODE = "rejects_too_often"
STEPS = {
    "ate": lambda res: res.ate,
    "tidy": lambda res: res.tidy(),
    "ratio": lambda res: res.ratio(),
    "arm_means": lambda res: res.arm_means(),
    "block_effects": lambda res: res.block_effects(),
    "effect_at": lambda res: res.effect_at(block=1),
    "effect_size": lambda res: res.effect_size(),
    "compare_estimands": lambda res: res.compare_estimands(),
    "compare_cov_types": lambda res: res.compare_cov_types(),
    "subgroups": lambda res: res.subgroups("sex"),
    "subgroups' table": lambda res: res.subgroups("sex").effects,
    "cace": lambda res: res.cace("d"),
    "cace's table": lambda res: res.cace("d").effects,
    "adjust_pvalues": lambda res: crt.adjust_pvalues([res, res]),
}


def fit(model=crt.wls):
    return model("ill ~ T*block", DATA, cluster="school", cov_type="CR0")


def codes(found):
    return [note.code for note in found.notes]


@pytest.mark.parametrize("model", [crt.wls, crt.glm])
@pytest.mark.parametrize("step", STEPS)
def test_each_step_keeps_and_prints_them(model, step):
    found = STEPS[step](fit(model))
    assert CODE in codes(found)
    assert "may reject a true null" in " ".join(repr(found).split())
    assert "may reject a true null" in found._repr_html_()


def test_a_step_does_not_issue_them_again():
    res = fit()
    with warnings.catch_warnings(action="error"):
        assert CODE in codes(res.cace("d")) and CODE in codes(res.balance("x").effects)


def test_they_follow_a_table_through_pandas():
    table, clean = fit().ate, crt.wls("y ~ T", trial(BIG), cluster="school").ate
    assert not clean.notes and repr(clean) == repr(pd.DataFrame(clean))
    merged = clean.merge(table, left_index=True, right_index=True)
    for other in (table[["estimate"]], table.round(2), pd.concat([clean, table]), merged):
        assert codes(other) == codes(table)
    assert codes(pickle.loads(pickle.dumps(table))) == codes(table)
    assert type(table).__module__ == "clusterrct.inference._table"  # as users' pickles name it


@pytest.mark.parametrize("remove_data", [False, True])
def test_they_reach_footnotes_and_plots_after_saving(remove_data):
    fit().save(file := io.BytesIO(), remove_data=remove_data)
    res, clean = crt.load(io.BytesIO(file.getvalue())), fit().get_robustcov_results("design_robust")
    (note,) = [note for note in crt.impact_table([clean, res]).notes if "Caution" in note]
    assert note.startswith("Caution for (2): This 5% test may") and "calibrate" not in note
    texts = [text.get_text() for text in crt.plots.forest({"a": clean, "b": res}).texts]
    pyplot.close()
    assert any(text.startswith("Caution: For b: This 5% test") for text in texts)


@pytest.mark.parametrize(
    ("code", "change", "keywords"),
    [
        ("coarser_cluster", {"room": lambda d: d.index % 3}, {"cluster": ["school", "room"]}),
        ("product_by_hand", {"v": lambda d: d["T"] * d.x}, {"covariates": ["x", "v"]}),
        ("possible_blocks", {"match": lambda d: d.block * 10}, {"covariates": ["match"]}),
        ("amount_as_arms", {"T": lambda d: d["T"] * np.where(d.school % 2, 5, 20)}, {}),
    ],
)
def test_a_report_gives_the_warnings_of_wls(code, change, keywords):
    data, keywords = trial(BIG, sizes=(9, 15)).assign(**change), {"cluster": "school"} | keywords
    formula = " + ".join(["y ~ T", *keywords.get("covariates", [])])
    assert code in codes(crt.wls(formula, data, cluster=keywords["cluster"]))
    with pytest.warns(crt.DesignWarning) as issued:
        report = crt.evaluate(data, treatment="T", outcomes=["y"], **keywords)
    assert code in [one.message.code for one in issued]
    assert report.notes.query("code == @code").caveat.all()


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x > x.median())", "I(x.rank() * z)"])
def test_a_term_made_from_the_whole_column_has_no_value_at_a_point(term):
    res = crt.wls(f"y ~ T*{term}", DATA, cluster="school")
    with pytest.raises(crt.DesignError, match="whole column"):
        res.effect_at(x=4)
    with pytest.warns(crt.DesignWarning, match="among the new rows"):
        res.predict(DATA.head(1))


def test_terms_made_row_by_row_are_left_alone():
    res = crt.wls("y ~ T*center(x) + T*I(z - z.mean()) + np.log(u)", DATA, cluster="school")
    plain = crt.wls("y ~ T*x + T*z + np.log(u)", DATA, cluster="school")
    assert res.effect_at(x=4).estimate[1] == pytest.approx(plain.effect_at(x=4).estimate[1])
    with warnings.catch_warnings(action="error"):
        plain.predict(DATA.head())
