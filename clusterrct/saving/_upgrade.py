"""Bring a saved state to the current format, one format at a time."""

from __future__ import annotations

from typing import Any

from clusterrct.errors import DesignError

FORMAT = 6
State = dict[str, Any]

# The defaults of the release that wrote format 1, which stored only the options typed.
_SLOPES_1 = {"independent_slopes": True}
_DESIGN_1 = _SLOPES_1 | {"df_covariates": None, "r2_adjust": True, "shares": "weight"}
_OPTIONS_1: dict[str, State] = {
    "design": _DESIGN_1,
    "design_fp": _DESIGN_1,
    "design_sp": _DESIGN_1 | {"parameter": "PATE", "block_covariates": False},
    "matched_pair": _SLOPES_1 | {"match_on": None},
    "stratified": _SLOPES_1 | {"pi": None, "tau": 0},
}
# Format 2 did not say which of a summary's notes are warnings: all but these.
_DESCRIPTIVE_2 = (
    "block_covariates block_guessed blocks_at_limit blocks_unused centred differential_attrition "
    "dominant_cluster dropped_rows effects_add_up few_pairs glm_blocks grouped_errors lone_slope "
    "neighbours no_clusters precision_weights sampled_blocks small_blocks small_cells"
)


def upgrade(state: State) -> State:
    if state.get("format") == 1:
        state = _from_format_1(state) | {"format": 2, "model": "wls"}
        if "cov_type" in state:  # a model alone has none
            state["options"] = _OPTIONS_1.get(state["cov_type"], {}) | state["cov_kwds"]
    if state.get("format") == 2:
        state = _from_format_2(_glm_from_format_2(state) if state["model"] == "glm" else state)
    if state.get("format") == 3:  # it had no response weights, and no warnings on coefficients
        state = state | {"format": 4}
    if state.get("format") == 4:  # it had no periods
        state = state | {"format": 5}
    if state.get("format") == 5:  # it had no trials
        state = state | {"format": 6}
    if state.get("format") != FORMAT:
        raise DesignError(
            f"This result was saved in format {state.get('format')}, and this release reads up to "
            f"format {FORMAT}. Upgrade clusterrct."
        )
    return state


def _from_format_1(value: Any) -> Any:
    """Format 1 tagged each record with the name of its class, and kept notes as plain text."""
    if not isinstance(value, dict):
        return value
    parts = {key: _from_format_1(item) for key, item in value.items()}
    match kind := parts.get("__kind__"):
        case "Sample":
            parts["design"] = parts.pop("units")
            parts |= {key: _as_notes(parts[key]) for key in ("dropped", "warnings")}
            if parts["rows"] is not None:
                text = "This result was saved without the rows that it left out. Fit it again."
                parts["randomized"] = {"__kind__": "randomized", "found": _as_notes([text])[0]}
        case "Layout":
            parts["pieces"] = list(map(_from_format_1, parts["pieces"]))
        case None if {"facts", "folded", "notes"} <= parts.keys():
            parts["notes"] = _as_notes(parts["notes"])
    if kind is not None:
        parts["__kind__"] = "design" if kind == "Units" else kind.lower()
    return parts


def _as_notes(texts: list[str]) -> list[State]:
    return [{"__kind__": "note", "code": "saved", "text": text} for text in texts]


def _from_format_2(state: State) -> State:
    """In format 2, a least-squares fit's type by the name of "jackknife" was the user's own."""
    numbers = state["numbers"]
    if numbers:
        notes = numbers["description"]["notes"]
        warnings = [note for note in notes if note["code"] not in _DESCRIPTIVE_2.split()]
        numbers = numbers | {"warnings": warnings}
    own = state["model"] == "wls" and state.get("cov_type") == "jackknife"
    return {"choices": {}, **state, "format": 3, "numbers": numbers, "own_jackknife": own}


def _glm_from_format_2(state: State) -> State:
    """glm had a layout of its own, with the effects and without the coefficients."""
    old, data, tables = state["numbers"], None, state["numbers"]["tables"]
    if state["data"] is not None:
        layout = {"__kind__": "layout", "pieces": [], "treatment": tables["treatment"]}
        layout |= {"plain_treatment": False, "arm_order": [], "block_factors": []}
        data = {"sample": state["data"], "layout": layout, "factors": {}}
        data |= {"estimand": state["estimand"], "estimator": "wls"}
    ratios = {"risk": "Rate ratio" if old["rate"] else "Risk ratio", "odds": "Odds ratio"}
    numbers = {
        "outcome": old["outcome"],
        "treatment": tables["treatment"],
        "arms": tables["arms"][1:],
        "effects": tables["ate"]["effects"],
        "ratios": tables,
        "outline": old.get("outline"),
        "description": old["description"] | ratios,
        "terms": {},
        "on_totals": False,
        "figures": {"nobs": float(old["nobs"])},
    }
    choices = {key: state[key] for key in ("family", "estimand")}
    covariance = {"cov_type": "jackknife", "cov_kwds": {}, "options": {}, "use_t": True}
    return state | covariance | {"choices": choices, "data": data, "numbers": numbers}
