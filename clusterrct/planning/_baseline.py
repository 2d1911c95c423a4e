"""Baseline or pilot data as a sample of outcomes without treatment."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._frames import as_frame, has_column, resolve, resolve_ids, subset_mask
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError
from clusterrct.formula import _roles
from clusterrct.formula._build import build_sample
from clusterrct.formula._parse import _describe, parse, required_variables
from clusterrct.formula._rows import Request


def read_sample(
    formula: str, data: object, namespace: Mapping[str, object], request: Request
) -> tuple[Sample, bool]:
    """Return the sample, and whether its arms are real: a pilot's, not stand-ins."""
    frame = as_frame(data)
    if (name := _absent_treatment(formula, frame, request)) is None:
        return build_sample(formula, frame, namespace, request)[0], True
    if request.control is not None:
        raise DesignError(f"The data have no column {name!r}, so leave out control=.")
    frame = frame.assign(**{name: 0})
    parsed = parse(formula, frame, namespace)
    needed = required_variables(parsed.factors.values())
    usable = np.logical_and.reduce([parsed.series[v].notna().to_numpy() for v in needed])
    if request.subset is not None:
        usable &= subset_mask(frame, request.subset)
    for role in ("weights", "exposure"):
        if (given := getattr(request, role)) is not None:
            values = pd.to_numeric(resolve(frame, given, role), errors="coerce")
            usable &= values.to_numpy(float, na_value=0) != 0

    def attempt(block: object) -> Sample:
        arms = _stand_in(_codes(frame, request.cluster), _codes(frame, block), usable)
        filled = frame.assign(**{name: arms})
        return build_sample(formula, filled, namespace, replace(request, treatment=name))[0]

    block: object = request.block
    if block is None and (named := _roles.named_block(parsed, [name])):
        block = parsed.series[named[0]]
    sample = attempt(block)
    if block is None and sample.roles.block is not None:  # it was found in the formula
        sample = attempt(parsed.series[sample.roles.block])
    return sample, False


def _absent_treatment(formula: object, frame: pd.DataFrame, request: Request) -> str | None:
    """Name the treatment if the data lack it."""
    if isinstance(treatment := request.treatment, str):
        return None if has_column(frame, treatment) else treatment
    if treatment is not None or not isinstance(formula, str):
        return None
    given = request.block if isinstance(request.block, (list, tuple)) else [request.block]
    blocks = [name for name in given if isinstance(name, str)]
    for written in _describe(formula)[2]:
        name = written.removeprefix("C(").removesuffix(")") if written[:2] == "C(" else written
        if name in blocks or _roles.is_block_name(name):
            continue
        if not name.isidentifier() or has_column(frame, name):
            return None
        # A misspelt pilot treatment would leave the pilot's effect in the noise.
        columns = {str(column).casefold(): column for column in frame.columns}
        if near := difflib.get_close_matches(name.casefold(), columns, n=1, cutoff=0.8):
            raise DesignError(
                f"The data have no column {name!r}. Did you mean {columns[near[0]]!r}? If the "
                f"treatment is yet to be assigned, say so with treatment={name!r}."
            )
        return name
    return None


def _codes(frame: pd.DataFrame, ids: object) -> Array | None:
    if ids is None or ids is False:
        return None
    parts = [pd.factorize(part)[0] for part in resolve_ids(frame, ids, "cluster or block")]
    return np.unique(np.column_stack(parts), axis=0, return_inverse=True)[1].ravel()


def _stand_in(cluster: Array | None, block: Array | None, usable: Array) -> Array:
    """Alternate the arms over each block's usable clusters, so that no block is lost."""
    cluster = np.arange(len(usable)) if cluster is None else cluster
    block = np.zeros_like(cluster) if block is None else block
    own_block = np.full(cluster.max(initial=0) + 1, -1)
    own_block[cluster[usable]] = block[usable]
    shuffled = np.random.default_rng(0).random(len(own_block))  # in case the blocks are unknown
    return (np.argsort(np.lexsort((shuffled, own_block))) % 2)[cluster]
