"""Plots name things for readers, and draw ratios on a log axis."""

import itertools

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
DATA = crt.datasets.blocked_trial(seed=1).eval("passed = y > 0")
RES = crt.wls("passed ~ T*block", DATA, cluster="school")


@pytest.fixture(autouse=True)
def close():
    yield
    plt.close("all")


def texts(items):
    return [" ".join(item.get_text().split()) for item in items]


def test_names_that_differ_only_in_the_middle_stay_apart():
    names = [
        f"Schools of the second cohort that got {x} from the health ministry in 2024" for x in "AB"
    ]
    data = DATA.assign(**{"the arm": DATA["T"].map(dict(enumerate(names))), "the score": DATA["y"]})
    data.attrs["variable_labels"] = {"school": "village"}
    res = crt.wls("Q('the score') ~ Q('the arm')*block", data, cluster="school", control=names[0])
    ax = crt.plots.cluster_means(res, by="size")
    assert texts(ax.get_legend().get_texts()) == names
    assert ax.get_legend().get_title().get_text() == "the arm"
    assert ax.get_ylabel() == "Mean of the score by village"
    ticks = texts(crt.plots.cluster_means(res).get_xticklabels())
    assert [tick.split(" mean ")[0] for tick in ticks] == [f"{x} 20 clusters" for x in names]
    assert texts(crt.plots.forest(dict.fromkeys(names, res)).get_yticklabels()) == names
    assert texts(crt.plots.forest(crt.adjust_pvalues(res)).get_yticklabels()) == ["the score"]


def test_ratios_get_a_log_axis_and_an_overall_ratio():
    found = RES.subgroups("sex", scale="odds")
    ax = crt.plots.forest(found, overall=RES)
    reference, rows, overall = (line.get_xdata() for line in ax.lines[:3])
    assert (ax.get_xscale(), reference[0]) == ("log", 1)
    assert_allclose([*rows, *overall], [*found.effects.estimate, *RES.ratio("odds").estimate])
    assert ax.get_xlabel().startswith("Odds ratio")
    assert str(found).startswith("Odds ratios by sex")


def test_scale_takes_the_ratios_of_results_or_of_a_plain_table():
    fits = {"wls": RES, "glm": crt.glm("passed ~ T + x", DATA, cluster="school")}
    ax = crt.plots.forest(fits, scale="risk")
    assert_allclose(ax.lines[1].get_xdata(), [fit.ratio().estimate[1] for fit in fits.values()])
    own = pd.DataFrame({"estimate": [0.5], "conf_low": [0.0], "conf_high": [2.0]})
    assert 0.1 < crt.plots.forest(own, scale="log").get_xlim()[0] < 0.5


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"a": RES.ate, "b": RES.ratio()}, {}, "both differences and ratios"),
        (RES.ate, {"overall": RES.ratio()}, "both differences and ratios"),
        (RES.ratio(), {"overall": RES.ate}, "does not hold ratios"),
        (RES.ratio(), {"scale": "odds"}, "does not hold ratios"),
        (-abs(RES.ate), {"scale": "log"}, "negative"),
    ],
)
def test_scales_are_not_mixed(table, options, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.plots.forest(table, **options)


@pytest.mark.parametrize(("arms", "panels"), [(2, 1), (4, 1), (2, 3), (3, 2), (3, 3), (4, 2)])
def test_arm_labels_do_not_overlap_in_a_narrow_panel(arms, panels):
    names = ["Control", *(f"Water, sanitation and handwashing {x}" for x in "ABC")]
    data = DATA.assign(arm=[names[school % arms] for school in DATA["school"]])
    figure, axes = plt.subplots(1, panels, figsize=(8, 4), layout="constrained", squeeze=False)
    for ax in axes[0]:
        crt.plots.cluster_means(crt.wls("y ~ arm", data, cluster="school"), ax=ax)
    figure.canvas.draw()
    labels = ax.get_xticklabels()
    if labels[0].get_rotation() == 40:  # parallel strips, as thick as the upright text is tall
        step = ax.bbox.width / (arms + 0.2) * 0.6428
        assert all(x.set_rotation(0) or x.get_window_extent().height < step for x in labels)
    else:
        boxes = [label.get_window_extent() for label in labels]
        assert all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))


def test_arms_from_several_columns_take_their_labels():
    data = DATA.assign(books=DATA["school"] % 2)
    data.attrs["variable_labels"] = {"T": "Tutor", "books": "Books"}
    res = crt.wls("y ~ T*books", data, cluster="school", treatment=["T", "books"])
    assert texts(crt.plots.cluster_means(res).get_xticklabels())[3].startswith("Tutor + Books")


def test_a_long_name_is_cut_between_words():
    name = "Water, sanitation and handwashing with a supplement plus nutrition"
    data = DATA.assign(arm=DATA["T"].map({0: "Control", 1: name}))
    ax = crt.plots.cluster_means(crt.wls("y ~ arm", data, cluster="school"))
    assert ax.get_xticklabels()[1].get_text().splitlines()[1] == "…plus nutrition"


@pytest.mark.parametrize(
    ("row", "scale", "text"),
    [
        ([11, 0.04, 23], None, "11  [0.04, 23]"),
        ([0.88, 0.77, 0.9996], "log", "0.88  [0.77, 0.9996]"),
    ],
)
def test_a_printed_end_is_not_rounded_onto_no_effect(row, scale, text):
    table = pd.DataFrame([row], columns=["estimate", "conf_low", "conf_high"])
    assert crt.plots.forest(table, scale=scale).texts[0].get_text() == text


def test_a_forest_of_subgroups_has_their_test():
    res = crt.wls("y ~ T", crt.datasets.blocked_trial(2, 6, seed=1), cluster="school")
    found = res.subgroups("sex")
    assert crt.plots.forest(found).get_xlabel().endswith(f"p = {found.small_sample_pvalue:.3f}")
    assert crt.plots.forest(found, xlabel="Mine").get_xlabel() == "Mine"
