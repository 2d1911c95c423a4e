"""The events in each arm, and the people or the person-time among whom they were counted."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._frames import has_column
from clusterrct.design._averages import is_binary, kind_of_rows, needs_people
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, refusal
from clusterrct.inference._table import EffectsTable
from clusterrct.notes import Note


def event_counts(sample: Sample) -> EffectsTable:
    """Add up the rows of a fit by arm, without its weights."""
    sample = sample.as_measured()
    design, roles, outcome = sample.design, sample.roles, sample.outcome
    arm = design.per_row(design.arms.codes)
    if roles.exposure:
        time = _exposure(sample)
        events, total = np.bincount(arm, outcome * time), np.bincount(arm, time)
    else:
        _require_events(sample)
        events, total = np.bincount(arm, design.for_all(outcome)), design.rows_by_arm()
    if np.allclose(events, np.rint(events), rtol=1e-9, atol=0):
        events = np.rint(events).astype(np.int64)
    last = "rate" if roles.exposure else "risk" if is_binary(outcome) else "mean"
    columns = {"events": events, "total": total, last: events / total}
    table = EffectsTable(columns, design.arms.index(roles.treatment))
    text = "The counts are not weighted by {name!r}, unlike the effects."
    name = roles.weights or roles.response_weights or roles.cluster_size
    return table._noting([Note("counts_unweighted", text, name=name)] if name else [])


def _require_events(sample: Sample) -> None:
    if kind_of_rows(sample) in ("shares", "frequencies"):
        raise DesignError(needs_people(sample, "The events would be counted by row.")[0])
    if ((sample.outcome % 1 != 0) | (sample.outcome < 0)).any():
        text = "{name!r} is not a yes/no outcome or a count, so it has no events."
        raise refusal("not_events", text, "Use arm_means().", name=sample.roles.outcome)


def _exposure(sample: Sample) -> Array:
    """Return each row's person-time, which the weights hold if nothing else is in them."""
    roles = sample.roles
    resized = sample.timeline is not None and roles.cluster_size
    if sample.weights is not None and not (roles.weights or roles.response_weights or resized):
        return sample.weights
    if not has_column(sample.frame, roles.exposure):
        text = "With weights, the person-time is known only if it is a column of the data."
        raise refusal("unknown_exposure", text, "Give its name as exposure=.")
    return sample.column(roles.exposure, "exposure").floats("exposure")
