"""Copy what a formula takes from the caller's variables, so that it keeps its meaning."""

from __future__ import annotations

import site
import sysconfig
from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import pandas as pd

from clusterrct.data._frames import as_frame

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


def frozen_namespace(namespace: Mapping[str, Any], code: str) -> dict[str, Any]:
    """Copy an expression's objects, and those that the caller's own functions and modules read."""
    names = _names(compile(code, "<formula>", "eval"))
    return _frozen_items(namespace, namespace, names, {})


def _frozen_items(
    variables: Mapping[str, Any], wanted: Iterable[str], names: set[str], seen: dict[int, Any]
) -> dict[str, Any]:
    return {name: _frozen(variables[name], names, seen) for name in wanted if name in variables}


def _frozen(value: Any, names: set[str], seen: dict[int, Any]) -> Any:
    """``names`` are the attributes that may be read; ``seen`` ends the recursion of functions."""
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, ModuleType):
        if (getattr(value, "__file__", None) or "").startswith(_LIBRARIES):
            return value
        module = ModuleType(value.__name__)
        vars(module).update(vars(value))
        vars(module).update(_frozen_items(vars(value), names, names, seen | {id(value): module}))
        return module
    if isinstance(value, FunctionType) and not value.__code__.co_filename.startswith(_LIBRARIES):
        return _frozen_function(value, seen)
    with suppress(Exception):  # a connection, say, cannot be copied
        return as_frame(value) if isinstance(value, pd.DataFrame) else deepcopy(value)
    return value


def _frozen_function(function: FunctionType, seen: dict[int, Any]) -> FunctionType:
    names, originals = _names(function.__code__), function.__closure__ or ()
    cells = tuple(CellType() for _ in originals)
    # Only what it names: all of a notebook's variables would otherwise be kept alive.
    variables = {k: v for k, v in function.__globals__.items() if k.startswith("__")}
    copy = FunctionType(function.__code__, variables, closure=cells)
    seen[id(function)] = copy
    vars(copy).update(vars(function))
    variables.update(_frozen_items(function.__globals__, names, names, seen))
    copy.__defaults__ = _frozen(function.__defaults__, names, seen)
    copy.__kwdefaults__ = _frozen(function.__kwdefaults__, names, seen)
    for cell, original in zip(cells, originals, strict=True):
        with suppress(ValueError):  # the variable is not yet assigned
            cell.cell_contents = _frozen(original.cell_contents, names, seen)
    return copy


def _names(code: CodeType) -> set[str]:
    """List the globals and attributes that some code reads, also in its inner functions."""
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)
