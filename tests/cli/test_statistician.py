"""The flags for the ICC's table, other models and non-inferiority."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from clusterrct.cli import main
from tests.trials import BIG, trial

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
ALL = ["--icc-table", "--compare-models", "--noninferiority", "-0.5"]
SHOWN = ["estimate", "conf_low", "conf_high"]


@pytest.fixture
def run(tmp_path, capsys):
    trial(BIG).to_csv(path := tmp_path / "trial.csv", index=False)

    def run(formula, *flags):
        status = main(["fit", str(path), formula, "--cluster", "school", *flags])
        return status, *capsys.readouterr()

    return run


def test_the_figures_are_those_of_python(run):
    _, out, _ = run(
        "y ~ T", *ALL[:-1], "0.8", "--margin-scale", "risk", "--alpha", "0.1", "--table", "-"
    )
    table, res = pd.read_csv(io.StringIO(out)), crt.wls("y ~ T", trial(BIG), cluster="school")
    test = res.noninferiority(0.8, scale="risk", alpha=0.1)
    assert_allclose(table[SHOWN][1:5], res.compare_models(0.1)[SHOWN])
    assert_allclose(table.loc[[5], [*SHOWN, "pvalue"]], test[[*SHOWN, "pvalue"]])
    assert_allclose(table[SHOWN][6:], res.icc_table(0.1).iloc[:, :3])


@pytest.mark.parametrize(
    ("formula", "phrases"),
    [
        ("y ~ T", ["By model", "Non-inferiority is", "The adjusted ICC is"]),
        ("y + x ~ T", ["By model", "Non-inferior ", "Intraclass correlation"]),
    ],
)
def test_they_are_printed_with_what_they_mean(run, formula, phrases):
    text = " ".join(run(formula, *ALL)[1].split())
    assert all(x in text for x in [*phrases, "wholly above -0.5", "by its precision"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--margin-scale", "risk"], "Add --noninferiority"),
        (["--noninferiority", "0"], "difference to rule out"),
        (["--icc-table", "--event", "d", "--times", "1"], "cannot go with --event"),
    ],
)
def test_refusals(run, flags, message):
    status, _, error = run("y ~ T", *flags)
    assert status and message in error
