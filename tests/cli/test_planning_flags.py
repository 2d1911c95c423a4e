"""The flags for margins, cluster sizes, counts and shares by block."""

import io

import pandas as pd
import pytest

import clusterrct as crt
from clusterrct.cli import main
from tests.planning.test_shares import ROSTER


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROSTER.to_csv("roster.csv", index=False)
    return lambda words: (main(words.split()), *capsys.readouterr())


def test_power_for_a_margin_and_a_size(run):
    power = crt.power(effect=0, margin=-0.3, clusters=40, icc=0.05, cluster_size=20)
    size = crt.power(effect=0, margin=-0.3, clusters=40, icc=0.05, power=0.8)
    words = "power --effect 0 --margin -0.3 --clusters 40 --icc 0.05"
    assert run(f"{words} --cluster-size 20")[1] == f"Power to show non-inferiority: {power:.3f}\n"
    assert run(f"{words} --power 0.8")[1] == f"Members needed in a cluster: {size}\n"
    assert "No cluster size is enough" in run(f"{words} --power 0.999")[2]


@pytest.mark.parametrize(
    "flags", ["--block-counts n", "--block-counts rest,n --arms 0,1", "--block-shares p"]
)
def test_assign_by_block(run, flags):
    _, out, err = run(f"assign roster.csv --cluster id --block region {flags}")
    assert pd.read_csv(io.StringIO(out)).groupby("region")["treatment"].sum().tolist() == [9, 2]
    assert "from 25% to 75%" in err


def test_the_advice_on_a_count_works(run):
    assert "give --counts 12 in its place" in run("assign roster.csv --shares 12")[2]
    assert "8 to arm 0, 12 to arm 1" in run("assign roster.csv --counts 12")[2]


@pytest.mark.parametrize("suffix", ["dta", "parquet"])
def test_the_advice_on_the_order_of_levels_works(run, suffix):
    roster = ROSTER.iloc[:12].assign(kind=pd.Categorical(list("bac" * 4), list("cba")))
    roster.to_csv("roster.csv", index=False)
    if suffix == "dta":
        roster.to_stata("roster.dta", write_index=False)
    else:
        pytest.importorskip("pyarrow")
        roster.to_parquet("roster.parquet")
    flags = "--cluster id --balance-on x,kind --keep 0.3 --seed 3"
    assert "a CSV copy" in run(f"assign roster.{suffix} {flags}")[2]
    advised = run(f"assign roster.csv {flags}")
    assert advised[0] == 0 and "order" not in advised[2]
