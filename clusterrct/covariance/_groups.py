"""Groups of whole clusters, on which the sandwich types can cluster their errors."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clusterrct._typing import Array
from clusterrct.data._columns import clean
from clusterrct.data._frames import id_names, resolve
from clusterrct.data._labels import Levels, by_group, identify_known
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _count, _first_few, refusal
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Masked, Note
from clusterrct.numerics._linalg import divide, group_sums

_FEW = 20  # groups, below which the plain sandwich is too small even if they are alike
_BY_CHANCE = 7  # this many clusters share the arm of a neighbour with a chance under 1%
_NOT_BY_CHANCE = 1e-4


def for_whole_frame(options: Mapping[str, Any], sample: Sample) -> Mapping[str, Any]:
    """Give ``groups`` as a name or a value for each row of the data, so that it serves any subset.

    As in statsmodels, the caller may have given values for the fitted rows alone.
    """
    value, frame = options.get("groups"), sample.frame
    if value is None or isinstance(value, (str, int)):
        return options
    names = id_names(frame, value)
    if len(names) == 1:
        return {**options, "groups": names[0]}
    if names or np.ndim(value) > 1:
        raise DesignError(
            "groups in cov_kwds is one column; there is no two-way clustering. If several columns "
            "together name a group, combine them with data.groupby([...]).ngroup()."
        )
    if sample.rows is None or not hasattr(value, "__len__") or len(value) == len(frame):
        return {**options, "groups": resolve(frame, value, "groups").to_numpy(copy=True)}
    if len(value) != len(sample.rows) and not isinstance(value, pd.Series):
        raise DesignError(
            f"groups in cov_kwds has {len(value):,} values, but the data have {len(frame):,} rows "
            f"and the fit uses {len(sample.rows):,}. Give a column name."
        )
    values = np.full(len(frame), None)
    values[sample.rows] = resolve(pd.DataFrame(index=sample.index), value, "groups").to_numpy(
        object
    )
    return {**options, "groups": values}


@dataclass(frozen=True, eq=False)
class Groups:
    """The group of each cluster, and the groups' labels.

    Where conditions change, a fit's "clusters" are cluster-periods, and its groups are by default
    the clusters that were ``randomized``.
    """

    name: str
    codes: Array
    labels: list[Hashable]
    n_units: int  # clusters, or else people
    randomized: bool = False

    @classmethod
    def over_time(cls, sample: Sample) -> Groups | None:
        if (panel := sample.design.panel) is None:
            return None
        clusters, n_units = panel.clusters, int(sample.design.counts().sum())
        return cls(str(sample.roles.cluster), clusters.codes, clusters.labels, n_units, True)

    @classmethod
    def read(cls, sample: Sample, value: object) -> Groups:
        name = value if isinstance(value, str) else "groups"
        levels = identify_known(clean(resolve(sample.frame, value, "groups"), name), "groups")
        codes = levels.codes if sample.rows is None else levels.codes[sample.rows]
        if (missing := codes < 0).any():
            raise refusal(
                "missing_groups",
                "The groups {name!r} are missing in {rows} of the fit{where}.",
                "Fill them in, or leave these rows out with subset=, as Stata does.",
                name=name,
                rows=_count(missing.sum(), "row"),
                where=Masked(f": {_first_few(sample.index[missing])}"),
            )
        clusters, own = sample.design.clusters, cls.over_time(sample)
        if own is not None:
            clusters = Levels(sample.design.per_row(own.codes), own.labels)
        if clusters is not None:
            codes, varies = by_group(codes, clusters)
            if varies.any():
                raise refusal(
                    "groups_split_clusters",
                    "The groups {name!r} must hold whole clusters, but {which} of {cluster!r} are "
                    "in several.",
                    "Cluster the errors on the randomized unit (leave groups out), or above it.",
                    name=name,
                    which=clusters.masked(varies, "the clusters {}", "some clusters"),
                    cluster=sample.roles.cluster,
                )
        used = np.bincount(codes, minlength=len(levels)) > 0
        if own is not None:
            if used.sum() == len(own):
                return own
            codes = codes[own.codes]
        labels, n_units = list(compress(levels.labels, used)), int(sample.design.counts().sum())
        return cls(name, (np.cumsum(used) - 1)[codes], labels, n_units)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def coarser(self) -> bool:
        """Whether some group has several units."""
        return len(self) < self.n_units

    def sums(self, values: Array) -> Array:
        """Sum the last axis from clusters to groups."""
        return group_sums(values, self.codes, len(self))

    def single_cells(self, fit: LeastSquaresFit) -> Array:
        """Mark the cell coefficients that rest on one group, whose residuals then sum to zero."""
        cells = fit.cells
        if cells.additive:
            return np.zeros((len(fit.arm), cells.width), bool)
        count, total = cells.sums(np.ones(fit.n_clusters)), cells.sums(self.codes.astype(float))
        mean = np.take_along_axis(total / np.maximum(count, 1), cells.group, axis=1)
        return cells.sums(abs(self.codes - mean)) == 0

    def check(self, fit: LeastSquaresFit) -> list[Note]:
        """Refuse, or warn of, groups whose scores are zero by construction."""
        counts = self.sums(fit.sums.copies * (fit.arm == np.arange(fit.sums.n_arms)[:, None]))
        present = counts > 0
        if present.sum(axis=1).min() < 2:
            raise refusal(
                "single_group_arm",
                "An arm lies in a single group of {name!r}, which is too few to estimate a "
                "variance: each arm needs at least two.",
                "Leave groups out of cov_kwds.",
                name=self.name,
            )
        found = []
        if present.sum() == len(self) <= self.n_units - _BY_CHANCE:
            text = "No group of {name!r} has more than one arm, so these seem to be what was "
            text += "randomized. Randomization tests and the design types would then be wrong."
            advice = "If so, pass them as cluster= and leave groups out of cov_kwds."
            found.append(Note("groups_look_randomized", text, advice, name=self.name))
        elif self._shares_differ(fit, counts):
            note = Note(
                "two_stages",
                "The arms' shares differ between the groups of {name!r} by more than chance, as if "
                "these were randomized first, and their members after. Tests by randomization "
                "would then be wrong, since they move {unit}s between the groups.",
                "For a trial in two stages, fit the groups' own arm with cluster={name!r}, and use "
                "spillovers(). If the shares were fixed for each group, pass the groups as block=.",
                name=self.name,
                unit=fit.sums.unit,
            )
            found.append(note)
        if fit.cells.additive:
            return found
        single = self.single_cells(fit).reshape(fit.cells.n_blocks, -1)
        way_out = "Write 'T + block', or leave groups out of cov_kwds."
        if single.all(axis=0).any():
            raise refusal(
                "all_cells_in_one_group",
                "In every block an arm lies in a single group of {name!r}, which leaves no "
                "residual to estimate its variance from.",
                way_out,
                name=self.name,
            )
        if single.any():
            text = "The variance misses {cells} within a single group of {name!r}, in {blocks}."
            count, blocks = _count(single.sum(), "cell"), fit.name_blocks(single.max(axis=1))
            found.append(
                Note("single_cells", text, way_out, cells=count, name=self.name, blocks=blocks)
            )
        return found

    def _shares_differ(self, fit: LeastSquaresFit, observed: Array) -> bool:
        """Compare the groups' counts of each arm with what the blocks imply, by Pearson's χ²."""
        design = fit.sums.design
        expected = self.sums(design.shares()[design.block].T * fit.sums.copies)
        chi2 = divide((observed - expected) ** 2, expected).sum()
        df = (len(self) - 1) * (fit.sums.n_arms - 1)
        # With rare arms in small groups its variance exceeds 2·df by about Σ 1/E - k² Σ 1/n.
        excess = divide(1.0, expected).sum() - fit.sums.n_arms**2 * (1 / observed.sum(0)).sum()
        spread = 1 + max(excess, 0) / (2 * df)
        return bool(special.chdtrc(df / spread, chi2 / spread) < _NOT_BY_CHANCE)

    def too_few(self) -> list[Note]:
        """Warn that CR0 and CR1 have too few groups."""
        text = "With only {count} of {name!r}, this standard error is likely too small."
        advice = 'Use cov_type="CR2" with the same groups, or wild_bootstrap().'
        count = _count(len(self), "group")
        return [Note("few_groups", text, advice, count=count, name=self.name)] * (len(self) < _FEW)

    def ignored(self, what: str) -> list[Note]:
        """Warn that a step takes the clusters as independent, unless they are the groups."""
        text = "{what} rests on the randomized units, and ignores the groups of {name!r}."
        note = Note("groups_ignored", text, what=what, name=self.name)
        return [note] * (self.coarser and not self.randomized)

    def note(self) -> Note:
        text = "The errors are clustered on {count} of {name!r}, above the randomized unit."
        return Note("grouped_errors", text, count=_count(len(self), "group"), name=self.name)
