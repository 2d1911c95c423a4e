"""Write a table as LaTeX that pdfLaTeX compiles on a small TeX install."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable

from clusterrct.output._grid import HEADING_LETTERS, LABEL_LETTERS, Grid, printable, wrapped

PACKAGES = r"\usepackage{booktabs, graphicx}"
# A summary needs neither package: where they are not loaded, these stand in.
_STAND_INS = r"""\providecommand\toprule{\hline}\providecommand\midrule{\hline}
\providecommand\bottomrule{\hline}\providecommand\resizebox[3]{#3}"""
# LuaLaTeX and XeLaTeX define \Umathchar, and would lose letters in the encoding T1. Without
# lmodern the fonts may be bitmaps, whose text cmap keeps searchable.
_FONTS = r"""\ifdefined\Umathchar\else
\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{\IfFileExists{cmap.sty}{\usepackage{cmap}}{}}
\usepackage[T1]{fontenc}
\fi"""

_SPECIAL = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    "[": "{[}", "]": "{]}", "*": "{*}", "₹": "Rs.",
}  # fmt: skip
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_SYMBOLS = {
    "−": "-", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty",
    "√": r"\surd", "′": "'", "″": "''", "✓": r"\surd", "∆": r"\Delta", "∑": r"\Sigma",
    "ς": r"\varsigma", "∗": "*", "∼": r"\sim", "△": r"\triangle", "▲": r"\bullet",
}  # fmt: skip


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return "\\" + (name.lower() if letter.islower() else name.title())


_MATH = _SYMBOLS | {letter: _greek(letter) for letter in _GREEK}
_TEXT = (
    _SPECIAL
    | {symbol: rf"\ensuremath{{{command}}}" for symbol, command in _MATH.items()}
    | {digit: rf"\textsuperscript{{{i}}}" for i, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {digit: rf"\textsubscript{{{i}}}" for i, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧ", "oABEZHIKMNOPTX", strict=True))
)


def write(grid: Grid, label: str | None = None) -> str:
    """Centre a table over a footnote of its own width, and shrink it only if it is too wide.

    With a caption or a ``label`` it is a float, unless it is a summary.
    """
    floats = grid.style != "summary" and bool(grid.caption or label)
    lines = [r"\begin{table}[htbp]" if floats else r"\begin{center}", r"\centering"]
    if floats:
        lines += [r"\addtocounter{table}{-1}"] if grid.continued else []
        lines.append(rf"\caption{{{_text(grid.caption)}}}\smallskip")
    elif grid.style == "summary":
        lines += [_STAND_INS, rf"\textbf{{{_text(grid.caption)}}}\par\nopagebreak\smallskip"]
    if label and not grid.continued:
        lines.append(rf"\label{{{label}}}")
    lines += [r"\sbox0{%", *_tabular(grid), r"\end{tabular}}%"]
    lines.append(r"\begin{minipage}{\ifdim\wd0>\linewidth\linewidth\else\wd0\fi}")
    lines.append(r"\resizebox{\linewidth}{!}{\usebox0}\par\smallskip\footnotesize")
    lines += [rf"{_text(paragraph)}\par" for paragraph in grid.paragraphs]
    return "\n".join([*lines, r"\end{minipage}", r"\end{table}" if floats else r"\end{center}"])


def sentences(grid: Grid) -> str:
    """List the rows of a table of sentences, which may then break across pages."""
    items = [rf"\item {_text(' – '.join(filter(None, row)))}" for row in grid.rows]
    heading = rf"\subsection*{{{_text(grid.caption)}}}"
    return "\n".join([heading, r"\begin{itemize}\raggedright", *items, r"\end{itemize}"])


def whole(tables: str, standalone: bool) -> str:
    """Say which packages some tables need, or wrap them in a document that compiles as it is."""
    if not standalone:
        return f"% Needs {PACKAGES}\n{tables}\n"
    preamble = [r"\documentclass{article}", _FONTS, r"\usepackage[margin=1in]{geometry}", PACKAGES]
    body = [r"\pagestyle{empty}", r"\begin{document}", tables, r"\end{document}"]
    return "\n".join([*preamble, *body, ""])


def _tabular(grid: Grid) -> list[str]:
    letters, paper = grid.letters(), grid.style == "paper"
    columns, gap = len(letters), 12 if paper and sum(letters) < 60 else 5

    def row(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    def across(text: str, start: int = 0) -> str:
        """Wrap a sentence within about the width that its columns have anyway."""
        ems = 0.45 * sum(letters[start:]) + 0.2 * gap * (columns - start - 1)
        column = rf"{'' if start else '@{}'}p{{{ems:.0f}em}}@{{}}"
        return rf"\multicolumn{{{columns - start}}}{{{column}}}{{\raggedright {text}}}"

    def heading(text: str, count: int = 1) -> str:
        return _stacked(_text, wrapped(text, HEADING_LETTERS * count), "c", "b")

    lines = [
        rf"\setlength{{\tabcolsep}}{{{gap}pt}}\renewcommand{{\arraystretch}}{{1.15}}%",
        rf"\begin{{tabular}}{{@{{}}l{('c' if paper else 'r') * (columns - 1)}@{{}}}}",
        r"\toprule",
    ]
    lines += [row([_text(label), across(_text(text), 1)]) for label, text in grid.facts]
    for spans in grid.spans():
        cells, rules, last = [], "", 0
        for name, count in spans:
            cells.append(rf"\multicolumn{{{count}}}{{c}}{{{heading(name, count)}}}")
            rules += rf"\cmidrule(lr){{{last + 1}-{last + count}}}" if name else ""
            last += count
        lines.append(row(cells) + rules)
    if grid.header:
        lines.append(row(list(map(heading, grid.header))))
    lines += [row([across(_text(text))]) for text in grid.notes]
    for panel in grid.panels:
        lines.append(r"\midrule")
        if panel.heading or panel.subheading:
            name = rf"\textbf{{{_text(panel.heading)}}} {_text(panel.subheading)}"
            lines.append(row([across(name)]))
        for (label, *cells), role, marked, notes in panel.lines():
            label = _stacked(_text, wrapped(f"{label} †" if marked else label, LABEL_LETTERS), "l")
            indent = r"\quad " if role == "detail" else ""
            lines.append(row([indent + label, *(_stacked(_figures, x, "c") for x in cells)]))
            lines += [row([across(_text(f"† {text}"))]) for text in notes]
    return [*lines, r"\bottomrule"]


def _stacked(escape: Callable[[str], str], cell: str, align: str, baseline: str = "t") -> str:
    """Set a cell's lines one over another."""
    lines = r"\\".join(map(escape, cell.split("\n")))
    if "\n" not in cell:
        return lines
    return rf"\begin{{tabular}}[{baseline}]{{@{{}}{align}@{{}}}}{lines}\end{{tabular}}"


def _text(words: str) -> str:
    """Escape text, so that nothing in it is a command or a ligature."""
    letters = printable(unicodedata.normalize("NFC", words))
    escaped = "".join(_TEXT.get(letter, letter) for letter in letters)
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)


def _figures(cell: str) -> str:
    """Set a cell with true minus signs, and stars that leave the digits in line."""
    cell = re.sub(r"(?<![\w.])-(?=\d)", "$-$", _text(cell))
    return re.sub(r"(\{\*\})+", lambda stars: rf"\rlap{{$^{{{stars[0]}}}$}}", cell)
