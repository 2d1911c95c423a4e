"""What a reader is told: the findings, the flow, the marks on rows, and the Word file."""

import io
import re
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import docx
import numpy as np
import pytest

import clusterrct as crt
from clusterrct import pipeline
from clusterrct.cli import main
from clusterrct.output._grid import Grid, Panel
from clusterrct.report.render._layout import Finding, Flow, Fold, Forest, Picture, SubgroupPlot
from clusterrct.report.render._pictures import picture
from tests.report.test_output import Page
from tests.report.trials import evaluate, trial

DATA = trial(clusters=16)
_COIN = np.random.default_rng(3).random(len(DATA))
DATA["gappy"] = DATA["y"].mask(0.1 + 0.2 * DATA["T"] > _COIN)
DATA["took"] = 1 * (np.random.default_rng(0).random(len(DATA)) < 0.4 + 0.03 * DATA["T"])
DATA["arm"] = DATA["school"] % 8
NOUNS = {"people": "pupils", "clusters": "schools", "blocks": "districts"}


@cache
def layout(report):
    return report._sections(None)


def parts(report, key, kind):
    """Return a section's parts of one kind, without the folded ones."""
    (section,) = [one for one in layout(report) if one.key == key]
    return [part for part in section.parts if isinstance(part, kind)]


def column(table, name):
    return [row[table.header.index(name)] for row in table.rows]


def figures(text):
    return [float(x) for x in re.findall(r"-?\d+\.?\d*", text.replace("−", "-").replace(",", ""))]


@pytest.fixture(scope="module")
def report():
    return evaluate(
        DATA.assign(twin=2 * DATA["x"], failed=1 - DATA["passed"]),
        outcomes=["gappy", {"column": "failed", "scale": "risk"}],
        covariates=["x", "twin"],
        subgroups="sex",
        receipt="took",
        lee_bounds=True,
        reps=20,
        compare_lost="x",
        nouns=NOUNS,
        title="<b>Title</b> \x0b& more",
        labels={"gappy": "=Score </w:t> $x$", "x": "Pretest"},
        arm_labels={0: "Usual <i>", 1: "Tutors $a$"},
    )


def test_the_findings_give_the_effect_the_sample_and_the_caveats(report):
    score, _, shared = parts(report, "findings", Finding)
    row = report.impacts.iloc[0]
    expected = [row.estimate, 95, row.conf_low, row.conf_high]
    assert figures(score.text)[:4] == pytest.approx(expected, abs=row.std_err / 20)
    analysed = f"{DATA['gappy'].count():,} of the {len(DATA):,} pupils in 64 schools"
    assert analysed in score.detail and "adjusted for Pretest." in score.detail
    assert any("Attrition differs" in text for text in score.notes)
    assert any("Not adjusted for twin" in text for text in shared.notes)


@pytest.mark.parametrize(("shift", "words"), [(2, "raised it by"), (-2, "lowered it by")])
def test_the_findings_tell_a_rise_from_a_fall(shift, words):
    report = evaluate(DATA.assign(y=DATA["y"] + shift * DATA["T"]))
    text, row = parts(report, "findings", Finding)[0].text, report.impacts.iloc[0]
    size, _, low, high = figures(text)[:4]
    assert words in text and low < size < high
    assert size == pytest.approx(abs(row.estimate), abs=0.01)


def test_a_caveat_stands_under_its_own_rows():
    panel = Panel("", [["a"], ["b"], ["c"]], notes=["x\ny", "x", ""])
    assert [line[2:] for line in panel.lines()] == [(True, ["y"]), (True, ["a; b: x"]), (False, [])]


def test_weak_compliance_is_marked_in_every_format(report):
    line = next(parts(report, "compliers", Grid)[0].panels[0].lines())
    assert line.marked and "Compliance is weak" in line.notes[0]
    assert "! Compliance is weak" in repr(report)
    assert f"† {line.notes[0]}" in Page(report._repr_html_()).texts


def test_settings_are_named_only_in_the_methods(report):
    before, _, methods = repr(layout(report)).partition("key='methods'")
    assert "lee_bounds" in methods
    assert not re.search("cov_type|lee_bounds|design_fp|design_robust|block_terms", before)


def test_the_flow_counts_losses_and_the_partners_dropped_with_them():
    data = crt.datasets.paired_trial(seed=1)
    lost = data["pair"].eq(1) & data["T"].eq(1)
    report = evaluate(data.assign(y=data["y"].mask(lost)), block="pair", nouns=NOUNS)
    (flow,) = parts(report, "sample", Flow)
    control, treated = flow.arms.values()
    partners, n = (data["pair"].eq(1) & ~lost).sum(), data["T"].eq(0).sum()
    assert control[1] == ["20 schools", f"{n} pupils"]
    assert control[2][1::2] == [
        f"{n - partners} pupils",
        f"(Left out: 1 school, {partners} pupils)",
    ]
    assert treated[1][2] == f"(Lost: 1 school, {lost.sum()} pupils)"


def test_the_flow_draws_labels_as_text(report):
    svg = picture(parts(report, "sample", Flow)[0], "svg")
    assert {"Usual <i>", "Tutors $a$", "32 schools"} <= set(ElementTree.fromstring(svg).itertext())


def test_an_arm_too_small_to_report_cannot_be_counted_from_the_flow():
    data = DATA.assign(T=DATA["T"].mask(DATA.index < 4, 2))
    report = evaluate(data, cluster=None, block=None)
    (flow,) = parts(report, "sample", Flow)
    assert flow.top == [f"{len(data) - 4:,} people"] and "too small" in flow.caption
    assert f"{len(data):,}" not in repr(layout(report)) + repr(report)


def test_the_icc_or_the_reason_for_none_is_beside_the_impact(report):
    (table,) = parts(report, "impacts", Grid)
    assert column(table, "ICC") == [f"{icc:.3f}" for icc in report.impacts["icc"]]
    assert "one by one" in parts(evaluate(DATA, cluster=None), "impacts", Grid)[0].footnote


def test_baseline_gaps_are_marked_and_a_large_one_is_a_finding():
    even = DATA["z"] - DATA.groupby("T")["z"].transform("mean")
    gaps = {
        name: even / even.std() + gap * DATA["T"]
        for name, gap in [("a", 0), ("b", 0.1), ("c", 0.4)]
    }
    report = evaluate(DATA.assign(**gaps), balance=list(gaps), block=None, defaults="wls")
    (table,) = parts(report, "balance", Grid)
    assert column(table, "In standard deviations") == ["0.00", "△ 0.10", "▲ 0.40"]
    assert parts(report, "findings", Finding)[0].notes[-1].endswith("deviations in c.")


def test_the_small_sample_test_comes_first(report):
    remark = parts(report, "subgroups", Grid)[0].panels[0].subheading
    tests = report.subgroups.loc[0, ["pvalue_equal_small_sample", "pvalue_equal"]]
    assert figures(remark) == [round(p, 3) for p in tests]


def test_ratios_bounds_and_those_lost_are_shown(report):
    shown = column(parts(report, "ratios", Grid)[0], "Risk ratio")
    assert shown == [f"{report.ratios['estimate'][0]:.2f}"]
    assert all(plot.ratios for plot in parts(report, "ratios", Forest))
    _, bounds, lost = parts(report, "sample", Grid)
    expected = list(report.bounds.loc[0, ["lower", "upper"]])
    assert figures(bounds.rows[0][3]) == pytest.approx(expected, abs=0.005)
    assert figures(lost.rows[0][1]) == pytest.approx([report.nonresponse["estimate"][0]], abs=0.005)


def test_many_arms_are_merged_into_columns():
    settings = {"outcomes": ["y", "y2"], "balance": ["x", "z"], "subgroups": "sex"}
    report = evaluate(DATA, treatment="arm", block=None, **settings)
    assert len(parts(report, "sample", Flow)[0].arms) == 8
    (overview,), (fold,) = (parts(report, "balance", kind) for kind in (Grid, Fold))
    assert len(overview.panels) == 2 and len(fold.parts[0].panels) == 14
    expected = report.balance.query("outcome == 'y' and variable == 'x'")["effect_size"]
    assert figures(" ".join(overview.rows[0][1:])) == list(expected.round(2))
    assert all(isinstance(x, Grid) for x in parts(report, "subgroups", Fold)[0].parts)
    assert [len(plot.sets) for plot in parts(report, "subgroups", SubgroupPlot)] == [7, 7]


def test_word_has_the_pages_cells_as_text_and_costs_no_fit(report, monkeypatch):
    monkeypatch.setattr(pipeline.Estimate, "__init__", None)
    document = docx.Document(io.BytesIO(report.to_docx()))
    assert document.paragraphs[0].text == "<b>Title</b>  & more"
    cells = {
        cell.text.removesuffix("\u00a0†")
        for t in document.tables
        for r in t.rows
        for cell in r.cells
    }
    shown = [part for section in layout(report) for part in section.parts]
    assert {x for t in shown if isinstance(t, Grid) for row in t.rows for x in row} <= cells
    assert "=Score </w:t> $x$" in cells
    assert len(document.inline_shapes) >= sum(isinstance(x, Picture) for x in shown) > 2


def test_the_command_writes_word(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("trial.csv", index=False)
    Path("plan.toml").write_text('version = 1\ndata = "trial.csv"\ntreatment = "T"\noutcomes = "y"')
    assert main(["report", "plan.toml", "--docx", "trial.csv"]) == 1
    assert main(["report", "plan.toml", "--docx", "out.docx", "--brief"]) == 0
    texts = [paragraph.text for paragraph in docx.Document("out.docx").paragraphs]
    assert "Findings" in texts and "Background tables" not in texts


def test_a_small_sample_warning_comes_with_the_interval_that_holds():
    data = crt.datasets.blocked_trial(2, 4, seed=1, size_cv=1)
    report = evaluate(data, block=None, defaults="wls", nouns=NOUNS)
    robust = crt.wls("y ~ T", data, cluster="school", cov_type="design_robust").ate.iloc[0]
    warning, text = parts(report, "findings", Finding)[0].notes
    assert "unequal schools" in warning
    assert figures(text) == pytest.approx([95, robust.conf_low, robust.conf_high], abs=0.005)
    assert text in next(parts(report, "impacts", Grid)[0].panels[0].lines()).notes
