"""The regression that a formula asks for, as an estimator sees it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from clusterrct._typing import Array
from clusterrct.errors import refusal

POOLED, ADDITIVE, SATURATED = "T", "T + block", "T*block"


@dataclass(frozen=True)
class Model:
    """What an estimator needs to know of a formula.

    Slope ``c`` multiplies ``by_arm[c, arm] * covariates[base[c]]``, so a new assignment changes
    no row-level column. Each arm has its own mean, unless a factorial leaves out interactions:
    its effects are then ``factorial`` (arms, columns) times fewer coefficients.
    """

    form: str
    covariates: list[str]
    slopes: list[str]
    base: Array
    by_arm: Array
    factorial: Array | None = None

    @classmethod
    def additive(cls, form: str, covariates: list[str], n_arms: int) -> Model:
        """Describe a model in which each covariate has one slope for all arms."""
        size = len(covariates)
        return cls(form, covariates, covariates, np.arange(size), np.ones((size, n_arms)))

    @property
    def crossed(self) -> bool:
        """Whether some slope differs between arms."""
        return bool((self.by_arm != self.by_arm[:, :1]).any())

    def with_crossed(self, name: str, treatment: str, arms: Sequence[Hashable]) -> Model:
        """Add a covariate with a slope in each arm: the control's, and the others' differences.

        It comes first, so that a covariate which is collinear with it is the one dropped.
        """
        name += "_" if name in self.slopes else ""
        labels = [""] if len(arms) == 2 else [f"[T.{x}]" for x in arms[1:]]
        slopes = [name, *(f"{treatment}{x}:{name}" for x in labels)]
        return self._led_by(slopes, np.vstack([np.ones(len(arms)), np.eye(len(arms))[1:]]))

    def with_common(self, name: str) -> Model:
        """Add a covariate with one slope for all arms, likewise first."""
        return self._led_by([name], np.ones((1, self.by_arm.shape[1])))

    def _led_by(self, slopes: list[str], by_arm: Array) -> Model:
        return replace(
            self,
            covariates=[slopes[0], *self.covariates],
            slopes=[*slopes, *self.slopes],
            base=np.concatenate([np.zeros(len(slopes), np.intp), self.base + 1]),
            by_arm=np.vstack([by_arm, self.by_arm]),
        )

    def require_own_means(self, step: str) -> None:
        if self.factorial is not None:
            raise refusal(
                "effects_add_up",
                "{step} needs each arm's own mean, and this formula takes the treatments' "
                "effects to add up.",
                "Cross them with '*', or name one at a time as treatment=.",
                step=step,
            )
