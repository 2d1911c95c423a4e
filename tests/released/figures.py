"""Turn results into plain data, and compare them with what a release gave.

A later release may add rows, columns, keys and lines. What was recorded must still be there.
"""

import json
import math
import re

import numpy as np
import pandas as pd

RTOL, ATOL = 1e-9, 1e-12
# Older SciPy gives t quantiles to about eight digits, so what rests on one gets more room.
ON_A_QUANTILE = re.compile(r"_(low|high)\]$|^cace/.*\[set\]|^power/")
QUANTILE_ATOL = 2e-8


def plain(value):
    """Return JSON-able data. A table keeps its labels, and a missing value is None."""
    if isinstance(value, pd.Series):
        return plain(value.to_frame("value"))
    if isinstance(value, pd.DataFrame):
        rows = dict(zip(map(_label, value.index), plain(value.to_numpy(object)), strict=True))
        assert len(rows) == len(value), "the rows' labels repeat"
        return {"columns": [_label(column) for column in value.columns], "rows": rows}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if pd.isna(value):
        return None
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else str(value)
    return value


def _label(label):
    parts = label if isinstance(label, tuple) else (label,)
    return "|".join("" if pd.isna(part) else str(part) for part in parts)


def lines(text):
    """Lines that must appear in order, whatever their padding. Rules are left out."""
    return {"lines": [" ".join(line.split()) for line in text if line.strip("=- ")]}


def compare(now, then, where=""):
    if isinstance(then, dict) and set(then) == {"columns", "rows"}:
        for label, row in then["rows"].items():
            assert label in now["rows"], f"{where}: the row {label!r} is gone"
            compare(
                dict(zip(now["columns"], now["rows"][label], strict=True)),
                dict(zip(then["columns"], row, strict=True)),
                f"{where}[{label}]",
            )
    elif isinstance(then, dict) and set(then) == {"lines"}:
        rest = iter(now["lines"])
        for line in then["lines"]:
            assert line in rest, f"{where}: {line!r} is gone or out of order in {now['lines']}"
    elif isinstance(then, dict):
        for key, item in then.items():
            assert key in now, f"{where}: {key!r} is gone"
            compare(now[key], item, f"{where}[{key}]")
    elif isinstance(then, list):
        assert len(now) == len(then), f"{where}: {len(now)} items, was {len(then)}"
        for i, item in enumerate(then):
            compare(now[i], item, f"{where}[{i}]")
    elif isinstance(then, int | float) and isinstance(now, int | float):
        atol = QUANTILE_ATOL * max(1, abs(then)) if ON_A_QUANTILE.search(where) else ATOL
        assert math.isclose(now, then, rel_tol=RTOL, abs_tol=atol), f"{where}: {now}, was {then}"
    else:
        assert now == then, f"{where}: {now!r}, was {then!r}"


def read(path):
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def write(path, entries):
    """One entry a line, so that a diff names what changed."""
    body = ",\n".join(
        f"{json.dumps(name)}:{json.dumps(entries[name], separators=(',', ':'), allow_nan=False)}"
        for name in sorted(entries)
    )
    path.write_text(f"{{\n{body}\n}}\n", encoding="utf-8")
