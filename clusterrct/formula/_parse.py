"""Parse a formula with patsy and evaluate its factors.

patsy's own matrix builder is not used: it would give every block a column, and it is slow on
text and rejects pandas' nullable dtypes.
"""

from __future__ import annotations

import ast
import builtins
import inspect
import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from clusterrct.data._columns import Column, clean
from clusterrct.data._frames import get_column, has_column, resolve
from clusterrct.errors import DesignError, _unknown
from clusterrct.formula._spellings import refuse_other_spellings

_HANDLES_MISSING = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\(")


@dataclass(frozen=True)
class Value:
    """An evaluated factor: its columns, and what ``C()`` said about it."""

    columns: list[Column]
    marked: bool = False
    contrast: Any = None
    order: list[Any] | None = None

    @property
    def categorical(self) -> bool:
        first = self.columns[0]
        return self.marked or first.labels is not None or first.values.dtype == bool


@dataclass(frozen=True)
class _Marked:
    """What ``C()`` returns in place of patsy's box."""

    data: Any
    contrast: Any = None
    levels: Any = None


_PROVIDED = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_PROVIDED |= {"C": _Marked, "np": np, "pd": pd}


@dataclass
class Factor:
    """One expression of a formula, such as ``np.log(x)``."""

    name: str
    code: str  # with _v0, _v1, ... for the variables, so that any column name works
    variables: list[str]
    namespace: dict[str, Any]
    memory: dict[str, dict[str, Any]] = field(default_factory=dict)  # of bs(), center(), ...

    @property
    def plain(self) -> bool:
        """Whether this is one variable, with or without ``C()``."""
        return len(self.variables) == 1 and bool(re.match(r"_v0$|C\(_v0[,)]", self.code))

    @property
    def handles_missing(self) -> bool:
        return bool(_HANDLES_MISSING.search(self.code))

    def evaluate(
        self, columns: Mapping[str, Column], *, learn: bool, index: pd.Index | None = None
    ) -> Value:
        """Evaluate on these columns; ``learn`` lets stateful transforms learn from them.

        With the rows' ``index``, a Series of the caller's is aligned with them.
        """
        used = [columns[name] for name in self.variables]
        if self.code == "_v0":
            return Value(used)
        data: dict[str, Any] = {
            f"_v{i}": c if self.plain else c.series() for i, c in enumerate(used)
        }
        if index is not None and not self.plain:
            data = {name: series.set_axis(index) for name, series in data.items()}
        try:
            with np.errstate(all="ignore"):  # the caller counts what turns out missing
                result = self._run(data, learn)
        except patsy.PatsyError as error:
            raise DesignError(
                f"Cannot evaluate {self.name!r} in the formula: {error.__cause__ or error.message}"
            ) from error
        n_rows = len(next(iter(columns.values())).values)
        if not isinstance(result, _Marked):
            return Value(self._split(result, n_rows, index))
        order = None if result.levels is None else list(result.levels)
        return Value(self._split(result.data, n_rows, index), True, result.contrast, order)

    def _run(self, data: dict[str, Any], learn: bool) -> Any:
        factor = patsy.EvalFactor(self.code)
        state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([self.namespace, _PROVIDED])
        passes = factor.memorize_passes_needed(state, environment)
        if learn:
            for step in range(passes):
                factor.memorize_chunk(state, step, data)
                factor.memorize_finish(state, step)
            self.memory = {name: vars(obj) for name, obj in state["transforms"].items()}
        else:
            for name, obj in state["transforms"].items():
                vars(obj).update(self.memory[name])
        return factor.eval(state, data)

    def _split(self, result: Any, n_rows: int, index: pd.Index | None) -> list[Column]:
        if isinstance(result, Column):
            return [result]
        if isinstance(result, (pd.Series, pd.DataFrame)) and index is not None:
            result = self._aligned(result, index).copy()  # it may be the caller's own
        if not isinstance(result, (pd.Series, pd.Categorical)):
            result = np.array(result)
        if result.ndim not in (1, 2) or len(result) != n_rows:
            raise DesignError(f"{self.name!r} in the formula must give one value for each row.")
        if result.ndim == 1:
            return [clean(result, self.name)]
        return [clean(np.ascontiguousarray(column), self.name) for column in result.T]

    def _aligned(
        self, result: pd.Series | pd.DataFrame, index: pd.Index
    ) -> pd.Series | pd.DataFrame:
        # A function that builds a new Series from plain values numbers its rows afresh.
        fresh = result.index.equals(pd.RangeIndex(len(index))) and not self._holds_labels
        if fresh or result.index.equals(index):
            return result
        if not (result.index.is_unique and index.is_unique and index.isin(result.index).all()):
            raise DesignError(
                f"{self.name!r} in the formula gives a Series whose index is not that of the data. "
                "Put it in the data as a column."
            )
        return result.loc[index]

    @property
    def _holds_labels(self) -> bool:
        """Whether the expression uses an object of the caller's that may hold a Series."""
        return not all(
            callable(value) or inspect.ismodule(value) or np.isscalar(value)
            for value in self.namespace.values()
        )


@dataclass(frozen=True)
class Formula:
    """A parsed formula. A term is a tuple of factor names; the intercept is ``()``."""

    outcome: str
    terms: list[tuple[str, ...]]
    factors: dict[str, Factor]  # the outcome, then the rest in the order written
    series: dict[str, pd.Series]

    @property
    def right(self) -> list[Factor]:
        used = {name for term in self.terms for name in term}
        return [factor for name, factor in self.factors.items() if name in used]


def evaluate_outcome(
    factor: Factor, columns: Mapping[str, Column], *, learn: bool, index: pd.Index | None
) -> Value:
    """Evaluate with numbers stored as text read as numbers, also inside ``np.log()``."""
    if factor.code == "_v0" and (column := columns[factor.variables[0]]).is_graded:
        return Value([column.ranks()])
    text = [name for name in factor.variables if columns[name].labels is not None]
    numbers = {v: columns[v].as_numbers("outcome") for v in text if not columns[v].stray_text()}
    try:
        return factor.evaluate({**columns, **numbers}, learn=learn, index=index)
    except DesignError:
        for name in text:
            columns[name].as_numbers("outcome")  # stray text is the likely cause
        raise


def required_variables(factors: Iterable[Factor]) -> set[str]:
    """Name the variables whose missing values cost a row."""
    return {name for factor in factors if not factor.handles_missing for name in factor.variables}


def caller_namespace() -> Mapping[str, Any]:
    """Return the variables of the nearest caller outside this package."""
    frame = inspect.currentframe()
    while frame is not None and _is_ours(frame.f_globals.get("__package__")):
        frame = frame.f_back
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def _is_ours(package: str | None) -> bool:
    return (package or "").partition(".")[0] == "clusterrct"


def parse(text: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Formula:
    """Parse a formula, and find each name in the data, the caller's variables or patsy."""
    if not isinstance(text, str):
        raise DesignError("The first argument must be a formula such as 'y ~ T'; the data follow.")
    refuse_other_spellings(text, frame.columns, namespace)
    outcome, terms, written = _describe(text)
    series: dict[str, pd.Series] = {}
    factors = {}
    for name in [outcome, *written]:
        try:
            tree = ast.parse(name.strip(), mode="eval")
        except SyntaxError:
            raise DesignError(
                f"Cannot read {name!r} in the formula. Write a name with spaces or symbols as "
                f'Q("{name}").'
            ) from None
        if isinstance(tree.body, ast.BinOp) and isinstance(tree.body.op, ast.BitOr):
            fixed = f"For fixed effects write '+ C({ast.unparse(tree.body.right)})'. "
            raise DesignError(
                f"Formulas have no random effects or absorbed terms, as in {name!r}. "
                f"{'' if ast.unparse(tree.body.left) == '1' else fixed}Name the clusters with "
                f"cluster= and the blocks with block=. For a logical or, write I({name})."
            )
        resolver = _Resolver(tree, frame, namespace, series)
        code = ast.unparse(resolver.visit(tree))
        if not resolver.variables and re.fullmatch(r"\w+|C\(\w+\)", name):
            raise _unknown("column", re.findall(r"\w+", name)[-1], frame.columns)
        factors[name] = Factor(name, code, resolver.variables, resolver.used)
    return Formula(outcome, list(terms), factors, series)


def by_outcome(text: object) -> dict[str, str]:
    """Write a formula for each of several outcomes; none if there is one, or no formula at all."""
    if not isinstance(text, str) or "+" not in text.partition("~")[0]:
        return {}
    try:
        left = patsy.ModelDesc.from_formula(text).lhs_termlist
    except patsy.PatsyError:
        return {}
    if len(left) < 2 or any(len(term.factors) != 1 for term in left):
        return {}
    right = text[max(term.factors[0].origin.end for term in left) :].partition("~")[2].strip()
    return {term.name(): f"{term.name()} ~ {right}" for term in left}


@lru_cache(maxsize=256)
def _describe(text: str) -> tuple[str, tuple[tuple[str, ...], ...], tuple[str, ...]]:
    try:
        description = patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise DesignError(f"Cannot parse the formula: {error}") from None
    left = description.lhs_termlist
    if len(left) != 1 or len(left[0].factors) != 1:
        several = " Only wls() takes several, as in 'y1 + y2 ~ T'." if len(left) > 1 else ""
        raise DesignError(
            f"The formula needs exactly one outcome left of '~', as in 'y ~ T'.{several}"
        )
    terms = description.rhs_termlist
    factors = sorted((f for term in terms for f in term.factors), key=lambda f: f.origin.start)
    return (
        left[0].factors[0].name(),
        tuple(tuple(factor.name() for factor in term.factors) for term in terms),
        tuple(dict.fromkeys(factor.name() for factor in factors)),
    )


class _Resolver(ast.NodeTransformer):
    """Rename an expression's variables, so that a column named C cannot hide ``C()``."""

    def __init__(
        self,
        tree: ast.AST,
        frame: pd.DataFrame,
        namespace: Mapping[str, Any],
        series: dict[str, pd.Series],
    ) -> None:
        self.frame, self.namespace, self.series = frame, namespace, series
        self.variables: list[str] = []
        self.used: dict[str, Any] = {}
        nodes = list(ast.walk(tree))
        self.local = {n.arg for n in nodes if isinstance(n, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            quoted: Any = node.args[0].value
            return self._variable(quoted, get_column(self.frame, quoted))
        if name not in ("C", "I") and callable(self.namespace.get(name)):
            self.used[name] = self.namespace[name]
        elif not self._known(name):
            raise _unknown("function in the formula", name, _PROVIDED)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if has_column(self.frame, dotted := ast.unparse(node)):
            raise DesignError(f'Write a column name that has a dot as Q("{dotted}").')
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self.local:
            return node
        if has_column(self.frame, name):
            return self._variable(name, get_column(self.frame, name))
        if name in self.namespace:
            value = self.namespace[name]
            if isinstance(value, (pd.Series, np.ndarray, list)) and (
                np.shape(value) == (len(self.frame),)
            ):
                return self._variable(name, resolve(self.frame, value, name))
            self.used[name] = value
        elif not self._known(name):
            raise _unknown("column", name, self.frame.columns)
        return node

    def _known(self, name: str) -> bool:
        return name in _PROVIDED or name in self.local or hasattr(builtins, name)

    def _variable(self, name: str, series: pd.Series) -> ast.Name:
        self.series[name] = series
        if name not in self.variables:
            self.variables.append(name)
        return ast.Name(f"_v{self.variables.index(name)}", ast.Load())
