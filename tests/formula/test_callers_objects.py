"""A result does not change when the caller's objects do."""

import functools
import pickle
import sys
import types

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import clusterrct as crt

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")

CUT = 0.0
NEW = {"T": [0, 1], "x": [0.25, 0.75]}


def trial(lost=True, clusters=24, size=10):
    rng = np.random.default_rng(0)
    school, n = np.repeat(np.arange(clusters), size), clusters * size
    columns = {"school": school, "T": school % 2, "block": school // 8, "n": 30.0 + school}
    columns |= {"x": rng.normal(size=n), "w": rng.uniform(1, 2, n), "girl": rng.integers(2, size=n)}
    columns["y"] = rng.poisson(np.exp(0.2 * columns["x"] + 0.4 * columns["T"])).astype(float)
    if lost:
        columns["y"][rng.random(n) < 0.1] = np.nan
        columns["x"][::9] = np.nan
    return columns


def later(res):
    """Figures that read the rows again; none is worked out before it is asked for."""
    tables = [res.ate, res.ratio(), res.randomization_test(reps=19, seed=1).pvalue]
    if isinstance(res, crt.ClusterResults):
        tables += [res.attrition().counts, res.lee_bounds(20, seed=1)[["lower", "upper"]]]
        tables += [res.subgroups("girl").effects, res.model.endog, res.model.exog, res.resid]
    return np.concatenate([np.ravel(np.asarray(table, float)) for table in tables])


def spoil(values):
    values[:] = list(values)[::-1]


@pytest.mark.parametrize("fit", [crt.wls, functools.partial(crt.glm, family="poisson")])
@pytest.mark.parametrize("lost", [False, True])
@pytest.mark.parametrize("kind", ["dict", "view", "in place", "polars", "pyarrow"])
def test_the_data(fit, lost, kind):
    columns = trial(lost)
    if kind in ("polars", "pyarrow"):
        library = pytest.importorskip(kind)
        data = library.DataFrame(columns) if kind == "polars" else library.table(columns)
    else:
        data = columns if kind == "dict" else pd.DataFrame(columns, copy=False)
    res = fit("y ~ T + x", data, cluster="school", weights="w")
    if kind == "in place":
        data.loc[::2, ["y", "x", "girl"]] = 1
        data.columns = ["boy" if name == "girl" else name for name in data]
    else:
        for values in columns.values():
            spoil(values)
    assert_array_equal(
        later(res), later(fit("y ~ T + x", trial(lost), cluster="school", weights="w"))
    )


@pytest.mark.parametrize("fit", [crt.wls, functools.partial(crt.glm, family="poisson")])
@pytest.mark.parametrize("container", [np.array, list, pd.Series])
@pytest.mark.parametrize("amount", ["cluster_size", "weights"])
def test_the_arguments(fit, container, amount):
    def arguments():
        columns = trial()
        given = {"cluster": columns["school"], "block": columns["block"], amount: columns["n"]}
        given |= {"subset": columns["w"] > 1.2}
        given |= {"exposure": columns["w"]} if amount == "weights" else {}
        return {name: container(values) for name, values in given.items()} | {"treatment": ["T"]}

    given = arguments()
    res = fit("y ~ T + x", trial(), **given)
    given.pop("treatment").append("girl")
    for values in given.values():
        spoil(values)
    assert_array_equal(later(res), later(fit("y ~ T + x", trial(), **arguments())))


def test_labels_as_subset():
    labels = list(range(200))
    res = crt.wls("y ~ T", trial(), cluster="school", subset=labels)
    del labels[100:]
    assert res.attrition().counts["randomized"].sum() == 200


def above_global(values):
    return [value > CUT for value in values]


@pytest.mark.parametrize(
    "above",
    [
        "I({} > cuts[0])",
        "I({} > array[0])",
        "I({} > table.cut[0])",
        "I({} > options.cut)",
        "I({} > module.cut)",
        "above_global({})",
        "above_closure({})",
        "above_default({})",
    ],
)
def test_the_variables_of_a_formula(above, monkeypatch):
    cut, cuts, array, table = 0.0, [0.0], np.zeros(1), pd.DataFrame({"cut": [0.0]})
    options, module = types.SimpleNamespace(cut=0.0), types.ModuleType("settings")
    module.cut = 0.0

    def above_closure(values, again=True):
        return above_closure(values, False) if again else values > cut

    def above_default(values, cuts=cuts):
        return values > cuts[0]

    res = crt.wls(f"{above.format('y')} ~ T*{above.format('x')}", trial(), cluster="school")
    cut = cuts[0] = array[0] = table.loc[0, "cut"] = options.cut = module.cut = 1.5
    monkeypatch.setattr(sys.modules[__name__], "CUT", cut)
    right = crt.wls("I(y > 0) ~ T*I(x > 0)", trial(), cluster="school")
    assert_allclose(later(res), later(right))
    assert_allclose(res.effect_at(x=1), right.effect_at(x=1))
    assert_allclose(res.predict(NEW), right.predict(NEW))


@pytest.mark.parametrize("term", ["z", "other['z']"])
def test_a_column_from_outside_the_data(term):
    z = trial(False)["x"]
    other = {"z": pd.Series(z, copy=False)}  # noqa: F841
    res = crt.wls(f"y ~ T + {term}", trial(False), cluster="school")
    spoil(z)
    assert_allclose(later(res), later(crt.wls("y ~ T + x", trial(False), cluster="school")))


def test_a_generator_in_the_formula_moves_on():
    rng = np.random.default_rng(0)  # noqa: F841
    first = crt.wls("I(y + rng.normal(size=len(y))) ~ T", trial(False), cluster="school")
    second = crt.wls(first.model.formula, trial(False), cluster="school")
    assert first.params["T"] != second.params["T"]


def test_a_large_frame_is_never_read_once_it_is_overwritten():
    columns = trial(False, size=1000)
    data = pd.DataFrame(columns, copy=False)
    res, right = (crt.wls("y ~ T + x", one, cluster="school") for one in (data, data.copy()))
    data.loc[::2, "girl"] = 1
    assert_array_equal(res.subgroups("girl").effects, right.subgroups("girl").effects)
    columns["y"] *= 2
    columns["x"] += 1
    steps = [
        lambda res: res.subgroups("girl").effects,
        lambda res: res.lee_bounds(20, seed=1)["lower"],
        lambda res: res.effect_size(),
        lambda res: res.model.endog,
        lambda res: res.model.exog,
        lambda res: res.fittedvalues,
        lambda res: res.model.data.frame["y"],
        lambda res: res.compare_estimands()["estimate"],
        lambda res: pickle.loads(pickle.dumps(res)).ate,
    ]
    assert_array_equal(res.ate, right.ate)
    for step in steps:
        try:
            figures = step(res)
        except crt.DesignError as error:
            assert "overwritten after the fit" in str(error)
        else:
            assert_allclose(figures, step(right))
