"""How each covariance type behaves when the user's own trial is randomized again."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from clusterrct._display import number
from clusterrct._typing import Array, Seed
from clusterrct.design._assignment import Draws
from clusterrct.errors import _first_few
from clusterrct.inference._randomization import footprint
from clusterrct.inference._resampling import studentize
from clusterrct.inference._table import EffectsTable
from clusterrct.numerics._distributions import two_sided
from clusterrct.numerics._linalg import zero_below
from clusterrct.pipeline import Estimate

_LEVEL = 0.05
_NOTABLE_BIAS = 1 / 3  # in standard errors; it takes a 5% test past 6%
_FORMATS = {"bias": number}


class Calibration(EffectsTable):
    """A table that prints its verdict too."""

    _metadata: ClassVar[list[str]] = ["notes", "verdict"]
    verdict = ""

    def _paragraphs(self) -> Sequence[str]:
        return [*self.verdict.splitlines(), *self.notes]

    def _as(self, kind: str) -> str:
        write = self.to_string if kind == "text" else self.to_html
        return write(formatters=_FORMATS, float_format="{:.3f}".format) + "\n"


def calibrate(est: Estimate, reps: int, seed: Seed, arm: Hashable) -> Calibration:
    """Take out the estimated effects, reassign all arms, and count false rejections.

    The true effect is then zero, so the mean estimate over the assignments is the bias.
    """
    sums, types = est.sums, est.alternatives()
    arms = slice(None) if arm is None else [est.arm_code(arm) - 1]
    draws = sums.design.assignment.draws(reps, seed)
    effect = np.append(0, est.fit.ate[0])[sums.arm]
    prepared = est.estimator.prepare(sums.shifted(-effect))

    # For each type and arm: tests made, rejections, and sums of errors, estimates and squares.
    totals = np.zeros(1)
    for _, batch in draws.batches(max(map(footprint, types.values())), "Calibration"):
        fit, rows = est.estimator.fit(prepared, batch), []
        for other in types.values():
            estimate, std_err = other.evaluate(fit)
            pvalue = two_sided(studentize(estimate, std_err), other.df(fit, fit.effects))
            made = ~np.isnan(pvalue)
            terms = made, pvalue <= _LEVEL, std_err, estimate, estimate**2
            rows.append([np.where(made, term, 0).sum(axis=0)[arms] for term in terms])
        totals = totals + np.array(rows)
    made = totals[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        rate, std_err, mean, square = (totals[:, i] / made for i in range(1, 5))
        true_error = np.sqrt(square - mean**2)
        mean = zero_below(mean, 1e-9 * true_error)  # rounding error
        se_ratio, shift = (std_err / true_error).mean(axis=1), mean / true_error
        rate, bias = rate.mean(axis=1), mean.mean(axis=1)
        mc_error = np.sqrt(rate * (1 - rate) / made.min(axis=1)) * (not draws.exact)
    columns = {"rejection_rate": rate, "mc_error": mc_error, "se_ratio": se_ratio, "bias": bias}
    table = Calibration(columns, pd.Index(list(types), name="cov_type"))
    undefined = [name for name, count in zip(types, made, strict=True) if count.min() < draws.size]
    as_fitted = shift[list(types).index(est.cov_type)]
    table.verdict = _verdict(table, draws, undefined) + "\n" + _on_bias(est, as_fitted, draws)
    table.notes = list(est.data_warnings)
    return table


def _verdict(table: pd.DataFrame, draws: Draws, undefined: list[str]) -> str:
    rate = table["rejection_rate"]
    groups = {
        "Can be trusted on this trial (2.5% to 7.5%)": rate.between(0.025, 0.075),
        "Safe but conservative (under 2.5%)": rate < 0.025,
        "Reject too often, so do not trust them here (over 7.5%)": rate > 0.075,
    }
    which = f"all {draws.size:,}" if draws.exact else f"{draws.size:,} random"
    lines = [f"How often a 5% test rejects a true null, over {which} assignments."]
    lines += [
        f"{text}: {', '.join(table.index[mask])}." for text, mask in groups.items() if mask.any()
    ]
    if not (rate <= 0.075).any():
        lines.append("No type can be trusted here. Use randomization_test().")
    if draws.size < 500 and not draws.exact:
        lines.append("These draws are too few for a firm verdict; use reps=2000 or more.")
    if undefined:
        lines.append(f"Some assignments gave no variance under {_first_few(undefined)}.")
    lines.append("se_ratio is the mean standard error over the true one.")
    return "\n".join(lines)


def _on_bias(est: Estimate, shift: Array, draws: Draws) -> str:
    """Word each arm's bias, given in true standard errors, and what the check cannot show."""
    worst, noise = np.nan_to_num(abs(shift)).max(), 0 if draws.exact else draws.size**-0.5
    text = "bias is the mean estimate less the truth"
    if worst > max(_NOTABLE_BIAS, 3 * noise):
        text += (
            f". It reaches {worst:.2f} standard errors, which no covariance type mends. The usual "
            "cause is outcomes that vary with cluster size, in arms of unequal counts."
        )
        if not est.fit.n_size_slopes and est.sums.design.panel is None:
            text += ' Try estimator="size_adjusted", with any blocks given as block= alone'
            text += (
                ', or estimator="hajek".' if est.sums.n_blocks > 1 and not est.fit.by_share else "."
            )
    else:
        text += f": here {worst:.2f} standard errors at most"
        text += f", with a Monte Carlo error of {noise:.2f}." if noise else "."
    return (
        f"{text}\nThe check assumes a constant effect: the same for every cluster and person. So "
        "it cannot show the bias from an effect that varies with cluster size, and with two arms "
        "of equal counts in every block it can show no bias at all."
    )
