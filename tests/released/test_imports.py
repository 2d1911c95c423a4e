"""The names, signatures and flags of 0.1.0, which interface.json lists, are still accepted."""

import inspect
import pkgutil
import re
import subprocess
import sys

import pytest

import clusterrct as crt
from clusterrct.cli import main
from tests.released.calls import HERE
from tests.released.figures import read

INTERFACE = read(HERE / "interface.json")
PATHS = [
    "results:ClusterResults",
    "model:ClusterWLS",
    "model:wls",
    "errors:DesignError",
    "report:Report",
]


def parameters(function):
    """The names that can be given by position, in order, and every name's default."""
    found = inspect.signature(function).parameters.values()
    named = [p for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return {
        "positional": [p.name for p in named if p.kind is p.POSITIONAL_OR_KEYWORD],
        "defaults": {
            p.name: "required" if p.default is p.empty else repr(p.default) for p in named
        },
    }


def flags(text):
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z0-9-]*", text)))


@pytest.mark.parametrize("path", PATHS)
def test_a_module_path_gives_the_public_object(path):
    assert pkgutil.resolve_name(f"clusterrct.{path}") is getattr(crt, path.partition(":")[2])


def test_the_public_names_remain():
    assert set(INTERFACE["all"]) <= set(crt.__all__)
    assert all(hasattr(crt, name) for name in INTERFACE["all"])
    assert issubclass(crt.DesignError, ValueError)
    assert issubclass(crt.DesignWarning, UserWarning)


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_a_signature_is_still_accepted(name):
    now, then = parameters(pkgutil.resolve_name(name)), INTERFACE["signatures"][name]
    assert now["positional"][: len(then["positional"])] == then["positional"]
    for key, default in then["defaults"].items():
        assert key in now["defaults"]
        assert default in ("required", now["defaults"][key]), key
    for key, default in now["defaults"].items():
        assert default != "required" or then["defaults"].get(key) == "required", key


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_a_command_keeps_its_flags(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    assert main([*command.split(), "--help"]) == 0
    assert set(INTERFACE["flags"][command]) <= set(flags(capsys.readouterr().out))


OWN_TYPE = """
import numpy as np
import clusterrct as crt

data = crt.datasets.blocked_trial(mean_size=5, seed=1)
schools = data.groupby("school")
assignments, called, fits = set(), set(), []
base = crt.CovarianceType
assert dict(base.options) == {} and base.use_t and not base.needs_block
assert base.formulas == ("T", "T + block", "T*block")
assert {"wls", "means", "totals", "ht"} <= set(base.estimators)

@crt.register_cov_type("own")
class Own(base):
    options = {"lost": 2}

    def covariance(self, fit, contrasts):
        share = fit.influence(contrasts)
        assignments.add(len(share))
        assert fit.n_clusters == 40
        assert share.shape == (len(share), len(contrasts), 40)
        assert fit.residual.shape == fit.arm.shape == (len(share), 40)
        assert fit.weight.shape == fit.block.shape == (40,)
        return share @ share.swapaxes(1, 2)

    def df(self, fit, contrasts):
        return fit.n_clusters - self.options["lost"]

    def check(self, fit):
        called.add("check")

    def notes(self, fit):
        fits.append(fit)
        return ["A note of its own."]

usual = crt.wls("y ~ T*block + x", data, cluster="school", cov_type="CR0")
res = usual.get_robustcov_results("own", lost=8)
assert np.allclose(res.cov_params(), usual.cov_params())
assert res.ate["df"].item() == 32
assert "A note of its own." in str(res.summary()) and "check" in called
fit = fits[0]
assert np.array_equal(fit.arm[0], schools["T"].first())
assert np.array_equal(fit.block, schools["block"].first() - 1)
assert np.allclose(fit.weight / fit.weight.sum(), schools.size() / len(data))
assert np.allclose(fit.residual[0], res.resid.groupby(data["school"]).mean())
assert res.randomization_test(99, 1).pvalue == usual.randomization_test(99, 1).pvalue
assert max(assignments) > 1
"""


def test_a_fit_offers_what_covariance_type_promises():
    # In a process of its own, as there is no public way to take a type out of the registry.
    subprocess.run([sys.executable, "-c", OWN_TYPE], check=True, cwd=HERE.parents[1])
