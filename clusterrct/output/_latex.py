"""Users' text and our figures as LaTeX that pdfLaTeX compiles."""

from __future__ import annotations

import re
import unicodedata

from clusterrct.output._summary import _LATEX

PACKAGES = r"\usepackage{booktabs, graphicx}"
# LuaLaTeX and XeLaTeX define \Umathchar, and would lose letters in the encoding T1. Without
# lmodern the fonts may be bitmaps, whose text cmap keeps searchable.
_FONTS = r"""\ifdefined\Umathchar\else
\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{\IfFileExists{cmap.sty}{\usepackage{cmap}}{}}
\usepackage[T1]{fontenc}
\fi"""

_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_SYMBOLS = {
    "−": "-", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty",
    "√": r"\surd", "′": "'", "″": "''", "✓": r"\surd", "∆": r"\Delta", "∑": r"\Sigma",
    "ς": r"\varsigma", "∗": "*", "∼": r"\sim",
}  # fmt: skip


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return "\\" + (name.lower() if letter.islower() else name.title())


_MATH = _SYMBOLS | {letter: _greek(letter) for letter in _GREEK}
_TEXT = (
    _LATEX
    | {symbol: rf"\ensuremath{{{command}}}" for symbol, command in _MATH.items()}
    | {digit: rf"\textsuperscript{{{i}}}" for i, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {digit: rf"\textsubscript{{{i}}}" for i, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧ", "oABEZHIKMNOPTX", strict=True))
    | {"`": r"\textasciigrave{}", "₹": "Rs."}
)


def text(words: str) -> str:
    """Escape text, so that nothing in it is a command or a ligature."""
    escaped = "".join(_TEXT.get(character, character) for character in words)
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)


def figures(cell: str) -> str:
    """Set a cell with true minus signs, and stars that leave the digits in line."""
    cell = re.sub(r"(?<![\w.])-\d[\d.]*(e[-+]\d+)?", r"$\g<0>$", text(cell))
    return re.sub(r"(\{\*\})+", lambda stars: rf"\rlap{{$^{{{stars[0]}}}$}}", cell)


def framed(made: str, note: str, title: str, label: str | None) -> str:
    """Centre maketables' tabular over a note of its own width; shrink it only if too wide."""
    tabular = made[made.index(r"\begingroup") : made.rindex(r"\endgroup")].replace("\u00a0", "~")
    tabular = tabular.replace("\n", "%\n")  # a line's end would be a space in the box
    # The package makecell is not in a small TeX install.
    stacked = r"\newcommand\stacked[2][c]{\begin{tabular}[t]{@{}#1@{}}#2\end{tabular}}"
    tabular = re.sub(r"\\makecell(\[t?(l)t?\])?", lambda m: rf"\stacked[{m[2] or 'c'}]", tabular)
    tabular = tabular.replace(r"\renewcommand\cellalign{t}", stacked)
    width = r"\ifdim\wd0>\linewidth\linewidth\else\wd0\fi"
    environment = "table" if title or label else "center"
    lines = [rf"\begin{{{environment}}}" + "[htbp]" * (environment == "table"), r"\centering"]
    lines += [rf"\caption{{{text(title)}}}\smallskip"] * (environment == "table")
    lines += [rf"\label{{{label}}}"] * bool(label)
    lines += [
        r"\sbox0{%",
        tabular + r"\endgroup}%",
        rf"\begin{{minipage}}{{{width}}}",
    ]
    lines += [r"\resizebox{\linewidth}{!}{\usebox0}\par\smallskip", r"\footnotesize " + text(note)]
    return "\n".join([*lines, r"\end{minipage}", rf"\end{{{environment}}}"])


def document(table: str) -> str:
    """Wrap a table in a document that compiles as it stands."""
    preamble = [r"\documentclass{article}", _FONTS, r"\usepackage[margin=1in]{geometry}", PACKAGES]
    body = [r"\pagestyle{empty}", r"\begin{document}", table, r"\end{document}"]
    return "\n".join([*preamble, *body])
