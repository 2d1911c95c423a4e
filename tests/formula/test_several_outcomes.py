"""Several outcomes in one formula: each is what it would be alone."""

import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
OUTCOMES = ["some", "y", "same", "no_school", "no_level", "d", "np.log(N)", 'Q("a + b")', "text"]


def wide():
    frame = trials.trial(trials.BIG).eval("y = abs(y)").eval("some = y ** 0.5")
    frame["some"] = frame.some.mask(frame.index % 7 == 0)
    return frame.assign(
        same=np.sqrt(frame.some),
        no_school=frame.y.mask(frame.school == 2),
        no_level=frame.y.mask(frame.g == "a"),
        text=frame.d.astype(str),
        x=frame.x.mask(frame.index % 19 == 0),
        **{"a + b": frame.y + frame.u},
    )


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("T*block + x + g", {}),
        ("T*center(x) + block", {"weights": "u", "cov_type": "CR2"}),
        ("T + x", {"cluster": None, "block": "block", "subset": np.arange(150)}),
        ("T", {"block": "block", "estimator": "size_adjusted", "response_weights": "u"}),
        ("T + block", {"estimand": "cluster", "cluster_size": "N", "exposure": "u"}),
    ],
)
def test_each_is_its_own_fit(right, options):
    frame, options = wide(), {"cluster": "school", **options}
    fits = crt.wls(f"{' + '.join(OUTCOMES)} ~ {right}", frame, **options)
    assert list(fits) == OUTCOMES
    for name, ours in fits.items():
        alone = crt.wls(f"{name} ~ {right}", frame, **options)
        assert ours.params.index.equals(alone.params.index)
        assert_allclose(ours.tidy(), alone.tidy(), rtol=1e-8, atol=1e-12)
        assert (ours.notes, ours.model.formula) == (alone.notes, alone.model.formula)
        assert ours.attrition().counts.equals(alone.attrition().counts)


def test_each_has_its_own_baseline():
    frame, options = crt.datasets.panel_trial(12, mean_size=5, seed=1), {"period": "period"}
    options |= {"cluster": "school", "baseline": frame.period.min()}
    frame["w"] = frame.y**2
    assert_allclose(
        crt.wls("y + w ~ T", frame, **options)["w"].ate, crt.wls("w ~ T", frame, **options).ate
    )


def test_an_outcome_may_be_a_covariate_of_the_others():
    fits = crt.wls("y + d + u ~ T + I(u > 1)", wide(), cluster="school")
    for name, ours in fits.items():
        assert_allclose(
            ours.params, crt.wls(f"{name} ~ T + I(u > 1)", wide(), cluster="school").params
        )


def test_the_mapping_prints_saves_and_explains_itself():
    fits = crt.wls("y + some ~ T*block", wide(), cluster="school")
    assert f"{fits['some'].params['T']:.3f}" in repr(fits) and "<table" in fits._repr_html_()
    assert list(fits.ate.index) == [("y", 1), ("some", 1)]
    assert fits.fit()["y"] is fits["y"] and fits.fit("CR2")["some"].cov_type == "CR2"
    assert repr(pickle.loads(pickle.dumps(fits))) == repr(fits)
    fits["some"].save(file := io.BytesIO())
    assert (
        crt.load(io.BytesIO(file.getvalue()))
        .attrition()
        .rates.equals(fits["some"].attrition().rates)
    )
    with pytest.raises(AttributeError, match=r"fits\['y'\].params"):
        _ = fits.params
    with pytest.raises(KeyError, match="not among the outcomes"):
        fits["z"]


def test_one_cause_gives_one_warning():
    frame = trials.trial(trials.PAIRS)
    with pytest.warns(crt.DesignWarning) as caught:
        crt.wls("y + x + z ~ T + block", frame, cluster="school", cov_type="CR1")
    codes = [warning.message.code for warning in caught]
    assert "rejects_too_often" in codes and len(codes) == len(set(codes))


@pytest.mark.parametrize(
    ("call", "formula", "options", "message"),
    [
        (crt.wls, "y + g ~ T", {}, "For g: The outcome 'g' must be numeric"),
        (crt.wls, "y + yy ~ T", {}, "For yy: Unknown column"),
        (crt.wls, "y + some ~ T", {"missing": "raise"}, "For some: There are missing values"),
        (crt.glm, "d + y ~ T", {}, "Only wls"),
        (crt.ClusterWLS, "d + y ~ T", {}, "Only wls"),
    ],
)
def test_refusals(call, formula, options, message):
    with pytest.raises(crt.DesignError, match=message):
        call(formula, wide(), cluster="school", **options)
