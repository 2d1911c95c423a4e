"""What CONSORT and the education standards ask for, against plain pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clusterrct as crt
from tests import trials
from tests.listening import heard

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
DATA = trials.trial(trials.THREE_ARMS).assign(
    y=lambda d: d["y"].mask(d.index % 7 == 0),
    x=lambda d: d["x"].mask(d.index % 11 == 0),
    z=lambda d: d["z"].mask(d["school"].duplicated()),  # recorded once for each school
    urban=lambda d: d["school"] % 3 == 0,
)


def first_table(columns, data=DATA, **options):
    res = crt.wls("y ~ T*block", data, cluster="school", weights="u", control=0)
    return crt.balance_table(res, columns, style="consort", **options)


@pytest.mark.parametrize("analysed", [False, True])
def test_the_first_table_describes_clusters_and_people(analysed):
    table = first_table(["x", "sex", "z", "urban"], analysed=analysed)
    people = DATA.dropna(subset="y") if analysed else DATA
    schools = people.groupby("school").agg(
        T=("T", "first"), z=("z", "first"), urban=("urban", "first"), size=("T", "size")
    )
    people = people.assign(female=people["sex"] == "f")
    for key, data, column in [
        (("Individuals", "x"), people, "x"),
        (("Individuals", "sex[f]"), people, "female"),
        (("Clusters", "z"), schools, "z"),
        (("Clusters", "urban"), schools, "urban"),
        (("Clusters", "Individuals in each"), schools, "size"),
    ]:
        every = pd.concat([data, data.assign(T=9)]).groupby("T")[column]
        found = table.numbers.xs(key, level=["level", "column"])[["nobs", "mean", "sd"]]
        assert_allclose(found, every.agg(["count", "mean", "std"]))
    cells, control = table.to_frame().iloc[:, 0], people[people["T"] == 0]
    female = control["female"]
    assert cells["Individuals: sex: f"] == f"{female.sum()} ({female.mean():.1%})"
    assert cells["Individuals: x: Missing"] == str(control["x"].isna().sum())
    assert "p-value" not in str(table) and "tabular" in table.to_latex()


def test_the_first_table_takes_no_tests_and_is_of_the_baseline_over_time():
    with pytest.raises(crt.DesignError, match="has no tests"):
        first_table("x", stars=True)
    data = crt.datasets.stepped_wedge(seed=1)
    res = crt.wls("y ~ T", data, cluster="school", period="period")
    found = crt.balance_table(res, "y", style="consort").numbers.loc["Individuals", "y", "All"]
    assert found["mean"] == pytest.approx(data["y"][data["period"] == 1].mean())


def test_balance_after_a_rate_says_that_it_is_of_person_time():
    res = crt.wls("d ~ T", DATA, cluster="school", exposure="u", control=0)
    assert "consort" in heard(lambda: res.balance("x"))[1]["balance_of_exposure"]
    assert "person-time" in " ".join(crt.balance_table(res, "x", randomization=False).notes)
    found = crt.balance_table(res, "x", style="consort").numbers.loc["Individuals", "x", "All"]
    assert found["mean"] == pytest.approx(DATA["x"].mean())


def test_hedges_g_is_the_t_statistic_rescaled():
    data = DATA.dropna(subset="y")
    res = crt.wls("y ~ T", data, cluster="school", control=0)
    table, control = res.effect_size(sd="pooled"), data["y"][data["T"] == 0]
    for arm in (1, 2):
        own = data["y"][data["T"] == arm]
        d = stats.ttest_ind(own, control).statistic * np.sqrt(1 / len(own) + 1 / len(control))
        assert table["estimate"][arm] == pytest.approx(
            d * (1 - 3 / (4 * (len(own) + len(control)) - 9))
        )
    assert_allclose(table["pvalue"], res.ate["pvalue"])
    assert "Hedges" in str(crt.impact_table(table))
    with pytest.raises(crt.DesignError, match='"pooled"'):
        res.effect_size(sd="hedges")


@pytest.mark.parametrize("options", [{}, {"weights": "N"}])
def test_events_and_totals_by_arm(options):
    by_arm = DATA.groupby("T")
    res = crt.wls("d ~ T*block", DATA, cluster="school", control=0, **options)
    assert_allclose(res.event_counts(), by_arm["d"].agg(["sum", "size", "mean"]))
    cell = f"{by_arm['d'].sum()[0]}/{by_arm.size()[0]} ({by_arm['d'].mean()[0]:.1%})"
    assert cell in str(res) and cell in str(crt.impact_table(res, events=True))
    rates = crt.glm("d ~ T", DATA, "poisson", cluster="school", exposure="u", control=0, **options)
    assert_allclose(rates.event_counts()[["events", "total"]], by_arm[["d", "u"]].sum())
    with pytest.raises(crt.DesignError, match="has no events"):
        crt.wls("y ~ T", DATA, cluster="school", control=0).event_counts()
