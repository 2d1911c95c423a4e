"""Reading simulated CSV files and workbooks: python -m tests.benchmarks.files."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import openpyxl
import pandas as pd

import clusterrct as crt
from tests.benchmarks._measure import seconds, show, trial


def text_files(folder):
    plain, untidy = folder / "plain.csv", folder / "untidy.csv"
    text = trial().round(4).to_csv(index=False)
    plain.write_text(text)
    untidy.write_text(text + "\nSource: simulated\n")
    reads = [partial(crt.read_data, path) for path in (plain, untidy)]
    ours, noted, theirs = seconds(*reads, partial(pd.read_csv, plain), repeats=3)
    show("`read_data` on 1,000,000 rows, against `read_csv`", ours, theirs)
    show("The same with a note under the table, against without", noted, ours)


def workbooks(folder):
    large, stray = folder / "large.xlsx", folder / "stray.xlsx"
    trial(20_000).round(4).to_excel(large, index=False)
    trial(200, 20, 2).round(4).to_excel(stray, index=False)
    book = openpyxl.load_workbook(stray)
    book.active["J60000"].number_format = "0.00"
    book.save(stray)
    for what, path in (
        ("A sheet of 20,000 rows, against `read_excel` with openpyxl", large),
        ("The same for 200 rows and a formatted empty cell at J60000", stray),
    ):
        theirs = partial(pd.read_excel, path, engine="openpyxl")
        show(what, *seconds(partial(crt.read_data, path), theirs, repeats=3))


def main():
    warnings.simplefilter("ignore", crt.DesignWarning)
    with tempfile.TemporaryDirectory() as folder:
        text_files(Path(folder))
        workbooks(Path(folder))


if __name__ == "__main__":
    main()
