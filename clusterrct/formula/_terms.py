"""Sort a formula's terms into cell means and slopes, with patsy's order and names."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import patsy
from patsy.redundancy import pick_contrasts_for_term

from clusterrct.data._labels import Levels, levels_of, lookalikes
from clusterrct.design._coded import Covariate
from clusterrct.design._model import Model
from clusterrct.errors import DesignError, _first_few
from clusterrct.formula._contrasts import (
    contrast_matrix,
    in_order,
    is_reference_coded,
    reference_position,
)
from clusterrct.formula._covariates import covariate_columns
from clusterrct.formula._form import factorial_coding, find_form
from clusterrct.formula._layout import ArmColumns, Layout, Piece
from clusterrct.formula._parse import Value
from clusterrct.formula._slopes import SlopeColumns
from clusterrct.notes import Note
from clusterrct.numerics import _limits


def build_model(
    terms: list[tuple[str, ...]],
    values: Mapping[str, Value],
    layout: Layout,
    arms: list[Any],
    blocks: Levels | None,
    notes: list[Note],
) -> tuple[Model, Layout, list[Covariate]]:
    """Complete a layout that holds only the roles; return the covariate columns too."""
    treated, block = layout.treatment_factors, layout.block
    terms = _merge_block(terms, layout.block_factors)
    parts = {name for term in terms for name in term} - {block}
    parts -= set() if layout.dummies else {layout.treatment}
    groups = {
        name: _factor_levels(values[name], notes)
        for name in sorted(parts)
        if values[name].categorical or name in layout.block_factors
    }
    contrasts = {name: values[name].contrast for name in groups}
    numeric = (parts - set(groups)) | ({layout.treatment} if layout.plain_treatment else set())
    changes: dict[str, Any] = {}
    if block and blocks is not None:
        groups[block] = blocks
        contrasts[block] = values[block].contrast if block in values else None
        changes = _block_coding(blocks.labels, contrasts[block], block)

    slopes, pieces = SlopeColumns(layout, arms, values, groups, contrasts), []
    for term, coding in _subterms(terms, numeric):
        name, start = ":".join(term) or "Intercept", len(slopes.names)
        others = [factor for factor in coding if factor not in (*treated, block)]
        if others:
            slopes.check_size(coding)
        if any(coding[factor] != "full" for factor in others):
            slopes.add(slopes.products(coding))
            if len(slopes.names) > start:
                pieces.append(Piece(name, start, len(slopes.names)))
            continue
        # A factor with a column for every level spans the constant, so the term holds cell means.
        split = slopes.split(coding, others) if others else None
        cells = {factor: how for factor, how in coding.items() if factor not in others}
        piece = _cell_piece(name, cells, slopes, notes)
        if piece is not None:
            pieces.append(replace(piece, start=start, stop=len(slopes.names), split=split))

    form, pieces = find_form(pieces, layout, len(arms))
    # Without a main effect, no coefficient is there to be made the average effect.
    with_arms = [piece for piece in pieces if piece.arm != "none"]
    if any(piece.split or (piece.dummies and piece.block == "full") for piece in with_arms):
        changes["center"] = False
    by_arm = np.array(slopes.by_arm, dtype=float).reshape(-1, len(arms))
    model = Model(
        form,
        list(slopes.recipes),
        slopes.names,
        np.array(slopes.base, dtype=np.intp),
        by_arm,
        factorial_coding(pieces, layout, by_arm),
    )
    recipes = list(slopes.recipes.values())
    used = {name for recipe in recipes for name, _ in recipe}
    changes |= {"pieces": pieces, "recipes": recipes}
    changes["levels"] = {name: groups[name].labels for name in groups if name in used}
    codes = {name: levels.codes for name, levels in groups.items()}
    return model, Layout(**vars(layout) | changes), covariate_columns(recipes, values, codes)


def _cell_piece(
    term: str, coding: dict[str, str], slopes: SlopeColumns, notes: list[Note]
) -> Piece | None:
    """Describe a term's columns of arms and blocks; None if they are zero in every arm."""
    layout = slopes.layout
    on_arms = {name: how for name, how in coding.items() if name != layout.block}
    arm = "full" if "full" in on_arms.values() else "reduced" if on_arms else "none"
    block, block_first = coding.get(layout.block, "none"), list(coding)[:1] == [layout.block]
    piece = Piece(term, arm=arm, block=block, block_first=block_first)
    if not layout.dummies:
        return piece
    products = slopes.products(on_arms)
    if absent := [product.name() for product in products if not product.by_arm.any()]:
        text = "Dropped {names} from the regression: it is 0 in every row."
        notes.append(Note("dropped_covariates", text, names=_first_few(absent)))
    if not (products := [product for product in products if product.by_arm.any()]):
        return None
    before = set(itertools.takewhile(lambda name: name != layout.block, coding))
    names = [(p.name(before), p.name(set(coding) - before)) for p in products]
    values = np.column_stack([product.by_arm for product in products])
    return replace(piece, dummies=ArmColumns(names, values, values.T))  # find_form inverts it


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
        note = Note(
            "numbers_as_text",
            "The covariate {name!r} holds numbers stored as text, and is used as a factor "
            "with {count:,} levels.",
            "For a slope, convert it with pd.to_numeric.",
            name=column.name,
            count=len(levels),
        )
        notes.append(note)
    if column.labels is not None and (alike := lookalikes(levels.labels)):
        note = Note(
            "similar_levels",
            "The levels {levels} of {name!r} differ only in case, spaces or a final full "
            "stop, and are used as separate levels.",
            levels=_first_few(alike),
            name=column.name,
        )
        notes.append(note)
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
