"""What cross-validation needs: scikit-learn, and folds that do not depend on the rows' order."""

from __future__ import annotations

import importlib
import warnings
from types import ModuleType

import numpy as np

from clusterrct._typing import Array
from clusterrct.errors import DesignError, refusal
from clusterrct.notes import Note

FOLDS = 5


class MissingExtra(DesignError, ImportError):
    """An optional library is not installed."""


def sklearn(module: str, purpose: str) -> ModuleType:
    """Import a module of scikit-learn, or say how to install it."""
    try:
        importlib.import_module("sklearn")
        return importlib.import_module(f"sklearn.{module}")
    except ImportError as error:
        text = "{purpose} needs scikit-learn, which is in the extra 'learn'."
        advice = 'Install it with: pip install "clusterrct[learn]"'
        raise MissingExtra(Note("missing_extra", text, advice, purpose=purpose)) from error


def quiet() -> warnings.catch_warnings[None]:
    """Let the lasso stop early at the smallest penalties, which cross-validation seldom picks."""
    from sklearn.exceptions import ConvergenceWarning

    return warnings.catch_warnings(action="ignore", category=ConvergenceWarning)


def deal(n_units: int, rng: np.random.Generator, within: Array | None = None) -> Array:
    """Deal units into the folds at random, and evenly ``within`` each group."""
    order = rng.permutation(n_units)
    if within is not None:
        order = order[np.argsort(within[order], kind="stable")]
    fold = np.empty(n_units, np.intp)
    fold[order] = np.arange(n_units) % FOLDS
    return fold


def too_few(purpose: str, least: int, unit: str) -> DesignError:
    text = "{purpose} needs at least {least} {unit}s with an outcome."
    advice = "Name one or two covariates in advance instead."
    return refusal("too_few_to_learn", text, advice, purpose=purpose, least=least, unit=unit)
