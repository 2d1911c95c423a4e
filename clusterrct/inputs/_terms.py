"""Sort a formula's terms into cell means and slopes, with patsy's order and names."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

from clusterrct import _limits
from clusterrct._typing import Array
from clusterrct.errors import DesignError, _first_few
from clusterrct.inputs._formula import Value
from clusterrct.inputs._labels import Levels, levels_of, lookalikes
from clusterrct.inputs._roles import in_order, is_reference_coded, reference_position

POOLED, ADDITIVE, SATURATED = "T", "T + block", "T*block"

# How one covariate column is made: for each factor in the product, its name and either the
# position of a numeric column or the value that each level takes.
Recipe = list[tuple[str, Any]]


@dataclass(frozen=True)
class Model:
    """What an estimator needs to know of a formula.

    Slope ``c`` multiplies ``by_arm[c, arm] * covariates[base[c]]``, so a new assignment changes
    no row-level column.
    """

    form: str
    covariates: list[str]
    slopes: list[str]
    base: Array
    by_arm: Array

    @classmethod
    def additive(cls, form: str, covariates: list[str], n_arms: int) -> Model:
        """Describe a model in which each covariate has one slope for all arms."""
        size = len(covariates)
        return cls(form, covariates, covariates, np.arange(size), np.ones((size, n_arms)))

    @property
    def crossed(self) -> bool:
        """Whether some slope differs between arms."""
        return bool((self.by_arm != self.by_arm[:, :1]).any())


@dataclass(frozen=True)
class Piece:
    """A run of coefficients: slopes ``start:stop``, or a coding of the arms and blocks.

    ``arm`` and ``block`` are "none", "reduced" (against a reference level) or "full".
    """

    term: str
    start: int = 0
    stop: int = 0
    arm: str = "none"
    block: str = "none"
    block_first: bool = False

    @property
    def is_slopes(self) -> bool:
        return self.stop > self.start


@dataclass(frozen=True)
class Layout:
    """What is needed to name the coefficients and to rebuild their columns."""

    pieces: list[Piece]
    treatment: str
    plain_treatment: bool
    arm_order: list[int]
    block_factors: list[str]
    block_reference: int = 0
    # A contrast other than Treatment, as (matrix, suffixes) under "reduced" and "full".
    block_contrast: dict[str, tuple[Array, list[str]]] | None = None
    recipes: list[Recipe] = field(default_factory=list)
    levels: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def block(self) -> str:
        return ":".join(self.block_factors)

    def arm_columns(self, coding: str, labels: list[Any]) -> list[tuple[str, int]]:
        """Give the name and the arm of each column of the treatment."""
        if self.plain_treatment:
            return [(self.treatment, 1)]
        if coding == "full":
            return [(f"{self.treatment}[{labels[a]}]", a) for a in self.arm_order]
        return [(f"{self.treatment}[T.{labels[a]}]", a) for a in self.arm_order if a]


def build_model(
    terms: list[tuple[str, ...]],
    values: Mapping[str, Value],
    layout: Layout,
    arms: list[Any],
    blocks: Levels | None,
    notes: list[str],
) -> tuple[Model, Layout, list[Array]]:
    """Complete a layout that holds only the roles; return the covariate columns too."""
    treatment, block = layout.treatment, layout.block
    terms = _merge_block(terms, layout.block_factors)
    parts = {name for term in terms for name in term} - {treatment, block}
    groups = {
        name: _factor_levels(values[name], notes)
        for name in sorted(parts)
        if values[name].categorical or name in layout.block_factors
    }
    contrasts = {name: values[name].contrast for name in groups}
    numeric = (parts - set(groups)) | ({treatment} if layout.plain_treatment else set())
    changes: dict[str, Any] = {}
    if block and blocks is not None:
        groups[block] = blocks
        contrasts[block] = values[block].contrast if block in values else None
        changes = _block_coding(blocks.labels, contrasts[block], block)

    slopes = _Slopes(layout, arms, values, groups, contrasts)
    pieces, covered = [], set()
    for term, coding in _subterms(terms, numeric):
        name = ":".join(term) or "Intercept"
        if set(term) - {treatment, block}:
            start = len(slopes.names)
            slopes.add(coding)
            if len(slopes.names) > start:
                pieces.append(Piece(name, start, len(slopes.names)))
            continue
        arm = coding.get(treatment, "none").replace("numeric", "reduced")
        piece = Piece(name, 0, 0, arm, coding.get(block, "none"), term[:1] == (block,))
        pieces.append(piece)
        covered |= set(itertools.product(_SPANS[piece.arm], _SPANS[piece.block]))

    model = Model(
        _form(covered, treatment, block),
        list(slopes.recipes),
        slopes.names,
        np.array(slopes.base, dtype=np.intp),
        np.array(slopes.by_arm, dtype=float).reshape(-1, len(arms)),
    )
    recipes = list(slopes.recipes.values())
    used = {name for recipe in recipes for name, _ in recipe}
    changes |= {"pieces": pieces, "recipes": recipes}
    changes["levels"] = {name: groups[name].labels for name in groups if name in used}
    codes = {name: levels.codes for name, levels in groups.items()}
    return model, Layout(**vars(layout) | changes), covariate_columns(recipes, values, codes)


def covariate_columns(
    recipes: list[Recipe], values: Mapping[str, Value], codes: Mapping[str, Array]
) -> list[Array]:
    """Multiply out the covariate columns from evaluated factors and level codes."""
    columns = []
    for recipe in recipes:
        first, *rest = (
            how[codes[name]] if name in codes else values[name].columns[how].floats("covariate")
            for name, how in recipe
        )
        columns.append(math.prod(rest, start=first))
    return columns


# Which of (the constant, the differences between levels) a coding spans.
_SPANS = {"none": [False], "reduced": [True], "full": [False, True]}


def _form(covered: set[tuple[bool, bool]], treatment: str, block: str) -> str:
    pooled = {(False, False), (True, False)}
    if covered == pooled:
        return POOLED
    if covered == pooled | {(False, True)}:
        return ADDITIVE
    if len(covered) == 4:
        return SATURATED
    block = block or "block"
    raise DesignError(
        "The formula must give each arm, and each block if it has blocks, its own mean. Keep the "
        f"intercept and the main effects: write 'y ~ {treatment}', 'y ~ {treatment} + {block}', "
        f"'y ~ {treatment}*{block}' or 'y ~ 0 + {block} + {treatment}:{block}', and add "
        f"covariates as '+ x' or '+ {treatment}*x'."
    )


def _merge_block(terms: list[tuple[str, ...]], factors: list[str]) -> list[tuple[str, ...]]:
    """Write a block of several columns as one factor, and drop the terms that it absorbs."""
    if len(factors) < 2:
        return terms
    whole = set(factors)
    beside_whole = [set(term) - whole for term in terms if whole <= set(term)]
    merged: list[tuple[str, ...]] = []
    for term in terms:
        if whole & set(term) and set(term) - whole in beside_whole:
            term = tuple(dict.fromkeys(":".join(factors) if n in whole else n for n in term))
        if set(term) not in [set(other) for other in merged]:
            merged.append(term)
    return merged


def _subterms(
    terms: list[tuple[str, ...]], numeric: set[str]
) -> list[tuple[tuple[str, ...], dict[str, str]]]:
    """Order the terms and choose their codings as patsy does."""
    buckets: dict[frozenset[str], list[tuple[str, ...]]] = {frozenset(): []}
    for term in terms:
        buckets.setdefault(frozenset(term) & numeric, []).append(term)
    subterms = []
    for bucket in buckets.values():
        used: set[Any] = set()
        for term in sorted(bucket, key=len):
            for full in pick_contrasts_for_term(patsy.Term(term), numeric, used):
                coding = {
                    name: "numeric" if name in numeric else "full" if full[name] else "reduced"
                    for name in term
                    if name in numeric or name in full
                }
                subterms.append((term, coding))
    return subterms


def _factor_levels(value: Value, notes: list[str]) -> Levels:
    column = value.columns[0]
    if len(value.columns) > 1:
        raise DesignError(f"The categorical term {column.name!r} must be a single column.")
    levels = in_order(levels_of(column), value.order, column.name)
    is_text = column.labels is not None and not (value.marked or column.declared)
    if len(levels) == 1:
        notes.append(f"Dropped {column.name!r} from the regression: it has one level only.")
    elif is_text and 2 * len(column.stray_text()) < len(levels):
        notes.append(
            f"The covariate {column.name!r} holds numbers stored as text, and is used as a "
            f"factor with {len(levels):,} levels. For a slope, convert it with pd.to_numeric."
        )
    if column.labels is not None and (alike := lookalikes(levels.labels)):
        notes.append(
            f"The levels {_first_few(alike)} of {column.name!r} differ only in case or outer "
            "spaces, and are used as separate levels."
        )
    return levels


def _block_coding(labels: list[Any], contrast: Any, name: str) -> dict[str, Any]:
    if is_reference_coded(contrast):
        return {"block_reference": reference_position(labels, contrast, name) or 0}
    _limits.require(
        len(labels),
        _limits.COVARIATE_COLUMNS,
        f"{name!r} asks for a contrast matrix for {{}} blocks",
        "Use the default coding; the treatment effect is the same.",
    )
    codings = {key: _contrast(labels, contrast, key, name) for key in ("reduced", "full")}
    if codings["reduced"][0].shape[1] != len(labels) - 1:
        raise DesignError(f"The contrast in {name!r} must give every block its own mean.")
    return {"block_contrast": codings}


def _contrast(labels: list[Any], contrast: Any, coding: str, name: str) -> tuple[Array, list[str]]:
    try:
        coded = code_contrast_matrix(coding == "full", labels, contrast, default=patsy.Treatment)
    except patsy.PatsyError as error:
        raise DesignError(f"Cannot code {name!r} in the formula: {error.message}.") from None
    return coded.matrix, coded.column_suffixes


class _Slopes:
    """Collects the slope columns, term by term."""

    def __init__(
        self,
        layout: Layout,
        arms: list[Any],
        values: Mapping[str, Value],
        groups: Mapping[str, Levels],
        contrasts: Mapping[str, Any],
    ) -> None:
        self.layout, self.arms, self.values = layout, arms, values
        self.groups, self.contrasts = groups, contrasts
        self.names: list[str] = []
        self.base: list[int] = []
        self.by_arm: list[Array] = []
        self.recipes: dict[str, Recipe] = {}
        self._position: dict[str, int] = {}

    def add(self, coding: dict[str, str]) -> None:
        self._check_size(coding)
        treatment, n_arms = self.layout.treatment, len(self.arms)
        options = [self._columns(name, how) for name, how in coding.items()]
        for backwards in itertools.product(*reversed(options)):  # patsy varies the first fastest
            chosen = dict(zip(coding, reversed(backwards), strict=True))
            self.names.append(":".join(label for label, _ in chosen.values()))
            arm = chosen.pop(treatment, ("", None))[1]
            self.by_arm.append(np.ones(n_arms) if arm is None else np.arange(n_arms) == arm)
            key = ":".join(chosen[name][0] for name in sorted(chosen))
            self.recipes.setdefault(key, [(name, how) for name, (_, how) in chosen.items()])
            self.base.append(self._position.setdefault(key, len(self._position)))

    def _columns(self, name: str, coding: str) -> list[tuple[str, Any]]:
        if name == self.layout.treatment:
            return self.layout.arm_columns(coding, self.arms)
        if coding == "numeric":
            width = len(self.values[name].columns)
            return [(f"{name}[{i}]" if width > 1 else name, i) for i in range(width)]
        matrix, suffixes = _contrast(self.groups[name].labels, self.contrasts[name], coding, name)
        return [(name + suffix, matrix[:, i]) for i, suffix in enumerate(suffixes)]

    def _check_size(self, coding: dict[str, str]) -> None:
        width = 1
        for name, how in coding.items():
            if how == "numeric":
                width *= len(self.values[name].columns)
            else:
                levels = self.arms if name == self.layout.treatment else self.groups[name]
                width *= len(levels) - (how == "reduced")
        total, term = len(self.names) + width, ":".join(coding)
        n_rows = len(self.values[self.layout.treatment].columns[0].values)
        remedy = (
            "If it holds the randomization blocks, name it with block=; if it holds numbers, "
            "convert it with pd.to_numeric; otherwise merge levels or leave it out."
        )
        what = f"With {term!r} (width {width:,}) the covariates have {{}}"
        _limits.require(total, _limits.COVARIATE_COLUMNS, what + " columns", remedy)
        _limits.require(total * n_rows, _limits.MATRIX_ENTRIES, what + " values", remedy)
