"""Events out of trials, as two rows of people: those with the event, and those without."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sample import Sample


def as_people(sample: Sample, trials: Array | None) -> Sample:
    """Split each row, whose outcome is a share of its ``trials``, into a 0 and a 1 with copies.

    A row without an outcome stays one row of people who were lost. One without trials has none.
    """
    if trials is None:
        return sample
    share, trials = sample.as_measured().outcome, np.nan_to_num(trials)
    events = np.rint(np.nan_to_num(share) * trials)
    copies = np.column_stack([trials - events, events]).ravel()
    kept = np.flatnonzero(copies)
    row, event = np.divmod(kept, 2)
    people = sample.at(row)
    # The difference keeps a baseline that was subtracted, and NaN for the lost.
    outcome = event + (people.outcome - share[row])
    return replace(people, outcome=outcome, design=replace(people.design, copies=copies[kept]))
