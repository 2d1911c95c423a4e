"""Simulated events out of trials, and the same people with a row each."""

from functools import lru_cache

import numpy as np

from tests import trials


def tallied(people, outcome="ill"):
    """Add up the rows that differ only in the outcome; those who lack it get rows of their own."""
    keys = [*people.columns.drop(outcome), people[outcome].isna().rename("lost")]
    groups = people.groupby(keys)[outcome]
    table = groups.sum(min_count=1).to_frame().assign(n=groups.size())
    return table.reset_index().drop(columns="lost")


def expanded(table, outcome="ill"):
    """Give each person a row, those without the event first."""
    people = table.loc[table.index.repeat(table["n"])]
    has_event = people.groupby(level=0).cumcount() >= people["n"] - people[outcome]
    people = people.assign(**{outcome: has_event.astype(float).mask(people[outcome].isna())})
    return people.drop(columns="n").reset_index(drop=True)


@lru_cache
def both(cells=((4, 6), (5, 4), (4, 4)), seed=0):
    """Return a table of events and trials, and its people."""
    data, rng = trials.trial(cells, seed, (8, 30)), np.random.default_rng(seed)
    people = data[["school", "block", "T", "z", "N", "g", "d"]].assign(
        age=(data["x"] > 2) * 1.0,
        u=1 + (data["g"] == "a") / 2 + data["school"] % 3 / 4,
        district=data["school"] // 3,
        ill=(data["y"] > data["y"].quantile(0.6)).astype(float).mask(rng.random(len(data)) < 0.08),
    )
    table = tallied(people)
    return table, expanded(table)
