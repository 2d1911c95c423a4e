"""The released names, signatures and flags are still accepted.

interface.json lists those of 0.1.0, and under "0.2" those that 0.2.0 added or extended.
"""

import inspect
import pkgutil
import re
import subprocess
import sys

import pytest

import clusterrct as crt
from clusterrct.cli import main
from tests.released.calls import HERE
from tests.released.calls_0_2 import survival, wide, wls
from tests.released.figures import read

INTERFACE = read(HERE / "interface.json")
RELEASES = {"0.1": INTERFACE, "0.2": INTERFACE["0.2"]}
PATHS = [
    "results:ClusterResults",
    "model:ClusterWLS",
    "model:wls",
    "errors:DesignError",
    "report:Report",
    "errors:DesignWarning",
    "generalized:GLMResults",
    "generalized:glm",
    "report:evaluate",
]


def listed(part):
    return [(release, name) for release in RELEASES for name in RELEASES[release][part]]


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


@pytest.mark.parametrize(
    "name",
    [
        "balance",
        "cluster_means",
        "curve",
        "design",
        "forest",
        "power_curve",
        "randomization_distribution",
    ],
)
def test_a_plot_can_be_imported_from_its_module(name):
    assert callable(pkgutil.resolve_name(f"clusterrct.plots:{name}"))


def test_a_note_is_a_string_of_the_class_in_its_module():
    note = wls("big", "y_lost ~ T*block").notes[0]
    assert isinstance(note, pkgutil.resolve_name("clusterrct.notes:Note"))
    assert isinstance(note, str)
    assert (note.code, note.text) == ("dropped_rows", str(note))


def test_the_public_names_remain():
    names = {name for _, name in listed("all")}
    assert names <= set(crt.__all__)
    assert all(hasattr(crt, name) for name in names)
    assert issubclass(crt.DesignError, ValueError)
    assert issubclass(crt.DesignWarning, UserWarning)


def assert_accepted(function, then):
    now = parameters(function)
    assert now["positional"][: len(then["positional"])] == then["positional"]
    for key, default in then["defaults"].items():
        assert key in now["defaults"]
        assert default in ("required", now["defaults"][key]), key
    for key, default in now["defaults"].items():
        assert default != "required" or then["defaults"].get(key) == "required", key


@pytest.mark.parametrize(("release", "name"), listed("signatures"))
def test_a_signature_is_still_accepted(release, name):
    assert_accepted(pkgutil.resolve_name(name), RELEASES[release]["signatures"][name])


# The classes of these results are private, so their methods are reached through a call.
RETURNED = {
    "impact_table": crt.impact_table,
    "balance_table": lambda res: crt.balance_table(res, ["x"], randomization=False),
    "select_covariates": lambda res: crt.select_covariates("y ~ T", wide("small"), ["x"], seed=1),
    "stack": crt.stack,
    "iv": lambda res: res.iv("received"),
    "spillovers": lambda res: res.spillovers("post"),
    "stage_iv": lambda res: res.spillovers("post").iv("received"),
    "survival": lambda res: survival("big", "years ~ T"),
    "several": lambda res: wls("big", "y + x ~ T"),
    "cace": lambda res: res.cace("received"),
    "randomization_test": lambda res: res.randomization_test(19, 1),
}


@pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
@pytest.mark.parametrize("name", RELEASES["0.2"]["methods"])
def test_a_method_of_a_result_is_still_accepted(name):
    source, method = name.split(".")
    result = RETURNED[source](wls("big", "y ~ T*block"))
    assert_accepted(getattr(result, method), RELEASES["0.2"]["methods"][name])


@pytest.mark.parametrize(("release", "command"), listed("flags"))
def test_a_command_keeps_its_flags(release, command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    assert main([*command.split(), "--help"]) == 0
    assert set(RELEASES[release]["flags"][command]) <= set(flags(capsys.readouterr().out))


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


OWN_JACKKNIFE = """
import numpy as np
import clusterrct as crt

data = crt.datasets.blocked_trial(mean_size=5, seed=1)
data["passed"] = (data["y"] > 0).astype(int)
before = crt.glm("passed ~ T + x", data, cluster="school").ate

@crt.register_cov_type("jackknife")
class Jackknife(crt.CovarianceType):
    def covariance(self, fit, contrasts):
        share = fit.influence(contrasts)
        return 9 * share @ share.swapaxes(1, 2)

    def df(self, fit, contrasts):
        return 7

usual = crt.wls("y ~ T*block + x", data, cluster="school", cov_type="CR0")
fitted = crt.wls("y ~ T*block + x", data, cluster="school", cov_type="jackknife")
for res in (fitted, usual.get_robustcov_results("jackknife")):
    assert np.allclose(res.bse, 3 * usual.bse)
    assert np.allclose(res.ate["std_err"], 3 * usual.ate["std_err"])
    assert res.ate["df"].item() == 7
assert crt.glm("passed ~ T + x", data, cluster="school").ate.equals(before)
"""


def test_a_type_named_jackknife_is_the_users_own_and_leaves_glm_alone():
    subprocess.run([sys.executable, "-c", OWN_JACKKNIFE], check=True, cwd=HERE.parents[1])
