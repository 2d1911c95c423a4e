"""The control arm and the blocks, when labels are odd. The data are simulated."""

import numpy as np
import pandas as pd
import pytest

import clusterrct as crt
from clusterrct.cli import main

pytestmark = pytest.mark.filterwarnings("error::clusterrct.DesignWarning")

TRIAL = crt.datasets.blocked_trial(mean_size=6, seed=1)[["y", "T", "school", "block"]]
EFFECT = crt.wls("y ~ T", TRIAL, cluster="school").ate["estimate"].item()


@pytest.fixture
def labelled(tmp_path):
    def write_and_read(zero, one, **options):
        labels = {"T": {0: zero, 1: one}}
        TRIAL.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels, version=118)
        return crt.read_data(tmp_path / "a.dta", **options)

    return write_and_read


def effect(data, formula="y ~ T", **keywords):
    return crt.wls(formula, data, cluster="school", **keywords).ate["estimate"].item()


@pytest.mark.parametrize("control", ["Usual care", "Pure control", "1. Control group", "Waitlist"])
def test_the_control_is_found_under_either_code(labelled, control):
    assert effect(labelled(control, "Cash")) == pytest.approx(EFFECT)
    assert effect(labelled("Cash", control)) == pytest.approx(-EFFECT)


@pytest.mark.parametrize(
    "labels", [("No", "Yes"), ("No cash", "Cash"), ("Other", "Treated"), ("Control", "No fees")]
)
def test_plain_labels_raise_no_warning(labelled, labels):
    assert effect(labelled(*labels)) == pytest.approx(EFFECT)


@pytest.mark.parametrize("formula", ["y ~ T", "y ~ C(T)"])
@pytest.mark.parametrize("one", ["Témoin", "No cash", "Control (no cash)", "Usual care"])
def test_labels_that_leave_doubt_are_shown(labelled, one, formula):
    data = labelled("Cash", one, value_labels="codes").dropna()
    with pytest.warns(crt.DesignWarning, match=f"0 = 'Cash', 1 = '{one[:7]}.*control=0"):
        assert effect(data, formula) == pytest.approx(EFFECT)
    assert effect(data, formula, control=1) == pytest.approx(-EFFECT)


@pytest.mark.parametrize(
    "labels", [("Malaria control", "Village"), ("No fees", "Standard fees"), (" ", "Témoin")]
)
def test_a_label_for_0_that_only_looks_like_a_control(labelled, labels):
    with pytest.warns(crt.DesignWarning, match=f"1 = '{labels[1]}'"):
        assert effect(labelled(*labels)) == pytest.approx(EFFECT)


def test_a_report_shows_labels_in_doubt(labelled, tmp_path, capsys):
    labelled("Cash", "Témoin")
    plan = 'version = 1\ndata = "a.dta"\ntreatment = "T"\ncluster = "school"\n'
    for setting in ("", "control = 0\n"):
        (tmp_path / "a.toml").write_text(
            f'{plan}{setting}[[domains]]\nname = "A"\noutcomes = ["y"]'
        )
        assert main(["report", str(tmp_path / "a.toml"), "--quiet"]) == 0
        assert ("1 = 'Témoin'" in capsys.readouterr().err) == (not setting)


def test_a_final_full_stop_makes_no_cluster():
    names = "School " + TRIAL["school"].astype(str)
    names.iloc[0] += "."
    with pytest.raises(crt.DesignError, match="full stop"):
        effect(TRIAL.assign(school=names))


def test_a_plain_control_comes_before_other_names():
    third = TRIAL["school"].isin(TRIAL.loc[TRIAL["T"] == 1, "school"].unique()[::2])
    arm = np.where(third, "Usual care", np.where(TRIAL["T"], "Cash", "Control"))
    ate = crt.wls("y ~ arm", TRIAL.assign(arm=arm), cluster="school").ate
    assert list(ate.index) == ["Cash", "Usual care"]


def test_one_mistyped_cell_does_not_undo_the_blocks():
    north = pd.factorize(TRIAL["block"])[0] % 2 == 0
    data = TRIAL.assign(district=np.where(north, "North", "South"))
    data.loc[0, "district"] = "NORTH"
    with pytest.raises(crt.DesignError, match="'NORTH', 'North'"):
        effect(data, "y ~ T*district")
    data.loc[0, "district"] = "South"
    with pytest.warns(crt.DesignWarning, match="'district' is used as a covariate"):
        effect(data, "y ~ T*district")


def test_a_list_of_treatments_is_checked_against_its_labels():
    data = crt.datasets.blocked_trial(seed=1).assign(books=lambda d: d["school"] % 2)
    data.attrs["value_labels"] = {"books": {"0": "Books", "1": "No books"}}
    with pytest.warns(crt.DesignWarning, match="0 = 'Books', 1 = 'No books'"):
        crt.wls("y ~ T*books", data, cluster="school", treatment=["T", "books"], cov_type="CR2")
