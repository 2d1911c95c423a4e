"""Reading a million simulated rows of CSV: python -m tests.benchmarks.files."""

import tempfile
import warnings
from pathlib import Path

import pandas as pd

import clusterrct as crt
from tests.benchmarks._measure import seconds, show, trial


def main():
    warnings.simplefilter("ignore", crt.DesignWarning)
    with tempfile.TemporaryDirectory() as folder:
        plain, untidy = Path(folder) / "plain.csv", Path(folder) / "untidy.csv"
        text = trial().round(4).to_csv(index=False)
        plain.write_text(text)
        untidy.write_text(text + "\nSource: simulated\n")
        ours, theirs = seconds(lambda: crt.read_data(plain), lambda: pd.read_csv(plain), repeats=3)
        show("`read_data` on 1,000,000 rows, against `read_csv`", ours, theirs)
        slow = seconds(lambda: crt.read_data(untidy), repeats=1)
        show("The same with a note under the table, against without", *slow, ours)


if __name__ == "__main__":
    main()
