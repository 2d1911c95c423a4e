"""The summary says what was done, briefly, and users' text stays text."""

import csv
import io

import numpy as np
import pytest
from statsmodels.iolib.summary import Summary

import clusterrct as crt
from tests import trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def words(res):
    return " ".join(str(res.summary()).split())


def test_it_states_the_design_and_the_estimate():
    data = trials.trial([[12, 14]] * 3, sizes=(6, 8))
    res = crt.wls("y ~ T*block + x", data, cluster="school")
    text = words(res)
    assert isinstance(res.summary(), Summary)
    assert f"78 clusters (school) within 3 blocks (block); {len(data)} rows" in text
    assert "1 (42 clusters) against the control 0 (36 clusters)" in text
    assert "the average person" in text
    assert f"T {res.params['T']:.4f} {res.bse['T']:.4f}" in text
    assert text.index("Average effect") < text.index(" x ", text.index("Other terms"))
    assert "Notes" not in text
    assert "the average cluster" in words(
        crt.wls("y ~ T", data, cluster="school", estimand="cluster")
    )


@pytest.mark.parametrize("scale", [1, 1e-9, 1e12])
@pytest.mark.parametrize("cov_type", ["design", "CR2"])
def test_it_stays_short_and_narrow(scale, cov_type):
    long = "a_name_that_goes_on_" * 5
    data = trials.trial([[2, 2]] * 1000).rename(columns={"x": long})
    res = crt.wls(
        f"I(y * {scale}) ~ T*block + {long} + g", data, cluster="school", cov_type=cov_type
    )
    lines = str(res.summary()).splitlines()
    assert len(lines) < 40
    assert max(map(len, lines)) <= 80
    assert "Block terms: 1,999 coefficients" in words(res)


def test_unequal_weights_in_small_cells_get_a_note():
    uneven, even = (trials.trial([[2, 2]] * 8, sizes=sizes) for sizes in [(2, 100), (20, 24)])
    assert "randomization_test() and calibrate()" in words(
        crt.wls("y ~ T*block", uneven, cluster="school")
    )
    assert "Notes" not in words(crt.wls("y ~ T*block", even, cluster="school"))


@pytest.mark.parametrize(
    ("cells", "right", "cov_type", "expected"),
    [
        ([[1, 1]] * 400, "T + block", "CR1", "about 17% of the time"),  # 2 Φ(-1.96 / √2)
        ([[1, 1]] * 10, "T + block", "CR2", None),
        ([[1, 1]] * 10, "T + block", "design", None),
        ([[4, 4]], "T + z + N", "CR1", "may reject a true null"),
        ([[20, 20]], "T + z", "CR1", None),
        ([[5, 5]] * 3, "T*block", "stratified", "With design_robust"),
        ([[20, 20]] * 2, "T*block", "stratified", None),
    ],
)
def test_a_test_that_would_reject_too_often_gets_a_note(cells, right, cov_type, expected):
    data = trials.trial(cells, sizes=(100, 100))
    text = words(crt.wls(f"y ~ {right}", data, cluster="school", cov_type=cov_type))
    assert expected in text if expected else "Notes" not in text


def test_a_dominant_cluster_gets_a_note_under_totals():
    data = trials.trial([[20, 20]])
    for size, expected in [(10, False), (390, True)]:
        data["N"] = np.where(data["school"] == 1, size, 10)
        res = crt.wls("y ~ T", data, cluster="school", cluster_size="N", estimator="totals")
        assert ("One cluster has 50% of the weight" in words(res)) == expected


def test_matched_pairs_say_how_neighbours_were_found():
    data, options = trials.trial(trials.PAIRS), {"cluster": "school", "block": "block"}
    res = crt.wls("y ~ T", data, cov_type="matched_pair", **options)
    assert "in the order of their labels" in words(res)
    assert "fewer than 50 pairs" in words(res)
    assert "matched on 'z'" in words(res.get_robustcov_results(match_on=["z"]))
    many = trials.trial([[1, 1]] * 50)
    assert "fewer than 50" not in words(crt.wls("y ~ T", many, cov_type="matched_pair", **options))


def test_labels_stay_text_in_every_format():
    data = trials.trial(trials.BIG).rename(columns={"x": "=x"})
    data["T"] = np.where(data["T"], "<b>R&D_50%</b> é", "control")
    summary = crt.wls("y ~ T + Q('=x')", data, cluster="school").summary(title="=1+1")
    assert "&lt;b&gt;R&amp;D_50%&lt;/b&gt; é" in summary.as_html()
    assert "<b>R" not in summary.as_html()
    assert r"R\&D\_50\%" in summary.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert "'=1+1" in cells
    assert not any(cell.startswith("=") for cell in cells)


def test_options_of_statsmodels():
    res = crt.wls("y ~ T + x", trials.trial(trials.BIG), cluster="school")
    text = str(res.summary(yname="score", xname=["c", "Books", "pretest"], alpha=0.1))
    assert all(part in text for part in ("effect on score", "Books", "pretest", "[0.05"))
    assert f"{res.conf_int(0.1).loc['T', 0]:.4f}" in text
    assert "Other terms" not in str(res.summary(slim=True))
    assert f"{res.bse['T']:.4f}" in str(res.summary2())
