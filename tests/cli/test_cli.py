"""The clusterrct command."""

import io
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import clusterrct as crt
from clusterrct.cli import main
from clusterrct.cli._shared import as_flags
from clusterrct.notes import Note

DATA = crt.datasets.blocked_trial(mean_size=8, seed=1).round(4)
FIT = ["fit", "trial.csv", "y ~ T*block + x", "--cluster", "school"]
POWER = ["power", "--cluster-size", "25", "--icc", "0.1"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("trial.csv", index=False)


@pytest.fixture
def run(capsys):
    return lambda *args: (main(args), *capsys.readouterr())


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def test_demo_as_a_program():
    done = subprocess.run(
        [sys.executable, "-m", "clusterrct", "demo"],
        capture_output=True,
        text=True,
        cwd=Path(crt.__file__).parents[1],
    )
    res = crt.wls("y ~ T*block + x", crt.datasets.blocked_trial(seed=0), cluster="school")
    assert (done.returncode, done.stderr) == (0, "")
    assert "simulated" in done.stdout and str(res.summary()) in done.stdout


@pytest.mark.parametrize(
    "command", [[], *([c] for c in ["demo", "fit", "report", "init", "assign", "power"])]
)
def test_help(run, command):
    status, out, _ = run(*command, "--help")
    assert status == 0 and out.startswith("usage: clusterrct")


@pytest.mark.parametrize("label", ["a sep=b", "it's sep=b", "{sep=} 'x' \" sep=1"])
def test_keywords_become_options_but_users_text_stays(label):
    note = Note("code", "The file's {bare}.", "Pass sep={label!r}.", bare=label, label=label)
    expected = f"The file's {label}. Pass --sep {label!r}."
    assert as_flags(crt.DesignWarning(note), ["--sep"]) == expected
    assert as_flags(note._within("{x}: {note}", x=label), ["--sep"]) == f"{label}: {expected}"
    error = crt.DesignError(f"The file's {label!r} needs the user's sep=.")
    assert as_flags(error, ["--sep"]) == f"The file's {label!r} needs the user's --sep."


def test_fit_passes_on_its_options(run):
    DATA.to_csv("other.csv", index=False, sep=";", decimal=",")
    formula = "y ~ T*block + np.exp(x)"
    _, out, err = run(
        *("fit", "other.csv", formula, "--decimal", ",", "--cluster", "block,school"),
        *("--estimand", "cluster", "--cov-type", "design_fp", "--cov-kwds", "r2_adjust=false"),
        *("--cov-kwds", "shares=count", "--no-use-t", "--subset", "sex == 'girl'", "--alpha", ".1"),
    )
    res = crt.wls(
        formula,
        DATA,
        cluster=["block", "school"],
        estimand="cluster",
        cov_type="design_fp",
        cov_kwds={"r2_adjust": False, "shares": "count"},
        use_t=False,
        subset=DATA["sex"] == "girl",
    )
    assert out == f"{res.summary(alpha=0.1)}\n"
    assert err.count("warning:") == len(res.ate.notes) == 1


def test_fit_takes_arms_as_columns_and_words_its_advice_as_options(run):
    data = DATA.assign(U=(1 - DATA["T"]) * (DATA["school"] % 4 > 0))
    data.to_csv("arms.csv", index=False)
    fit = ["fit", "arms.csv", "y ~ T + U", "--cluster", "school", "--cov-type", "CR1"]
    assert "--treatment 'T,U'" in run(*fit)[2]
    table = pd.read_csv(io.StringIO(run(*fit, "--treatment", "T,U", "--table", "-")[1]))
    res = crt.wls("y ~ T + U", data, cluster="school", treatment=["T", "U"], cov_type="CR1")
    assert list(table["arm"]) == ["T", "U"]
    assert table[list(res.ate)].to_numpy() == pytest.approx(res.ate.to_numpy(), rel=1e-12)
    assert "--cov-kwds groups=block" in run(*FIT[:2], "y ~ T", "--cluster", "block")[2]
    DATA.rename(columns={"block": "strat_id"}).to_csv("strata.csv", index=False)
    strata = ["fit", "strata.csv", "y ~ T + C(strat_id)", "--cluster", "school"]
    assert "--no-block" in run(*strata)[2] and "--no-block" not in run(*strata, "--no-block")[2]


def test_fit_writes_ratios_and_effects_at_a_value(run):
    data = DATA.assign(passed=(DATA["y"] > 0).astype(int))
    data.to_csv("passed.csv", index=False)
    fit = ["fit", "passed.csv", "passed ~ T*sex", "--cluster", "school", "--scale", "odds"]
    for _ in range(2):  # an earlier table is replaced
        status, out, _ = run(*fit, "--at", "sex=girl", "--table", "effects.json")
        assert status == 0 and "Odds ratio" in out and "Effect at sex = girl" in out
    res = crt.wls("passed ~ T*sex", data, cluster="school")
    expected = [res.ate, res.ratio("odds"), res.effect_at(sex="girl")]
    written = json.loads(Path("effects.json").read_text())
    assert [row["estimate"] for row in written] == [table.estimate[1] for table in expected]
    logistic = pd.read_csv(io.StringIO(run(*fit, "--family", "binomial", "--table", "-")[1]))
    right = crt.glm("passed ~ T*sex", data, cluster="school").ratio("odds").estimate[1]
    assert logistic["estimate"][1] == pytest.approx(right, rel=1e-12)
    assert "would be lost" in run(*fit, "--table", "trial.csv")[2]


def test_warnings_are_plain_lines(run):
    status, _, err = run("fit", "trial.csv", "y ~ T + x + I(2*x)", "--cluster", "school")
    assert status == 0 and err.startswith("warning: Dropped") and err.count("\n") == 1


@pytest.mark.parametrize(
    ("args", "status", "words"),
    [
        (["fit", "absent.csv", "y ~ T"], 1, "No such file: absent.csv"),
        (["fit", "trial.csv", "y ~ T + xx"], 1, "Did you mean 'x'"),
        (["fit", "trial.csv", "y ~ T + data"], 1, "'data'"),
        (["fit", "trial.csv", "y ~ sex"], 1, "--control 'boy'"),
        (["fit", "trial.csv", "y", "~", "T"], 2, "quotes"),
        (["fit", "trial.csv"], 2, "FORMULA"),
        (["fitt"], 2, "invalid choice"),
        ([*FIT, "--cov_type", "CR2"], 2, "Did you mean '--cov-type'"),
        ([*FIT, "--cov-kwds", "shares"], 1, "NAME=VALUE"),
        ([*FIT, "--subset", "x +"], 1, "cannot be evaluated"),
        ([*FIT, "--subset", "x"], 1, "takes a condition"),
        ([*FIT, "--sheet", "A"], 1, "--sheet does not apply"),
        (["report", "trial.csv"], 1, "not valid TOML"),
        (["init", "trial.csv", "-o", "trial.csv", "--force"], 1, "is an input"),
        (["assign", "trial.csv", "-o", "trial.csv", "--force"], 1, "is an input"),
        (["assign", "trial.csv", "--shares", "half"], 1, "--shares takes numbers"),
        ([*POWER, "--effect", "0.3"], 1, "two of --effect, --clusters and --power"),
    ],
)
def test_an_error_is_one_line_and_changes_no_file(run, args, status, words):
    before = files()
    found, out, err = run(*args)
    assert (found, out, err.count("\n")) == (status, "", 1)
    assert err.startswith("error: ") and words in err
    assert files() == before


def test_a_covariate_with_bracketed_negatives_is_refused(run):
    DATA.assign(x=[f"({-x:.1f})" if x < 0 else f"{x:.1f}" for x in DATA["x"]]).to_csv(
        "trial.csv", index=False
    )
    Path("plan.toml").write_text(
        'version = 1\ndata = "trial.csv"\ntreatment = "T"\noutcomes = "y"\ncovariates = "x"'
    )
    for args in (FIT, ["report", "plan.toml"]):
        status, out, err = run(*args)
        assert (status, out) == (1, "") and "'x'" in err.splitlines()[-1]
    assert run(*FIT, "--as-text", "x")[0] == 0


def test_init_then_report(run):
    Path("plans").mkdir()
    assert run("init", "trial.csv", "-o", "plans/main.toml", "--na-values", "-99")[0] == 0
    assert "exists already" in run("init", "trial.csv", "-o", "plans/main.toml")[2]
    status, out, err = run("report", "plans/main.toml")
    assert (status, err) == (0, "") and "Impacts" in out
    roles = {"treatment": "T", "cluster": "school", "block": "block"}
    expected = crt.evaluate(DATA, **roles, outcomes="y", cov_type="design_robust")
    written = pd.read_csv("plans/main-report.csv")
    assert written["std_err"][0] == pytest.approx(expected.impacts["std_err"][0])
    assert Path("plans/main-report.html").read_text("utf-8").endswith("</html>\n")


def test_the_starter_plans_comments_are_valid_and_its_gaps_are_errors(run):
    DATA.rename(columns={"T": 'the "arm"\nname'}).to_csv("odd.csv", index=False)
    run("init", "odd.csv")
    assert "Name the column of the assigned arm" in run("report", "plan.toml")[2]
    run("init", "trial.csv", "--force")
    lines = Path("plan.toml").read_text("utf-8").splitlines()
    shown = [x[2:] for x in lines if x.startswith("# ") and " = " in x and '"column"' not in x]
    settings = tomllib.loads("\n".join(shown))
    for name in ("control", "baseline", "cluster_averages", "arm_labels"):
        del settings[name]
    assert len(settings) > 8
    plain, explicit = crt.evaluate(plan="plan.toml"), crt.evaluate(plan="plan.toml", **settings)
    assert explicit.impacts.equals(plain.impacts)


@pytest.mark.parametrize(
    "args",
    [
        ["-o", "trial.html"],  # whose CSV would be the data
        ["--csv", "plan.toml"],
        ["--csv", "absent/out.csv"],
        ["-o", "out.html", "--csv", "out.html"],
        ["-o", "out.pdf"],
        ["--data", "plan.toml"],
    ],
)
def test_a_failed_report_leaves_every_file_as_it_was(run, args):
    run("init", "trial.csv")
    Path("plan-report.html").write_text("earlier")
    before = files()
    assert run("report", "plan.toml", *args)[0] == 1
    assert files() == before


def test_assign(run):
    schools = pd.DataFrame({"id": [f"0{k}" for k in range(8)], "score": [5, 1, 8, 2, 6, 9, 4, 7]})
    schools.assign(block="=north").to_csv("schools.csv", index=False)
    args = ["assign", "schools.csv", "--cluster", "id", "--match-on", "score"]
    _, out, err = run(*args)
    seed = err.partition("--seed ")[2].split()[0]
    table = pd.read_csv(io.StringIO(out), dtype={"id": str})
    expected = crt.assign(schools, cluster="id", match_on="score", seed=int(seed))
    assert list(table["id"]) == list(schools["id"]) and set(table["block"]) == {"'=north"}
    assert (
        table[["treatment", "assigned_block"]].to_numpy().tolist() == expected.to_numpy().tolist()
    )
    assert run(*args, "--seed", seed, "-o", "drawn.csv")[0] == 0
    assert Path("drawn.csv").read_text("utf-8-sig") == out
    assert "exists already" in run(*args, "-o", "drawn.csv")[2]
    err = run("assign", "schools.csv", "--arms", "usual,cash,books", "--shares", "2:1:1")[2]
    assert "2 to arm books, 2 to arm cash, 4 to arm usual" in err


def test_power(run):
    trial = {"cluster_size": 25, "icc": 0.1}
    out = run(*POWER, "--effect", "0.3", "--power", "0.8", "--blocks", "pairs")[1]
    assert out.split()[-1] == str(crt.power(effect=0.3, power=0.8, blocks="pairs", **trial))
    out = run(*POWER, "--clusters", "40", "--power", "0.8", "--blocks", "4")[1]
    assert float(out.split()[-1]) == pytest.approx(crt.mde(clusters=40, blocks=4, **trial), 1e-3)
    out = run(*POWER, "--effect", "0.2", "0.3", "--clusters", "20", "40")[1]
    assert out.split()[-3:] == ["0.3", "40", f"{crt.power(effect=0.3, clusters=40, **trial):.3f}"]


def test_a_report_replaces_only_an_earlier_report(run):
    Path("plan.toml").write_text(
        'version = 1\ndata = "trial.csv"\ntreatment = "T"\ncluster = "school"\noutcomes = "y"\n'
    )
    Path("other.csv").write_text("id,score\n1,2\n")
    before = files()
    status, _, error = run("report", "plan.toml", "-o", "other.html")
    assert (status, files()) == (1, before)
    assert "not an earlier report" in error
    assert [run("report", "plan.toml")[0] for _ in range(2)] == [0, 0]


@pytest.mark.parametrize(
    ("args", "advice"),
    [
        (["y ~ T", "--subset", "school < 12", "--cov-type", "CR0"], '--cov-type "design_robust"'),
        (["I(y - 9) ~ T", "--scale", "risk"], "Leave out --scale"),
        (["I(y > 0) ~ T", "--family", "binomial", "--estimator", "ht"], "--estimator is for least"),
    ],
)
def test_fit_advises_options_and_not_python(run, args, advice):
    said = run("fit", "trial.csv", *args, "--cluster", "school")[2]
    assert advice in said
    assert "()" not in said and "keyword" not in said


def test_fit_adds_instruments_moderators_and_a_range(run):
    data = DATA.eval("hours = 5 * T + x")
    data.to_csv("trial.csv", index=False)
    options = ["--iv", "hours", "--moderators", "x,sex", "--at", "x=-1,0.5", "--table", "e.csv"]
    status, out, _ = run("fit", "trial.csv", "y ~ T*x", "--cluster", "school", *options)
    res, table = crt.wls("y ~ T*x", data, cluster="school"), pd.read_csv("e.csv", index_col=0)
    expected = {
        "per unit of hours": res.iv("hours").effects.iloc[0],
        "first stage of hours": res.iv("hours").first_stage.iloc[0],
        "interaction with sex[girl]": res.moderators("sex").effects.iloc[0],
        "difference at x = 0.5": res.effect_at(x=0.5).iloc[0],
    }
    assert status == 0 and "Anderson-Rubin" in out and "joint test" in out
    for name, row in expected.items():
        assert table.loc[name, "std_err"] == pytest.approx(row.std_err)


@pytest.mark.parametrize("kind", ["text", "csv", "html", "latex"])
def test_fit_with_several_outcomes(run, kind):
    options = ["--adjust", "romano-wolf", "--joint-test", "--moderators", "sex", "--table", "e.csv"]
    formula = "y + x ~ T*block"
    for _ in range(2):  # the second run replaces its own table
        status, out, _ = run(
            "fit", "trial.csv", formula, "--cluster", "school", *options, "--format", kind
        )
    fits = crt.wls(formula, DATA, cluster="school")
    assert status == 0 and f"F = {crt.stack(fits).test().statistic:.2f}" in " ".join(out.split())
    table = pd.read_csv("e.csv").query("effect == 'difference'")
    adjusted = crt.adjust_pvalues(fits, "romano-wolf", seed=0).pvalue_adjusted
    assert table.outcome.tolist() == ["y", "x"]
    assert table.pvalue_adjusted.tolist() == pytest.approx(adjusted.tolist())


def test_report_writes_latex(run):
    Path("plan.toml").write_text('version = 1\ndata = "trial.csv"\ntreatment = "T"\noutcomes = "y"')
    assert run("report", "plan.toml", "--latex", "t.html")[0] == 1
    assert run("report", "plan.toml", "--latex", "t.tex")[0] == 0
    assert Path("t.tex").read_text("utf-8") == crt.evaluate(plan="plan.toml").to_latex(
        standalone=True
    )


def test_fit_adds_spillovers_quantiles_and_the_win_probability(run):
    data = crt.datasets.two_stage_trial(mean_size=8, seed=1).round(4)
    data.to_csv("stages.csv", index=False)
    asked = ["--offered", "offered", "--quantiles", "0.25,0.5", "--win-probability"]
    status, out, _ = run(
        "fit", "stages.csv", "y ~ share", "--cluster", "school", *asked, "--table", "t.csv"
    )
    res, table = crt.wls("y ~ share", data, cluster="school"), pd.read_csv("t.csv")
    parts = (
        res.ate,
        res.spillovers("offered"),
        res.quantile_effects([0.25, 0.5]),
        res.win_probability(),
    )
    assert status == 0
    assert "spillover, arm high" in out
    assert table["pvalue"].tolist() == pytest.approx([p for part in parts for p in part["pvalue"]])
    assert table.loc[4, ["effect", "arm"]].tolist() == ["spillover", "high"]


def test_fit_takes_the_time_until_an_event(run):
    data = crt.datasets.survival_trial(mean_size=8, seed=1).round(4)
    data.to_csv("times.csv", index=False)
    call = ["fit", "times.csv", "time ~ T*block", "--cluster", "school", "--event", "event"]
    asked = ["--times", "12", "--horizon", "18", "--failure", "--scale", "ratio"]
    status, out, _ = run(*call, *asked, "--table", "t.csv")
    res = crt.survival("time ~ T*block", data, event="event", cluster="school")
    table = pd.read_csv("t.csv", index_col="effect")["estimate"]
    assert status == 0
    assert "Horizon: 18" in out
    assert table["risk ratio at 12"] == pytest.approx(
        res.at(12, "ratio", failure=True).estimate[12]
    )
    assert table["restricted mean difference at 18"] == pytest.approx(
        res.restricted_mean(18).estimate[18]
    )
    assert "--times, --horizon or both" in run(*call)[2]
    assert "--iv cannot go with --event" in run(*call, *asked, "--iv", "x")[2]
    assert "Add --event" in run(*call[:-2], *asked)[2]
    assert "add --event" in run("fit", "times.csv", "Surv(time, event) ~ T")[2]
