"""Compile LaTeX, and read the PDF back."""

import shutil
import subprocess
import unicodedata

import pytest


def compiled(latex, folder, packages=()):
    """Return the PDF's text without its spaces. ``packages`` are those that the docs ask for."""
    for program in ("pdflatex", "kpsewhich", "pdftotext"):
        if not shutil.which(program):
            pytest.skip(f"no {program}")
    for package in packages:
        if subprocess.run(["kpsewhich", f"{package}.sty"], capture_output=True).returncode:
            pytest.skip(f"LaTeX has no package {package}")
    (folder / "t.tex").write_text(latex, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, encoding="latin-1")
    assert run.returncode == 0, run.stdout[-1000:]
    assert "Overfull" not in run.stdout
    command = ["pdftotext", "-raw", "-enc", "UTF-8", "t.pdf", "-"]
    text = subprocess.check_output(command, cwd=folder, encoding="utf-8")
    return "".join(unicodedata.normalize("NFKC", text).split())
