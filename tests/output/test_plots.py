"""The pictures show the numbers they are given, and can be read."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import clusterrct as crt
from clusterrct import plots

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
TRIAL = {"cluster_size": 25, "icc": 0.1}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    return crt.datasets.blocked_trial(3, 12, mean_size=8, seed=1)


@pytest.fixture(scope="module")
def res(data):
    return crt.wls("y ~ T*block", data, cluster="school")


def texts(artists):
    return [artist.get_text() for artist in artists]


def points(ax, marker="o"):
    return np.concatenate([line.get_xdata() for line in ax.lines if line.get_marker() == marker])


def intervals(ax):
    return np.array(ax.collections[0].get_segments())[:, :, 0]


def test_forest_draws_the_table_from_the_top(res):
    table = res.block_effects()
    ax = plots.forest(table, overall=res)
    np.testing.assert_allclose(points(ax), table["estimate"])
    np.testing.assert_allclose(intervals(ax), table[["conf_low", "conf_high"]])
    np.testing.assert_allclose(points(ax, "D"), res.ate["estimate"])
    assert ax.yaxis_inverted()
    assert texts(ax.get_yticklabels()) == ["1", "2", "3", "Overall"]


def test_forest_sorts_labels_with_their_rows(res):
    table = res.compare_cov_types().assign(estimate=lambda t: np.arange(len(t)))
    ax = plots.forest(table, sort=True, values=False)
    assert texts(ax.get_yticklabels()) == list(table.index[::-1])
    assert list(points(ax)) == list(table["estimate"][::-1])
    assert [text for text in texts(ax.texts) if not text.startswith("Caution")] == []


def test_forest_labels_results_dicts_and_several_arms(res, data):
    def labels(table):
        return texts(plots.forest(table).get_yticklabels())

    three = crt.wls("y ~ C(arm)", data.assign(arm=data["school"] % 3), cluster="school")
    assert labels(res.subgroups("sex")) == ["boy", "girl"]
    assert labels(three.subgroups("sex")) == ["boy, 1", "boy, 2", "girl, 1", "girl, 2"]
    assert labels({"a": res, "b": res.ate}) == ["a", "b"]
    assert labels({"a": res, "b": three}) == ["a, 1", "b, 1", "b, 2"]
    assert labels(crt.adjust_pvalues({"a": res, "b": res})) == ["a", "b"]


def test_forest_shows_what_is_unknown_or_unbounded():
    table = pd.DataFrame(
        [[1, -np.inf, 2], [2, None, None], [None] * 3, [0.5, -np.inf, np.inf], [-1, -1.25, -0.75]],
        columns=["estimate", "conf_low", "conf_high"],
    ).astype("Float64")
    ax = plots.forest(table)
    assert [text for text in texts(ax.texts) if text] == [
        "1.00  [−∞, 2.00]",
        "2.00",
        "not estimated",
        "0.50  [−∞, ∞]",
        "−1.00  [−1.25, −0.75]",
    ]
    assert [arrow.xy for arrow in ax.texts if arrow.arrow_patch] == [(0, 0), (0, 3), (1, 3)]
    (hollow,) = (line for line in ax.lines if line.get_markerfacecolor() == "white")
    assert list(hollow.get_xdata()) == [2]
    assert -2 < ax.get_xlim()[0] < -1.25 and 2 < ax.get_xlim()[1] < 3


def test_balance_is_in_standard_deviations(res, data):
    found = res.balance(["x", "size"])
    ax = plots.balance(found)
    sd = np.sqrt(
        (data[["x"]] - data.groupby("T")[["x"]].transform("mean")).pow(2).sum() / (len(data) - 2)
    )
    np.testing.assert_allclose(points(ax), found.standardized)
    np.testing.assert_allclose(
        intervals(ax)[0], found.effects.loc["x", ["conf_low", "conf_high"]] / sd["x"]
    )


def test_balance_keeps_a_difference_of_exactly_zero():
    data = crt.datasets.blocked_trial(2, 8, size_cv=0, seed=1)
    ax = plots.balance(crt.wls("y ~ T", data, cluster="school").balance("block"))
    assert list(points(ax)) == [0]


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_the_dark_bars_are_the_pvalue(alternative):
    fit = crt.wls("y ~ T*pair", crt.datasets.paired_trial(8, seed=2), cluster="school")
    test = fit.randomization_test(alternative=alternative)
    ax = test.plot()
    dark, light = (sum(bar.get_height() for bar in bars) for bars in ax.containers)
    assert (dark, dark + light) == (test.pvalue * 256, 256)
    assert list(ax.lines[0].get_xdata()) == [test.statistic] * 2


def test_draws_off_the_scale_are_counted(res):
    test = res.randomization_test(reps=199, seed=1)
    test.distribution[:3], test.statistic = [np.nan, np.inf, 1e6], np.inf
    ax = plots.randomization_distribution(test)
    assert "3 draws off the scale" in ax.get_xlabel()
    assert "off the scale" in texts(ax.get_legend().get_texts())[0]
    assert sum(bar.get_height() for bar in ax.patches) == 196


@pytest.mark.parametrize("by", ["arm", "block", "size"])
def test_cluster_means_have_areas_in_proportion_to_weight(res, data, by):
    schools = data.groupby("school")[["T", "y", "size", "block"]].mean()
    ax, ink = plots.cluster_means(res, by=by), []
    for arm, (drawn, shape) in enumerate(zip(ax.collections, (np.pi / 4, 1), strict=True)):
        own, (x, y) = schools[schools["T"] == arm].sort_values("y"), drawn.get_offsets().data.T
        order = np.argsort(y)
        np.testing.assert_allclose(y[order], own["y"])
        expected = {"arm": own["T"], "block": own["block"] - 1, "size": own["size"]}[by]
        np.testing.assert_array_equal(x[order].round(), expected)
        ink += list(shape * drawn.get_sizes()[order] / own["size"])
    np.testing.assert_allclose(ink, ink[0])


def test_the_bars_follow_the_estimand(data):
    fit = crt.wls("y ~ T", data, cluster="school", estimand="cluster")
    control, treated = (line.get_ydata()[0] for line in plots.cluster_means(fit).lines)
    assert (control, treated - control) == pytest.approx(list(fit.params))


def test_power_curves_are_those_of_power():
    clusters = [20, 60, 40]
    ax = plots.power_curve(blocks=[1, "pairs"], clusters=clusters, effect=0.3, **TRIAL)
    assert texts(ax.get_legend().get_texts()) == ["blocks = 1", "blocks = pairs"]
    for line, blocks in zip(ax.lines[:2], [1, "pairs"], strict=True):
        expected = crt.power(blocks=blocks, clusters=sorted(clusters), effect=0.3, **TRIAL)
        np.testing.assert_allclose(line.get_xydata(), np.c_[sorted(clusters), expected])
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()


def test_simulated_power_can_be_drawn_over_the_closed_form(data):
    table = crt.simulate_power("y ~ T", data, cluster="school", effect=[0.2, 0.5], reps=50, seed=1)
    ax = plots.power_curve(effect=[0.2, 0.5], clusters=36, target=None, **TRIAL)
    plots.power_curve(table, ax=ax, target=None)
    assert texts(ax.get_legend().get_texts()) == ["closed form", "simulated"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table["power"])


def every_picture(fit, columns):
    yield lambda **ax: plots.forest(fit.block_effects(), overall=fit, **ax)
    yield lambda **ax: plots.balance(fit.balance(columns), **ax)
    for by in ("arm", "block", "size"):
        yield lambda by=by, **ax: plots.cluster_means(fit, by=by, **ax)


def test_labels_stay_text_on_the_callers_axes(data):
    bad = r"$\nosuch{$"  # as mathtext, this fails to draw
    frame = pd.DataFrame(
        {
            bad: data["school"],
            "y": data["y"],
            f"x{bad}": data["x"],
            "arm": np.array(["control", bad, "_b"])[data["school"] % 3],
            "block": data["block"].astype(str) + bad,
        }
    )
    for draw in every_picture(crt.wls("y ~ arm*block", frame, cluster=bad), [f"x{bad}"]):
        ax = Figure().subplots()
        assert draw(ax=ax) is ax
        ax.figure.savefig(io.BytesIO(), dpi=30)
    assert "arm = _b" in texts(ax.get_legend().get_texts())
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(("blocks", "per_block"), [(2, 4), (500, 4)])
def test_no_labels_overlap_or_leave_the_figure(blocks, per_block):
    data = crt.datasets.blocked_trial(blocks, per_block, mean_size=5, seed=1)
    for draw in every_picture(crt.wls("y ~ T*block", data, cluster="school"), ["x", "sex"]):
        ax = draw()
        ax.figure.draw_without_rendering()
        whole, page = ax.get_tightbbox(), ax.figure.bbox.padded(1)
        assert page.contains(*whole.min) and page.contains(*whole.max)
        for labels in (ax.get_xticklabels(), ax.get_yticklabels(), ax.texts):
            boxes = [label.get_window_extent() for label in labels]
            assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: plots.forest(r.params), "lacks the columns"),
        (lambda r: plots.forest("ate"), "list or dict"),
        (lambda r: plots.forest(r.ate.iloc[:0]), "no rows"),
        (lambda r: plots.forest(r.ate.assign(estimate="high")), "must hold numbers"),
        (lambda r: plots.forest(r, reference="zero"), "number or None"),
        (lambda r: plots.forest(r, ax=Figure().subplots(1, 2)), "one matplotlib Axes"),
        (lambda r: plots.balance(r), "res.balance"),
        (lambda r: plots.balance(r.balance("x"), threshold=-1), "positive"),
        (lambda r: plots.randomization_distribution(r), "res.randomization_test"),
        (lambda r: plots.cluster_means(r.ate), "results of wls"),
        (lambda r: plots.cluster_means(r, by="blocks"), "Did you mean 'block'"),
        (lambda r: plots.power_curve(), "either"),
        (lambda r: plots.power_curve(r.ate), "column 'power'"),
        (lambda r: plots.power_curve(effect=0.3, clusters=20, **TRIAL), "as a list"),
        (lambda r: plots.power_curve(effect=[0.3], **TRIAL), "needs 'clusters'"),
        (lambda r: plots.power_curve(effect=[0.3], power=0.8, **TRIAL), "target="),
        (lambda r: plots.power_curve(efect=[0.3]), "Did you mean 'effect'"),
        (lambda r: plots.power_curve(effect=[0.3], target=80), "between 0 and 1"),
    ],
)
def test_refuses(res, call, message):
    with pytest.raises(crt.DesignError, match=message):
        call(res)
    assert not pyplot.get_fignums()
