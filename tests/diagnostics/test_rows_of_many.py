"""Rows that stand for many people are noticed, and the advice gives the people's figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests.listening import heard
from tests.tallies import both, tallied

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
PEOPLE = both()[1].dropna()
STEPS = {
    "effect_size": lambda res: res.effect_size(),
    "hedges": lambda res: res.effect_size("pooled"),
    "design_effect": lambda res: res.design_effect,
    "icc": lambda res: res.icc,
    "icc_rct_yes": lambda res: res.icc_rct_yes,
    "balance": lambda res: res.balance("z"),
}


def shares(*keys):
    return tallied(PEOPLE[["school", "T", "z", *keys, "ill"]]).eval("p = ill / n")


def frequencies(*keys):
    return PEOPLE.groupby([*keys, "T", "ill"], as_index=False).agg(f=("z", "size"), z=("z", "max"))


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        ("p ~ T", shares(), {"cluster": "school", "weights": "n"}),
        ("p ~ T", shares(), {"cluster_size": "n"}),
        ("p ~ T", shares("age").round({"p": 3}), {"cluster": "school", "weights": "n"}),
        ("I(np.round(100 * p)) ~ T", shares("age"), {"cluster": "school", "weights": "n"}),
        ("I(100 * p) ~ T", shares(), {"cluster": "school"}),
        ("ill ~ T", frequencies("school"), {"cluster": "school", "weights": "f"}),
    ],
)
def test_a_figure_that_needs_people_warns(formula, data, options):
    res, said = heard(lambda: crt.wls(formula, data, **options))
    assert "rows_are_not_people" not in said  # the effect itself is right
    for name, step in STEPS.items():
        assert "rows_are_not_people" in heard(lambda step=step: step(res))[1], name
    assert "rows_are_not_people" in [note.code for note in res.effect_size().notes]
    assert not heard(lambda: res.effect_size(sd=0.5))[1]


@pytest.mark.parametrize("options", [{}, {"weights": "N"}, {"cluster_size": "N"}])
def test_people_raise_no_alarm(options):
    for cluster in ("school", None)[: 1 if "cluster_size" in options else 2]:
        res, said = heard(
            lambda cluster=cluster: crt.wls("ill ~ T", PEOPLE, cluster=cluster, **options)
        )
        assert not any("rows_are_not_people" in x for x in (said, heard(res.effect_size)[1]))


def test_a_score_out_of_100_with_large_weights_is_no_share():
    rng = np.random.default_rng(0)
    data = PEOPLE.assign(score=rng.integers(0, 101, len(PEOPLE)), w=100 * PEOPLE["N"])
    assert "rows_are_not_people" not in heard(lambda: crt.wls("score ~ T", data, weights="w"))[1]


def test_counts_of_individuals_as_weights_warn_at_the_fit_and_the_advice_works():
    right = crt.wls("ill ~ T", PEOPLE).ate
    _, said = heard(lambda: crt.glm("p ~ T", shares(), weights="n"))
    assert "trials='n'" in said["rows_are_not_people"]
    assert_allclose(crt.wls("ill ~ T", shares(), trials="n").ate, right)

    table = frequencies("g")
    assert (
        "I(ill * f)"
        in heard(lambda: crt.wls("ill ~ T", table, weights="f"))[1]["rows_are_not_people"]
    )
    assert "frequencies_as_trials" in heard(lambda: crt.wls("ill ~ T", table, trials="f"))[1]
    res, said = heard(lambda: crt.wls("I(ill * f) ~ T", table.drop(columns="z"), trials="f"))
    assert_allclose(res.ate, right)
    assert not said


def test_clusters_taken_for_individuals_are_noticed_and_strata_are_not():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"T": np.arange(20) % 2, "area": np.arange(20) // 2 + 0.5, "n": 200})
    table["ill"] = rng.binomial(200, rng.uniform(0.2, 0.5, 20))
    assert not heard(lambda: crt.wls("ill ~ T", table, trials="n"))[1]
    for clusters in (table.drop(columns="area"), table.assign(village=range(20))):
        _, said = heard(lambda clusters=clusters: crt.wls("ill ~ T", clusters, trials="n"))
        assert "cluster=" in said["rows_look_like_clusters"]
    assert not heard(lambda: crt.wls("ill ~ T", clusters, trials="n", cluster="village"))[1]
