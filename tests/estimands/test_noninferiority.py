"""The test against a margin, and what becomes of it in tables, families and plots."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import clusterrct as crt
from tests.trials import BIG, PAIRS, THREE_ARMS, trial

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


@pytest.fixture(scope="module")
def res():
    data = trial(THREE_ARMS).assign(ill=lambda d: 1 * (d.sex == "f"))
    return crt.wls("ill ~ C(T) + block", data, cluster="school")


@pytest.mark.parametrize(
    ("margin", "scale", "tail"),
    [(-0.2, None, "sf"), (0.2, None, "cdf"), (0.6, "risk", "sf"), (2, "odds", "cdf")],
)
def test_it_is_a_one_sided_t_test(res, margin, scale, tail):
    table, usual = res.noninferiority(margin, scale=scale), res.ratio(scale) if scale else res.ate
    gap = np.log(usual.estimate / margin) if scale else usual.estimate - margin
    assert_allclose(table.statistic, gap / usual.std_err)
    assert_allclose(table.pvalue, getattr(stats.t, tail)(gap / usual.std_err, usual.df))
    same = ["estimate", "std_err", "df", "conf_low", "conf_high"]
    assert table[same].equals(usual[same]) and (table.margin == margin).all()
    assert table.notes[0].startswith("Higher" if tail == "sf" else "Lower")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.001, 0.4), st.sampled_from([-1, 1]), st.floats(0.01, 0.9))
def test_the_verdict_is_that_of_the_interval_and_of_the_pvalue(res, size, sign, alpha):
    table = res.noninferiority(sign * size, alpha=alpha)
    beyond = table.conf_low > -size if sign < 0 else table.conf_high < size
    assert list(table.noninferior) == list(beyond) == list(table.pvalue < alpha / 2)


@pytest.mark.parametrize(
    ("margin", "scale", "message"),
    [
        *((bad, None, "difference to rule out") for bad in (0, np.nan, np.inf, True, "-0.1", None)),
        *((bad, "risk", "ratio to rule out") for bad in (1, 0, -0.1, np.nan)),
        (-10, None, "-0.1 for 10 points"),
        (1.25, None, "name its scale"),
        (0.8, "ratio", "Unknown scale"),
    ],
)
def test_what_is_no_margin_is_refused(res, margin, scale, message):
    with pytest.raises(crt.DesignError, match=message):
        res.noninferiority(margin, scale=scale)


def test_a_margin_beyond_any_risk_warns_and_no_error_is_no_proof(res):
    with pytest.warns(crt.DesignWarning, match="no arm can be worse"):
        res.noninferiority(3, scale="risk")
    with pytest.raises(crt.DesignError, match="standard error is zero"):
        crt.wls("y ~ T", trial(BIG).assign(y=0), cluster="school").noninferiority(-0.1)


def test_it_keeps_its_meaning_or_is_refused(res):
    table = res.noninferiority(-0.3, alpha=0.2)
    shown = crt.impact_table([res, table], pvalues=True)
    cells, text = shown.to_frame(), " ".join(shown.notes)
    assert cells.iloc[0, 1].endswith("[{:.3f}, {:.3f}]".format(*table.iloc[0, 5:7]))
    assert list(cells.iloc[1]) == ["", "Yes"]
    assert "For (2), 80% confidence" in text and "wholly above -0.3" in text
    assert_allclose(crt.adjust_pvalues(table, "bonferroni").pvalue_adjusted, 2 * table.pvalue)
    ax = crt.plots.forest(table)
    assert ax.lines[0].get_xdata()[0] == -0.3
    ax = crt.plots.forest(res.noninferiority(0.6, scale="risk"))
    assert ax.lines[0].get_xdata()[0] == 0.6
    for joint in (crt.stack, lambda x: crt.adjust_pvalues(x, "romano-wolf")):
        with pytest.raises(crt.DesignError, match="one-sided tests against a margin"):
            joint(table)


def test_it_keeps_the_warnings_and_outlives_the_data():
    data = trial(PAIRS).assign(ill=lambda d: 1 * (d.sex == "f"))
    res = crt.wls("ill ~ T + block", data, cluster="school", cov_type="CR1")
    before = res.noninferiority(-0.1), res.noninferiority(0.8, scale="risk")
    res.remove_data()
    after = res.noninferiority(-0.1), res.noninferiority(0.8, scale="risk")
    for one, other in zip(before, after, strict=True):
        assert one.equals(other) and one.notes == other.notes
        assert "rejects_too_often" in [note.code for note in other.notes]
    with pytest.raises(crt.DesignError, match="cannot differ"):
        res.noninferiority(-10)


def test_a_ratio_given_as_a_difference_in_rates_is_questioned():
    data = crt.datasets.blocked_trial(mean_size=5, seed=1).assign(n=lambda d: 1 * (d["y"] > 0), t=1)
    res = crt.wls("n ~ T", data, cluster="school", exposure="t", cov_type="design_robust")
    with pytest.warns(crt.DesignWarning, match='pass scale="risk"'):
        res.noninferiority(1.25)
    assert "margin_out_of_reach" not in [note.code for note in res.noninferiority(0.1).notes]
