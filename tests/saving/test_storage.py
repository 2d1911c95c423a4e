"""Saved results open whole, in a new process and in later releases."""

import copy
import dataclasses
import io
import json
import pickle
import pickletools
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from clusterrct.saving import _format
from tests import trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
TESTS = Path(__file__).parents[1]
DATA = trials.trial(trials.BIG).assign(day=pd.Timestamp("2020-01-01"), note=None)


def fit(formula="y ~ T*block + bs(x, df=4) + g", **options):
    return crt.wls(formula, DATA, cluster="school", weights="u", **options)


def dumped(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    return file.getvalue()


def reloaded(res, **options):
    return crt.ClusterResults.load(io.BytesIO(dumped(res, **options)))


@pytest.mark.parametrize(
    "path",
    sorted(TESTS.glob("fixtures/saved_format_*/*.pickle")),
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_files_of_every_released_format(path):
    figures = json.loads((path.parent / "figures.json").read_text())[path.stem.split("_")[0]]
    res = crt.load(path)
    assert ("one by one" if "tallies" in path.stem else "17 clusters (school)") in str(
        res.summary()
    )
    if "params" not in figures:
        with warnings.catch_warnings(action="ignore", category=crt.DesignWarning):
            assert res.ratio().iloc[0].to_dict() == pytest.approx(figures, rel=1e-8)
        return
    assert res.params.to_dict() == pytest.approx(figures["params"], rel=1e-8)
    assert res.bse.to_dict() == pytest.approx(figures["bse"], rel=1e-8, nan_ok=True)
    if "event_study" in figures:
        with warnings.catch_warnings(action="ignore", category=crt.DesignWarning):
            assert_allclose(res.event_study()["std_err"], figures["event_study"], rtol=1e-8)
    if "without_data" not in path.stem:
        assert 0 < res.randomization_test(reps=20, seed=1, arm=res.ate.index[0]).pvalue <= 1
        assert res.balance("x").effects.notna().all(axis=None)


def test_a_new_process_loads_it(tmp_path):
    def tripled(values):
        return 3 * values

    res = crt.wls("tripled(y) ~ T*block + np.log(u)", DATA, cluster="school", cov_type="CR2")
    res.save(tmp_path / "whole")
    res.save(tmp_path / "bare", remove_data=True)
    code = (
        "import pickle, sys\n"
        "whole, bare = (pickle.load(open(name, 'rb')) for name in sys.argv[1:])\n"
        "print(whole.summary(), bare.summary(), whole.randomization_test(99, 1), sep='\\n')"
    )
    command = [sys.executable, "-c", code, tmp_path / "whole", tmp_path / "bare"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=TESTS.parent, check=True)
    assert done.stdout == f"{res.summary()}\n{res.summary()}\n{res.randomization_test(99, 1)}\n"


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "CR2"}, {"estimator": "means", "cov_type": "stratified", "use_t": True}],
)
def test_round_trip(options, remove_data):
    res = fit(**options)
    back = reloaded(res, remove_data=remove_data)
    for member in ("tidy", "block_effects", "cov_params"):
        pd.testing.assert_frame_equal(getattr(back, member)(), getattr(res, member)())
    pd.testing.assert_frame_equal(back.ate, res.ate)
    assert (back.rsquared, back.nobs, back.cov_type) == (res.rsquared, res.nobs, res.cov_type)
    assert_allclose(back.predict(DATA), res.predict(DATA))
    assert back.t_test("T = 1").pvalue == pytest.approx(res.t_test("T = 1").pvalue)
    assert str(reloaded(back).summary()) == str(res.summary())
    if not remove_data:
        assert_allclose(back.subgroups("sex").effects, res.subgroups("sex").effects)
        assert back.model.data.frame["day"].equals(DATA["day"])


def test_a_file_holds_no_object_of_another_library():
    files = (dumped(fit(), remove_data=bare) for bare in (False, True))
    names = {str(value).split(".")[0] for file in files for _, value, _ in pickletools.genops(file)}
    assert not names & {"numpy", "pandas", "patsy", "statsmodels", "scipy"}


def test_removing_data_leaves_no_rows():
    sizes = []
    for rows in (5, 500):
        data = trials.trial(trials.BIG, sizes=(rows, rows))
        res = crt.wls("y ~ T*block + center(x)", data, cluster="school")
        before = str(res.summary())
        assert len(res.resid) == len(data)
        res.remove_data()
        assert str(res.summary()) == before
        assert largest_array(res) < 100
        sizes.append(len(pickle.dumps(res)))
        with pytest.raises(crt.DesignError, match="needs the data"):
            res.randomization_test()
    assert abs(sizes[1] - sizes[0]) < 500


def largest_array(value, seen=None):
    """Search everything that an object refers to."""
    seen = set() if seen is None else seen
    if id(value) in seen or isinstance(value, (type, type(np))) or callable(value):
        return 0
    seen.add(id(value))
    if isinstance(value, (np.ndarray, pd.DataFrame, pd.Series, pd.Index)):
        return value.size
    parts = value.values() if isinstance(value, dict) else getattr(value, "__dict__", {}).values()
    parts = value if isinstance(value, (list, tuple)) else parts
    return max((largest_array(part, seen) for part in parts), default=0)


def test_copies_and_faulty_files(tmp_path):
    res = fit()
    assert copy.deepcopy(res).ate.equals(res.ate)
    for content, message in [(dumped(res)[:500], "damaged"), (pickle.dumps([1]), "holds a list")]:
        with pytest.raises(crt.DesignError, match=message):
            crt.ClusterResults.load(io.BytesIO(content))
    with pytest.raises(crt.DesignError, match="format 99.*Upgrade"):
        res.__setstate__(res.__getstate__() | {"format": 99})


def test_other_objects_can_go_to_another_process():
    res = fit("y ~ T*block + np.log(u)")
    assert pickle.loads(pickle.dumps(res.model)).fit().ate.equals(res.ate)
    for result in (res.cace("d"), res.randomization_test(20), res.wild_bootstrap(20)):
        assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_every_field_of_a_record_is_in_the_format():
    for record, names in _format._RECORDS.values():
        fields = [field.name for field in dataclasses.fields(record)]
        assert len(names.split()) == len(fields) - ("spot_check" in fields)


def test_a_later_default_does_not_change_a_saved_result(monkeypatch):
    res = fit()
    saved, kind = dumped(res), type(res._estimate.cov)
    old = crt.ClusterResults.load(TESTS / "fixtures/saved_format_1/design.pickle").ate
    monkeypatch.setattr(kind, "options", {**kind.options, "r2_adjust": False})
    assert not fit().ate.equals(res.ate)
    assert crt.ClusterResults.load(io.BytesIO(saved)).ate.equals(res.ate)
    assert crt.ClusterResults.load(TESTS / "fixtures/saved_format_1/design.pickle").ate.equals(old)


@pytest.mark.parametrize("remove_data", [False, True])
def test_notes_keep_their_codes(remove_data):
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 0), twin=2 * DATA["x"])
    with pytest.warns(crt.DesignWarning) as caught:
        res = crt.wls("y ~ T*block + x + twin", data, cluster="school")
    codes = [note.code for note in res.notes]
    assert codes[0] == "dropped_rows"
    assert {warning.message.code for warning in caught} <= set(codes[1:])
    back = reloaded(res, remove_data=remove_data).notes
    assert [(note.code, note.text) for note in back] == [(n.code, n.text) for n in res.notes]


def test_the_rows_that_were_lost_are_saved():
    data = DATA.assign(y=DATA["y"].mask(DATA["school"] == DATA["school"].iloc[0]))
    everyone = reloaded(crt.wls("y ~ T", data, cluster="school"))._estimate.sample.everyone()
    assert_allclose(everyone.outcome, data["y"])
    assert len(everyone.design.clusters) == data["school"].nunique()
