"""The settings of a plan, with their types and defaults.

Saved plans rely on these names and values: add to them, and change none.
"""

from __future__ import annotations

import dataclasses
import datetime
import math
import numbers
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from clusterrct._typing import BaselineAs
from clusterrct.data._time import period_text
from clusterrct.data.files._options import Options
from clusterrct.design._weights import ESTIMANDS
from clusterrct.errors import DesignError, _check_choice, _unknown
from clusterrct.estimators._registry import ESTIMATORS

VERSION = 1
READ = tuple(field.name for field in dataclasses.fields(Options))

# The plan's name for each correction of p-values, and the core's.
ADJUSTMENTS = {
    "benjamini-hochberg": "fdr_bh",
    "sharpened": "sharpened",
    "bonferroni": "bonferroni",
    "holm": "holm",
    "hochberg": "simes-hochberg",
    "romano-wolf": "rw",
    "none": None,
}

_Check = Callable[[str, Any], Any]

_COMMON = {
    "cluster_averages": False,
    "small_blocks": "keep",
    "incomplete_blocks": "drop",
    "alpha": 0.05,
    "adjust": "benjamini-hochberg",
    "subgroup_covariance": True,
    "joint_balance_test": True,
    "joint_test": False,
    "min_group_size": 10,
    "min_binary_count": 5,
    "round_binary": True,
    "show_events": True,
    "select_products": False,
    "reps": 999,
    "seed": 0,
}
# The estimand, estimator and covariance type also depend on the design; see _method.py.
DEFAULTS: dict[str, dict[str, Any]] = {
    "rct-yes": {
        **_COMMON,
        "joint_arms": False,
        "missing_covariates": "impute",
        "max_missing": 0.3,
        "min_per_covariate": 5,
    },
    "wls": {
        **_COMMON,
        "joint_arms": True,
        "missing_covariates": "drop",
        "max_missing": 1,
        "min_per_covariate": 0,
    },
}


def _refuse(name: str, wanted: str, given: Any) -> DesignError:
    shown = repr(given) if np.isscalar(given) else f"a {type(given).__name__}"
    return DesignError(f"In a plan, {name} is {wanted}, not {shown}.")


def _plain(name: str, given: Any) -> Any:
    """Reduce a value to what a TOML file can hold."""
    if isinstance(given, Mapping):
        return {str(key): _plain(name, one) for key, one in given.items()}
    if isinstance(given, (list, tuple)):
        return [_plain(name, one) for one in given]
    given = given.item() if isinstance(given, np.generic) else given
    if not isinstance(given, (str, int, float)):
        raise _refuse(name, "text, a number or a list of them", given)
    return given


def _text(name: str, given: Any, wanted: str = "text in quotes") -> str:
    if not isinstance(given, str):
        raise _refuse(name, wanted, given)
    return str(given)


_column = partial(_text, wanted="the name of a column, in quotes")


def _path(name: str, given: Any) -> str:
    return _text(name, os.fspath(given) if isinstance(given, os.PathLike) else given)


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, (list, tuple, pd.Index)) else [given]


def _columns(name: str, given: Any) -> list[str]:
    names = [_column(f"each entry of {name}", one) for one in _as_list(given)]
    if "" in names:
        raise DesignError(f"In the plan, {name} is blank. Name a column, or remove the setting.")
    return list(dict.fromkeys(names))


def _treatment(name: str, given: Any) -> str | list[str]:
    several = isinstance(given, (list, tuple, pd.Index))
    return _columns(name, given) if several else _column(name, given)


def _period(name: str, given: Any) -> str | bool:
    return False if given is False else _column(name, given)


def _baseline(name: str, given: Any) -> Any:
    """TOML has dates of its own, which are kept as text."""
    if isinstance(given, (list, tuple)):
        return [_baseline(name, one) for one in given]
    is_date = isinstance(given, datetime.date)
    return period_text(given) if is_date else _plain(name, given)


def _noun(name: str, given: Any) -> str | list[str]:
    words = _as_list(given)
    if not (0 < len(words) < 3 and all(isinstance(word, str) and word.strip() for word in words)):
        wanted = 'a plural such as "pupils", or both forms, such as ["child", "children"]'
        raise _refuse(f"nouns.{name}", wanted, given)
    return words if words[1:] else words[0]


def _flag(name: str, given: Any) -> bool:
    if not isinstance(given, (bool, np.bool_)):
        raise _refuse(name, "true or false", given)
    return bool(given)


def _number(wanted: str, allowed: Callable[[float], bool]) -> _Check:
    def check(name: str, given: Any) -> Any:
        real = isinstance(given, numbers.Real) and not isinstance(given, bool)
        if not (real and math.isfinite(given) and allowed(float(given))):
            raise _refuse(name, wanted, given)
        return int(given) if given == int(given) else float(given)

    return check


def _whole(least: int) -> _Check:
    return _number(f"a whole number of {least} or more", lambda x: x >= least and x % 1 == 0)


def _choice(*valid: str) -> _Check:
    def check(name: str, given: Any) -> str:
        choice = {one.casefold(): one for one in valid}.get(_text(name, given).casefold(), given)
        _check_choice(name, choice, valid)
        return choice

    return check


def _mapping(each: _Check) -> _Check:
    def check(name: str, given: Any) -> dict[str, Any]:
        if not isinstance(given, Mapping):
            raise _refuse(name, "a table of names and values", given)
        return {str(key): each(f"{name}.{key}", one) for key, one in given.items()}

    return check


def _table(fields: Mapping[str, _Check], *required: str) -> _Check:
    """Check a table of settings, which needs one of those ``required``."""

    def check(name: str, given: Any) -> dict[str, Any]:
        if not isinstance(given, Mapping):
            raise _refuse(name, "a table of settings", given)
        for key in given:
            if key not in fields and key in _PLAN:
                raise DesignError(
                    f"{key!r} is a setting of the whole plan, not of {name}. In a TOML file, "
                    "move it above the first line in square brackets."
                )
            if key not in fields and key in READ:
                raise DesignError(
                    f"{key!r} is about the data file: write read = {{ {key} = ... }}."
                )
            if key not in fields:
                raise _unknown(f"setting of {name}", key, fields)
        checked = {key: fields[key](key, one) for key, one in given.items() if one is not None}
        if required and not any(map(checked.get, required)):
            raise DesignError(f"Name the {required[0]} in {name}.")
        return checked

    return check


def _entries(fields: Mapping[str, _Check]) -> _Check:
    """Check a list whose entries are column names, or tables that say more."""
    fields = {"column": _column, "label": _text, "weights": _column, **fields}
    table = _table(fields, "column", "index")

    def check(name: str, given: Any) -> list[Any]:
        each = f"each entry of {name}"
        return [
            table(each, one) if isinstance(one, Mapping) else _columns(name, [one])[0]
            for one in _as_list(given)
        ]

    return check


def _numbers(each: _Check) -> _Check:
    def check(name: str, given: Any) -> list[float]:
        given = given.tolist() if isinstance(given, np.ndarray) else given
        return list(dict.fromkeys(each(f"each entry of {name}", one) for one in _as_list(given)))

    return check


_TIME = _number("a time above 0", lambda x: x > 0)
_MEASURE: dict[str, _Check] = {"exposure": _column, "scale": _choice("difference", "risk", "odds")}
_OUTCOME: dict[str, _Check] = {
    "sd": _number("a positive number", lambda x: x > 0),
    "binary": _flag,
    **_MEASURE,
    "index": _columns,
    "reverse": _columns,
    "method": _choice("mean", "anderson"),
    "index_sd": _choice("control", "all"),
    "event": _column,
    "horizon": _TIME,
    "times": _numbers(_TIME),
}
_DOMAIN: dict[str, _Check] = {
    "outcomes": _entries(_OUTCOME),
    **_MEASURE,
    "covariates": _columns,
    "weights": _column,
    "subgroups": _entries({"covariates": _columns, "level_labels": _mapping(_text)}),
    "receipt": _columns,
    "iv": _columns,
    "moderators": _columns,
    "offered": _column,
    "quantiles": _numbers(_number("between 0 and 1, such as 0.5", lambda x: 0 < x < 1)),
    "win_probability": _flag,
    "balance": _columns,
    "select_covariates": _columns,
    "prognostic_score": _columns,
    "response_weights": _columns,
    "compare_lost": _columns,
    "lee_bounds": _flag,
}


def _domains(name: str, given: Any) -> list[dict[str, Any]]:
    """Take a list of domains, or a table from each domain's name to its outcomes or settings."""
    if isinstance(given, Mapping):
        given = [
            {"name": key, **(one if isinstance(one, Mapping) else {"outcomes": one})}
            for key, one in given.items()
        ]
    table = _table({"name": _text, **_DOMAIN}, "outcomes")
    return [table("each domain", one) for one in _as_list(given)]


_PLAN: dict[str, _Check] = {
    "version": _plain,
    "title": _text,
    "data": _path,
    "read": _table(dict.fromkeys(READ, _plain)),
    "treatment": _treatment,
    "control": _plain,
    "cluster": _columns,
    "block": _columns,
    "period": _period,
    "baseline": _baseline,
    "baseline_as": _choice(*get_args(BaselineAs)),
    "person": _columns,
    "cluster_size": _column,
    "cluster_averages": _flag,
    "full_sample": _column,
    "count": _column,
    "trials": _column,
    **_DOMAIN,
    "domains": _domains,
    "labels": _mapping(_text),
    "arm_labels": _mapping(_text),
    "nouns": _table(dict.fromkeys(("people", "clusters", "blocks"), _noun)),
    "defaults": _choice(*DEFAULTS),
    "estimand": _choice(*ESTIMANDS),
    "estimator": _choice(*ESTIMATORS),
    "population": _choice("finite", "PATE", "UATE", "CATE"),
    "block_terms": _choice("interactions", "main", "none", "auto"),
    "small_blocks": _choice("keep", "drop"),
    "incomplete_blocks": _choice("drop", "keep"),
    "joint_arms": _flag,
    "cov_type": _text,
    "cov_kwds": _mapping(_plain),
    "use_t": _flag,
    "missing_covariates": _choice("impute", "drop"),
    "max_missing": _number("a share from 0 to 1, such as 0.3", lambda x: 0 <= x <= 1),
    "min_per_covariate": _number("a number of 0 or more", lambda x: x >= 0),
    "alpha": _number("between 0 and 1, such as 0.05", lambda x: 0 < x < 1),
    "adjust": _choice(*ADJUSTMENTS),
    "select_products": _flag,
    "response_classes": _whole(1),
    "reps": _whole(20),
    "seed": _whole(0),
    "subgroup_covariance": _flag,
    "joint_balance_test": _flag,
    "joint_test": _flag,
    "min_group_size": _whole(3),
    "min_binary_count": _whole(0),
    "round_binary": _flag,
    "show_events": _flag,
}
NAMES = tuple(_PLAN)


def check(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings as plain values, led by the version, or raise."""
    version = settings.get("version", VERSION)
    if type(version) is not int or version < 1:
        raise _refuse("version", f"the number of the plan's format, now {VERSION}", version)
    if version > VERSION:  # first, since a newer plan may have settings unknown here
        raise DesignError(
            f"This plan is in format version {version}, and this release of clusterrct reads "
            f"versions up to {VERSION}. Upgrade clusterrct."
        )
    return {"version": version} | _table(_PLAN)("the plan", settings)
