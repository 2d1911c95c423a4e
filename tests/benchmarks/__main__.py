"""Run every benchmark: python -m tests.benchmarks. Each module also runs alone."""

import subprocess
import sys

print("| What | Ours | Theirs | Ratio |\n|---|---|---|---|", flush=True)
for name in (
    "fit",
    "factors",
    "periods",
    "outcomes",
    "beyond",
    "models",
    "resampling",
    "health",
    "missing",
    "report",
    "files",
    "constrained",
    "matching",
):
    subprocess.run([sys.executable, "-m", f"tests.benchmarks.{name}"], check=True)
