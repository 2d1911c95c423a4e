"""Sort a formula's terms into cell means and slopes, with patsy's order and names."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import patsy
from patsy.redundancy import pick_contrasts_for_term

from clusterrct import _limits
from clusterrct._typing import Array
from clusterrct.design._labels import Levels, levels_of, lookalikes
from clusterrct.design._model import ADDITIVE, POOLED, SATURATED, Model
from clusterrct.errors import DesignError, _first_few
from clusterrct.formula._contrasts import (
    contrast_matrix,
    in_order,
    is_reference_coded,
    reference_position,
)
from clusterrct.formula._covariates import SlopeColumns, covariate_columns
from clusterrct.formula._layout import Layout, Piece
from clusterrct.formula._parse import Value
from clusterrct.notes import Note


def build_model(
    terms: list[tuple[str, ...]],
    values: Mapping[str, Value],
    layout: Layout,
    arms: list[Any],
    blocks: Levels | None,
    notes: list[Note],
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

    slopes = SlopeColumns(layout, arms, values, groups, contrasts)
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


def _factor_levels(value: Value, notes: list[Note]) -> Levels:
    column = value.columns[0]
    if len(value.columns) > 1:
        raise DesignError(f"The categorical term {column.name!r} must be a single column.")
    levels = in_order(levels_of(column), value.order, column.name)
    is_text = column.labels is not None and not (value.marked or column.declared)
    if len(levels) == 1:
        text = "Dropped {name!r} from the regression: it has one level only."
        notes.append(Note("one_level", text, name=column.name))
    elif is_text and 2 * len(column.stray_text()) < len(levels):
        notes.append(
            Note(
                "numbers_as_text",
                "The covariate {name!r} holds numbers stored as text, and is used as a factor "
                "with {count:,} levels.",
                "For a slope, convert it with pd.to_numeric.",
                name=column.name,
                count=len(levels),
            )
        )
    if column.labels is not None and (alike := lookalikes(levels.labels)):
        notes.append(
            Note(
                "similar_levels",
                "The levels {levels} of {name!r} differ only in case or outer spaces, and are "
                "used as separate levels.",
                levels=_first_few(alike),
                name=column.name,
            )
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
    codings = {key: contrast_matrix(labels, contrast, key, name) for key in ("reduced", "full")}
    if codings["reduced"][0].shape[1] != len(labels) - 1:
        raise DesignError(f"The contrast in {name!r} must give every block its own mean.")
    return {"block_contrast": codings}
