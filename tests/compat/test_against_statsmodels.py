"""Any formula gives statsmodels' coefficients, rows and CR1 errors, or a documented refusal.

``python -m tests.compat.test_against_statsmodels 2000`` counts the refusals among more formulas.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import clusterrct as crt

INPUTS = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text("utf-8")
# How each refusal starts, and the words with which the docs list it.
REFUSALS = {
    "The formula leaves out terms": "A factorial without its interactions",
    "The formula must give each arm": "A formula without the treatment's main effect",
    "An arm is absent from": '`T*block` with `incomplete_blocks="keep"`',
}
ADDED = [
    "x", "z", "C(g)", "sex", "I(x**2)", "np.log(u)", "x:sex", "x*z", "C(g)*sex", "C(post)", "flag",
    "C(region)", "C(g):x", "center(x)", "C(g, Treatment('b'))", "C(g, Sum)",
]  # fmt: skip
CROSSED = ["x", "z", "sex", "C(g)", "post", "C(post)", "flag", "(x + sex)", "x*sex"]


def simulate(rng, n_arms):
    m = 12 * n_arms + int(rng.integers(0, 12))
    block = np.sort(rng.integers(0, 3, m))
    arm = np.arange(m) % n_arms
    if rng.random() < 0.3:  # a block with one arm, and one with two
        block, arm = np.r_[block, 3, 3, 4, 4, 4], np.r_[arm, 1, 1, 0, 1, 0]
    school = np.repeat(np.arange(len(arm)), rng.integers(6, 14, len(arm)))
    n, arm = len(school), arm[school]
    data = pd.DataFrame({"school": school, "block": block[school], "arm": arm}).assign(
        name=np.array(["control", "drug", "exercise", "food"])[arm],
        a=arm % 2,
        b=arm // 2,
        x=rng.normal(2, 1, n),
        z=rng.normal(1, 1, school.max() + 1)[school],
        region=rng.integers(0, 3, school.max() + 1)[school],
        g=rng.choice(["a", "b", "c"], n),
        sex=rng.choice(["f", "m"], n),
        post=rng.integers(0, 2, n),
        flag=rng.random(n) < 0.4,
        u=rng.uniform(0.5, 2, n),
        y=rng.normal(size=n) + rng.normal(size=school.max() + 1)[school] + arm,
    )
    data = data.assign(**{f"d{t}": (arm == t).astype(int) for t in range(1, n_arms)})
    for name in ("y", "z", "g"):
        if rng.random() < 0.3:
            data[name] = data[name].mask(rng.random(n) < 0.05)
    return data.set_axis(rng.permutation(n) * 3).sample(frac=1, random_state=rng)


def draw(seed):
    """Return a formula, data, and the keywords that say what the trial was."""
    rng = np.random.default_rng(seed)
    n_arms = int(rng.choice([2, 2, 3, 4]))
    dummies = [f"d{t}" for t in range(1, n_arms)]
    ways = [("C(arm)", "arm"), ("name", "name"), (f"({' + '.join(dummies)})", dummies)]
    ways += {2: [("arm", "arm")], 3: [], 4: [("a*b", ["a", "b"]), ("(a + b)", ["a", "b"])]}[n_arms]
    arms, treatment = ways[rng.integers(len(ways))]
    by = rng.choice(CROSSED)
    terms = [
        rng.choice(
            [arms, f"{arms}*{by}", f"{by}*{arms}", f"{by} + ({arms}):{by}", f"{arms} + ({arms}):x"],
            p=[0.45, 0.25, 0.1, 0.1, 0.1],
        ),
        rng.choice(
            ["", "C(block)", f"{arms}*C(block)", "C(block):C(post)", "C(block)*x"],
            p=[0.3, 0.4, 0.12, 0.1, 0.08],
        ),
        *rng.choice(ADDED, rng.integers(0, 4), replace=False),
    ]
    formula = "y ~ " + " + ".join(filter(None, rng.permutation(terms)))
    formula += " - 1" if rng.random() < 0.07 else ""
    keywords = {"treatment": treatment, "weights": "u" if rng.random() < 0.4 else None}
    return formula, simulate(rng, n_arms), keywords


def compare(seed):
    """Return "equal", a difference that the user is told of, or the reason for a refusal."""
    formula, data, keywords = draw(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            ours = crt.wls(
                formula, data, cluster="school", cov_type="CR1", center=False,
                incomplete_blocks="keep", **keywords,
            )  # fmt: skip
        except crt.DesignError as error:
            reasons = [why for start, why in REFUSALS.items() if str(error).startswith(start)]
            assert reasons, (formula, error)
            assert reasons[0] in INPUTS
            return reasons[0]
    model = smf.wls(formula, data, weights=data["u"] if keywords["weights"] else 1.0)
    rows = model.data.row_labels
    assert ours.fittedvalues.index.equals(rows), formula
    with warnings.catch_warnings(action="ignore"):
        right = model.fit(cov_type="cluster", cov_kwds={"groups": data.loc[rows, "school"]})
    if "across_rows" in [note.code for note in ours.notes]:
        assert "center(x)" in formula
        return "centred among the rows used"
    assert_allclose(ours.fittedvalues, right.fittedvalues, atol=1e-8, err_msg=formula)
    if model.rank < model.exog.shape[1]:  # statsmodels then picks one of many solutions
        assert "dropped_covariates" in [getattr(w.message, "code", "") for w in caught], formula
        return "collinear"
    assert list(ours.params.index) == list(right.params.index), formula
    assert_allclose(ours.params, right.params, rtol=1e-7, atol=1e-9, err_msg=formula)
    if ours.bse.isna().any():
        assert any("single cluster" in str(w.message) for w in caught), formula
        return "a coefficient rests on one cluster"
    assert_allclose(ours.bse, right.bse, rtol=1e-7, atol=1e-7, err_msg=formula)
    return "equal"


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_formulas(first):
    outcomes = Counter(compare(seed) for seed in range(first, first + 30))
    assert outcomes["equal"] >= 15


if __name__ == "__main__":
    print(Counter(compare(seed) for seed in range(int(sys.argv[1]))).most_common())
