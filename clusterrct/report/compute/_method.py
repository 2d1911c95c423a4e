"""From a plan and a design to a model and a procedure."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from clusterrct._display import listed
from clusterrct.covariance import _registry as registry
from clusterrct.design._design import Design
from clusterrct.design._model import ADDITIVE, POOLED, SATURATED
from clusterrct.errors import DesignError
from clusterrct.estimators._registry import get_estimator
from clusterrct.pipeline import Specification
from clusterrct.report.plan._plan import Plan


@dataclass(frozen=True)
class Method:
    """How one comparison is analysed. ``matched``: no block has two units in each arm."""

    plan: Plan
    form: str
    estimator: str
    cov_type: str
    cov_kwds: dict[str, Any]
    matched: bool

    @classmethod
    def choose(cls, plan: Plan, design: Design, form: str | None = None) -> Method:
        """Follow the plan; ``form`` stands in for its ``block_terms``."""
        asked = form or plan.form
        rct_yes, blocked = plan.defaults == "rct-yes", design.blocks is not None
        if design.panel is not None:
            return cls._where_conditions_change(plan)
        counts = design.counts()
        matched = len(counts) > 1 and bool((counts.min(axis=1) < 2).all())
        on_means = rct_yes and design.clusters is not None
        estimator = get_estimator(plan["estimator"] or ("means" if on_means else "wls"))
        form = (asked or SATURATED) if blocked else POOLED

        cov_type, options = plan["cov_type"] or estimator.cov_type, dict[str, Any]()
        if plan["period"] and not plan["cov_type"] and cov_type == "design":
            cov_type = "design_robust"
        if not plan["cov_type"] and (plan["population"] or (rct_yes and cov_type == "design")):
            usual = "PATE" if matched and form == SATURATED else "finite"
            population = plan["population"] or usual
            cov_type = "design_fp" if population == "finite" else "design_sp"
            if population != "finite":
                options["parameter"] = population
            if form != SATURATED and blocked and population in ("PATE", "UATE"):
                raise DesignError(
                    f"The {population} needs an effect in each block. Leave out block_terms, or "
                    'set population = "CATE" or "finite".'
                )
            if rct_yes:
                options["r2_adjust"] = False
                if form != ADDITIVE or len(design.arms) == 2:
                    options["shares"] = "count"
                if blocked and population in ("PATE", "UATE"):
                    options["block_covariates"] = True
        cov_type, options = registry.canonical_name(cov_type), options | (plan["cov_kwds"] or {})

        cov = registry.get(cov_type, False)(**options)
        forms = [form] if asked else [form, POOLED]
        forms = [
            f for f in forms if f in estimator.forms and cov._accepts(estimator.name, f, blocked)
        ]
        if not forms:
            if asked and form not in estimator.forms:
                raise DesignError(
                    f"The estimator {estimator.name!r} does not take block_terms = "
                    f'"{plan["block_terms"]}". Leave block_terms out.'
                )
            working = registry.accepting(lambda c: c._accepts(estimator.name, form, blocked), False)
            raise DesignError(
                f"The covariance type {cov_type!r} has no meaning for the model '{form}' with the "
                f"estimator {estimator.name!r}{'' if blocked else ' and no blocks'}. Change "
                f"block_terms or estimator, or choose from {', '.join(working) or 'none'}."
            )
        return cls(plan, forms[0], estimator.name, cov_type, options, matched)

    @classmethod
    def _where_conditions_change(cls, plan: Plan) -> Method:
        cov_type = registry.canonical_name(plan["cov_type"] or "jackknife")
        estimator = plan["estimator"] or "wls"
        unfit = {
            "cov_type": not registry.get(cov_type, True)._serves_changes,
            "estimator": estimator not in ("wls", "means"),
            "block_terms": plan.form not in (None, SATURATED),
        }
        for name in (name for name, wrong in unfit.items() if wrong):
            raise DesignError(
                f'{name} = "{plan[name]}" is for clusters that stay in one arm, and here their '
                f"conditions change. Leave {name} out."
            )
        return cls(plan, SATURATED, estimator, cov_type, plan["cov_kwds"] or {}, False)

    @property
    def samples_blocks(self) -> bool:
        """Whether the variance comes from the spread of the blocks' effects."""
        sampled = self.cov_type == "design_sp" and self.cov_kwds.get("parameter") != "CATE"
        return sampled and self.form == SATURATED

    @property
    def to_keep_covariates(self) -> str:
        """Name the change of plan that lets a matched trial adjust for covariates."""
        plan, cov = self.plan, registry.get(self.cov_type, False)(**self.cov_kwds)
        in_the_way = {
            "estimator": ADDITIVE not in get_estimator(self.estimator).forms,
            "population": plan["population"] in ("PATE", "UATE"),
            "cov_type": not cov._accepts(self.estimator, ADDITIVE, True),
            "cov_kwds": self.cov_type == "design_sp",
        }
        stray = [name for name, wrong in in_the_way.items() if wrong and plan[name]]
        without = f", without {listed(stray)}" if stray else ""
        return f'To keep covariates, the plan needs block_terms = "main"{without}.'

    @property
    def by_share(self) -> bool:
        return get_estimator(self.estimator).fit.by_share

    @property
    def form_for_rows(self) -> str:
        """The form whose rule drops incomplete blocks; weights by shares need every arm too."""
        return SATURATED if self.by_share else self.form

    @property
    def drops_small_blocks(self) -> bool:
        wanted = self.plan["small_blocks"] == "drop"
        return wanted and self.form == SATURATED and not self.samples_blocks

    def spec(self, weighted: bool) -> Specification:
        plan = self.plan
        # In RCT-YES, weights also say how much each cluster counts (chapter 7, section a).
        equal = plan.defaults == "rct-yes" and plan["cluster"]
        equal = equal and not (weighted or plan["cluster_size"])
        estimand = plan["estimand"] or ("cluster" if equal else "individual")
        return Specification(estimand, self.estimator, self.cov_type, self.cov_kwds, plan["use_t"])
