"""The design and the methods in words, from what was in fact computed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from clusterrct._display import listed
from clusterrct.design._model import ADDITIVE, POOLED, SATURATED
from clusterrct.design._schedule import CROSSOVER, PARALLEL
from clusterrct.inference._description import OverTime
from clusterrct.output._words import some_periods
from clusterrct.report.compute._analysis import BASELINE
from clusterrct.report.compute._data import TrialData
from clusterrct.report.compute._method import Method
from clusterrct.report.plan import _toml
from clusterrct.report.plan._plan import Plan
from clusterrct.report.render._layout import sentence_case, span
from clusterrct.report.render._page import adjustment, counted

_Tables = Mapping[str, pd.DataFrame]

_ESTIMATORS = {
    "wls": "weighted least squares on the rows of the data",
    "means": "weighted least squares on {cluster} means",
    "totals": "least squares on scaled {cluster} totals, adjusted for {cluster} size",
    "ht": "the Horvitz-Thompson estimator on {cluster} totals",
    "totals_unscaled": "least squares on scaled {cluster} totals, adjusted for {cluster} size, "
    "with unscaled covariates",
    "ht_unscaled": "the Horvitz-Thompson estimator on {cluster} totals, with unscaled covariates",
    "hajek": "Hájek's estimator, which pools each arm's weighted mean over the {blocks}",
    "size_adjusted": "weighted least squares, adjusted in each arm for the square root of the "
    "{cluster}'s weight",
    "pair_adjusted": "the covariate adjustment within pairs of Bai, Liu, Shaikh and Tabord-Meehan",
    "strata_adjusted": "the adjustment within strata of Bugni, Canay, Shaikh and Tabord-Meehan",
}
_FORMS = {
    SATURATED: "An impact is estimated in each {block}, and these are averaged with their "
    "total weights.",
    ADDITIVE: "The model has a term for each {block}, and one impact that is common to them.",
    POOLED: "The model has no terms for the {blocks}.",
}
_BY_SHARE = (
    "The model has a term for each {block}, in which each arm is weighted by the inverse of its "
    "share."
)
_VARIANCES = {
    "design": "are design-based, and make no deduction for variation in the effect",
    "design_robust": "are design-based, and corrected for the leverage of each {cluster}",
    "design_fp": "are design-based, for the finite population of the units in the study",
    "CATE": "are design-based, and take the {blocks} as fixed and their units as a sample (CATE)",
    "sampled": "are design-based, and take the units as a sample from a larger population",
    "blocks": "come from the spread of impacts over the {blocks}, taking these as a sample from "
    "a larger population",
    "matched_pair": "are those of Bai, Liu, Shaikh and Tabord-Meehan for matched pairs",
    "stratified": "are those of Bugni, Canay, Shaikh and Tabord-Meehan for stratified trials",
    "pcve": "are cluster-robust, with the {blocks} as clusters",
    **{f"CR{n}": f"are cluster-robust (CR{n})" for n in range(4)},
}


def _worded(template: str, plan: Plan) -> str:
    """Fill in the plan's own words for what was randomized, and within what."""
    noun = plan.noun
    return template.format(
        cluster=noun("clusters", 1), block=noun("blocks", 1), blocks=noun("blocks")
    )


def describe_design(data: TrialData, tables: _Tables) -> str:
    sample, design, plan = tables["sample"], data.everyone.design, data.plan
    if (over_time := OverTime.of(data.everyone)) is not None:
        return _design_over_time(data, over_time, list(sample["arm"]))
    who = people = counted(plan, sample["n"].sum(), "people")
    if design.clusters is not None:
        who = counted(plan, sample["clusters"].sum(), "clusters")
        who += f" with {people}" if data.plan.counts_people else ""
    within = ""
    if design.blocks is not None:
        within = f" within {counted(plan, len(design.blocks), 'blocks')}"
        if design.block_noun == "pair" and "blocks" not in (plan["nouns"] or {}):
            within = f" within {len(design.blocks):,} pairs"
        sizes = design.counts().sum(axis=1)
        if plan.noun("blocks") == "pairs" and (sizes != 2).any():  # or the counts would not add up
            units = plan.noun("people" if design.clusters is None else "clusters")
            within += f" (of {span(sizes, 0)} {units} each)"
    how = " one by one" if design.clusters is None else ""
    control, *others = sample["arm"]
    arms = f"{', '.join(others)} or {control}"
    if len(others) > 3:
        arms = f"{control} or one of {len(others)} other arms"
    text = f"{who} were randomized{how}{within} to {arms}."
    if len(sample) < len(data.arm_names):
        text += " This leaves out arms too small to report."
    return text + (
        f" The data are {plan.noun('clusters', 1)} averages." if plan["cluster_averages"] else ""
    )


def _design_over_time(data: TrialData, found: OverTime, arms: list[str]) -> str:
    plan, design = data.plan, data.everyone.design.as_randomized()
    within = f" within {counted(plan, len(design.blocks), 'blocks')}" if design.blocks else ""
    to = f"{', '.join(arms[1:])} or {arms[0]}"
    if found.kind != PARALLEL:
        to = f"the {found.n_sequences} sequences of a {found.kind}, in which each period is {to}"
    text = f"{counted(plan, design.n_randomized, 'clusters')} were randomized{within} to {to}."
    name = plan.label(plan["period"])
    text += f" The comparison is in {name} {some_periods(found.fitted, found.periods)}."
    if found.baseline:
        text += f" The baseline is {name} {some_periods(found.baseline, found.periods)}."
    if others := found.left_out:
        text += f" Left out for lack of a condition: {name} {some_periods(others, found.periods)}."
    return text


def _over_time(data: TrialData, models: pd.DataFrame) -> list[str]:
    if (found := OverTime.of(data.everyone)) is None:
        return []
    plan, changing = data.plan, data.everyone.design.panel is not None
    where = f" and {plan.noun('blocks', 1)}" if changing and plan["block"] else ""
    sentences = [
        f"The conditions are compared within each period{where}, and these impacts are averaged "
        "with their total weights."
    ] * (len(found.fitted) > 1)
    whose = f"each {plan.noun('people' if plan['person'] else 'clusters', 1)}'s mean outcome"
    uses = {"covariate": "is a covariate", "change": "is subtracted", "none": "is not used"}
    use = plan["baseline_as"] or "covariate"
    if use == "covariate" and not models["covariates"].str.startswith(BASELINE).any():
        use = "none"  # the design left it no slope
    if found.baseline:
        sentences.append(f"At the baseline, {whose} {uses[use]}.")
    return sentences + ["This assumes that no impact carries over."] * (found.kind == CROSSOVER)


def describe_methods(data: TrialData, tables: _Tables, methods: Sequence[Method]) -> list[str]:
    """Return the paragraphs of the methods section."""
    paragraphs = [
        [*_estimation(data, tables, methods), *_inference(data, tables, methods)],
        _preparation(data, tables),
        _missing_data(data, tables),
        _further(data, tables),
        _disclosure(data, tables),
        _defaults(data, tables, methods),
    ]
    return [" ".join(dict.fromkeys(sentences)) for sentences in paragraphs if sentences]


def _estimation(data: TrialData, tables: _Tables, methods: Sequence[Method]) -> list[str]:
    plan, models = data.plan, tables["models"]
    how = _worded(_ESTIMATORS[methods[0].estimator], plan)
    found = [f"Impacts are the effects of assignment (intention to treat), estimated by {how}."]
    if len(tables["sample"]) > 2:
        found.append(
            "All arms are fitted in one model."
            if plan["joint_arms"]
            else "Each arm is compared with the control in an analysis of those two arms alone."
        )
    kinds = models.assign(weighted=models["weights"] != "").groupby(["estimand", "weighted"])
    for (estimand, weighted), part in kinds:
        text = _weighting(data, estimand, weighted)
        if kinds.ngroups > 1:
            text = f"For {listed(part['outcome'].unique())}, {text}"
        found.append(f"{sentence_case(text)}.")
    found += _over_time(data, models)
    if plan["block"] and not methods[0].by_share and data.everyone.design.panel is None:
        found.append(_worded(_FORMS[methods[0].form], plan))
        if plan["block_terms"] == "auto" and methods[0].form == ADDITIVE:
            found.append(_worded("An impact for each {block} would crowd out covariates.", plan))
    elif plan["block"] and methods[0].estimator == "size_adjusted":
        found.append(_worded(_BY_SHARE, plan))
    if methods[0].drops_small_blocks:
        found.append(
            f"{sentence_case(plan.noun('blocks'))} with fewer than two units in an arm, or whose "
            "outcomes vary in no arm, are left out."
        )
    if (models["covariates"] != "").any():
        found.append("Estimates are adjusted for the baseline covariates listed under Models.")
    return [
        *found,
        "The control mean is unadjusted, with the weights of the impact; the treatment mean is "
        "the control mean plus the impact.",
    ]


def _weighting(data: TrialData, estimand: str, weighted: bool) -> str:
    cluster, person = (data.plan.noun(kind, 1) for kind in ("clusters", "people"))
    inside = ", with the plan's weights applied inside it" if weighted else ""
    if estimand == "block" or (estimand == "cluster" and data.plan["cluster"]):
        return f"every {data.plan.noun(estimand + 's', 1)} counts equally{inside}"
    if estimand == "individual" and data.plan["cluster_size"]:
        return f"each {cluster} counts by its full size{inside}"
    if estimand == "individual" and weighted:
        clusters = f", and each {cluster} by the sum of these" if data.plan["cluster"] else ""
        return f"each row counts by its weight{clusters}"
    return f"every {person} counts equally"


def _variance(method: Method) -> str:
    name, options, plan = method.cov_type, method.cov_kwds, method.plan
    if method.samples_blocks:
        return _worded(_VARIANCES["blocks"], plan) + f" ({options.get('parameter', 'PATE')})"
    if name == "design_sp":
        name = "CATE" if method.plan["block"] else "sampled"
    if name == "design_fp" and method.form == ADDITIVE:
        name = "design"
    if name in ("design", "design_fp", "CATE") and method.matched and method.form == SATURATED:
        return f"come from the spread of impacts over the {plan.noun('blocks')}"
    if name == "jackknife" and plan["period"]:
        return "are from the jackknife, which repeats the whole analysis without each unit"
    if name not in _VARIANCES:
        return f"are of the type {name}"
    groups = plan.label(options.get("groups", ""))
    return _worded(_VARIANCES[name], plan) + (f", clustered by {groups}" if groups else "")


def _inference(data: TrialData, tables: _Tables, methods: Sequence[Method]) -> list[str]:
    plan, impacts = data.plan, tables["impacts"]
    variances = list(dict.fromkeys(map(_variance, methods)))
    found = [f"Standard errors {'; for other arms they '.join(variances)}."]
    second_stage = any(m.samples_blocks and m.cov_kwds.get("block_covariates") for m in methods)
    if second_stage and len(tables["covariates"]):
        found.append("That spread is net of a regression on their covariate means.")
    if impacts["robust_low"].notna().any():
        found.append('An interval corrected for the small sample is that of "design_robust".')
    reference = "normal" if (impacts["df"] == float("inf")).all() else "t"
    found.append(
        f"Tests are two-sided at the {100 * plan['alpha']:g}% level and use the {reference} "
        "distribution, as do the intervals."
    )
    if plan["adjust"] != "none":
        arms = " and arms" if len(tables["sample"]) > 2 else ""
        found.append(
            f"Adjusted p-values apply the {adjustment(plan)} method to the full-sample "
            f"impacts of all reported outcomes{arms} in a domain."
        )
    if impacts["effect_size"].notna().any():
        given = [o for domain in plan.domains for o in domain.outcomes if o.sd is not None]
        sd = f"the outcome's standard deviation among the control arm's {plan.noun('people')}"
        if tables["models"]["weights"].ne("").any():
            sd += " (weighted, where there are weights)"
        if plan["cluster_averages"]:
            sd = "the standard deviation given in the plan"
        elif given:
            each = listed(f"{one.sd:g} for {one.label}" for one in given)
            sd += f", or by that given in the plan ({each})"
        found.append(f"An effect size is the impact divided by {sd}.")
    return found


def _preparation(data: TrialData, tables: _Tables) -> list[str]:
    plan, found = data.plan, []
    reported = set(tables["models"]["outcome"])
    for outcome in (one for domain in plan.domains for one in domain.outcomes):
        if (index := outcome.index) and outcome.label in reported:
            how = "mean" if index.method == "mean" else "inverse-covariance weighted mean"
            whose = "all arms together" if index.sd == "all" else "the control arm"
            reverse = (
                f", with {listed(map(plan.label, index.reverse))} reversed" if index.reverse else ""
            )
            found.append(
                f"{outcome.label} is an index, in standard deviations of {whose}: the "
                f"{how} of {listed(map(plan.label, index.columns))}{reverse}."
            )
    steps = {
        "exposure": "For an outcome with an exposure, the impact is on events per unit of it.",
        "select_covariates": "Covariates beyond those named in the plan were chosen by the lasso.",
        "prognostic_score": "The prognostic score is a cross-fitted prediction of the outcome from "
        "baseline variables, and serves as one covariate.",
    }
    return found + [text for step, text in steps.items() if tables["models"][step].ne("").any()]


def _missing_data(data: TrialData, tables: _Tables) -> list[str]:
    plan = data.plan
    found = ["Rows with no value of an outcome are left out of that outcome's analysis."]
    if tables["models"]["response_weights"].ne("").any():
        classes = f", averaged in {plan['response_classes']} classes"
        found.append(
            "Where Models lists response weights, the others count by the inverse of their chance "
            f"of having a value, predicted in each arm{classes * bool(plan['response_classes'])}."
        )
    if len(tables["bounds"]):
        found.append(
            "Lee's bounds trim the highest or lowest outcomes of the arm that lost fewer; their "
            f"interval comes from {plan['reps']:,} bootstrap draws with seed {plan['seed']}."
        )
    if not any(role == "covariate" for role, _ in plan.columns()):
        return found
    if plan["max_missing"] < 1:
        found.append(
            f"A covariate that is missing for more than {100 * plan['max_missing']:g}% of an arm "
            "is not used."
        )
    if plan["missing_covariates"] == "drop":
        found.append("Rows with a missing covariate are left out.")
    else:
        steps = [f"the {plan.noun('clusters', 1)}"] * bool(plan["cluster"])
        steps += [f"the arm within the {plan.noun('blocks', 1)}"] * bool(plan["block"])
        found.append(
            "A missing covariate takes the mean of "
            f"{' or, failing that, of '.join([*steps, 'the arm'][:2])}"
            f"{' or of the whole arm' if len(steps) == 2 else ''}, separately for each outcome."
        )
    if plan["min_per_covariate"]:
        units = plan.noun("clusters" if plan["cluster"] else "people")
        blocks = (
            f" ({plan.noun('blocks')}, where those are taken as a sample)" if plan["block"] else ""
        )
        found.append(
            f"Covariates are used only with at least {plan['min_per_covariate']:g} {units} for "
            f"each{blocks}."
        )
    return found


def _further(data: TrialData, tables: _Tables) -> list[str]:
    found = []
    if len(tables["ratios"]):
        found.append(
            "A ratio is that of the arms' adjusted means, or of their odds; its interval and test "
            "are those of its logarithm, by the delta method."
        )
    if len(tables["subgroups"]):
        shared = "allows for" if data.plan["subgroup_covariance"] else "ignores"
        common = tables["models"]["estimator"].isin(["wls", "means"]).all()
        common &= data.everyone.design.panel is None
        found.append(
            f"Subgroups {'share' if common else 'each have their own estimate of'} the slopes of "
            "any covariates, and their effect sizes use the full sample's standard deviation. The "
            f"test of equal impacts {shared} any covariance between subgroups; it is given in a "
            "small-sample (F) form, and then in the chi-squared form, which rejects more often. "
            "Subgroup p-values are not adjusted for multiple testing."
        )
    if len(tables["compliers"]):
        found.append(
            "The complier effect is the impact on the outcome divided by the impact on receipt, "
            "with a standard error that allows for the error in both. It assumes that assignment "
            "acts only through receipt and never discourages it. The Anderson-Rubin interval "
            "stays valid when compliance is weak."
        )
    further = {
        "joint_tests": "A joint test is Hotelling's, and allows for the outcomes' correlations.",
        "moderators": "Each moderator is added to the model on its own, with its product with the "
        "treatment, among the rows that have it.",
        "iv": "Effects by instruments are two-stage least squares, with the model of the impacts "
        "and the arms as instruments.",
        "spillovers": "Direct, spillover and total effects compare means among those with and "
        "without an offer, with the weight of all the members of their cluster.",
        "quantiles": "Quantile effects fit the model of the impacts to each row's influence on its "
        "arm's quantile. Their intervals hold one at a time.",
        "win_probabilities": "Win probabilities fit the model of the impacts to the share of the "
        "other arm that each row beats.",
    }
    if any(one.event for domain in data.plan.domains for one in domain.outcomes):
        found.append(
            "The impact on the time until an event is that on the area under each arm's "
            "Kaplan-Meier curve, up to the horizon. It assumes that the end of follow-up is "
            "unrelated to the risk of the event, within an arm."
        )
    found += [text for name, text in further.items() if len(tables.get(name, ()))]
    if len(tables["balance"]):
        joint = tables["balance"]["pvalue_joint"].notna().any()
        rows = "the rows of the baseline" if data.plan["period"] else "each outcome's sample"
        found.append(
            f"Baseline differences are estimated on {rows}, with its weights and "
            f"{data.plan.noun('blocks')} and without imputation, and are standardized by the "
            "standard deviation pooled within arms."
            + (" The joint test is Hotelling's, on complete rows." if joint else "")
        )
    return found


def _disclosure(data: TrialData, tables: _Tables) -> list[str]:
    rules = data.rules
    found = [
        f"To protect participants, a variable is reported only if every arm has at least "
        f"{rules.min_group_size} {rules.noun} with data and its values vary in every arm"
        + (", unless it is an outcome with two values." if rules.min_binary_count == 0 else ".")
    ]
    if rules.min_binary_count > 1:
        found.append(
            f"If it has two values, each must occur at least {rules.min_binary_count} times in "
            "every arm."
        )
    if any(domain.subgroups for domain in data.plan.domains):
        found.append("If one subgroup fails these rules, all those of its variable are left out.")
    if data.plan["block"] or data.plan["cluster"]:
        found.append(_worded("No result is given for a single {block} or {cluster}.", data.plan))
    if data.plan["round_binary"] and any(
        t["percent"].any() for t in tables.values() if "percent" in t
    ):
        found.append(
            "Yes-or-no variables are in whole percentage points, with one decimal from 1,000 "
            f"{rules.noun} in the smaller arm and two from 10,000."
        )
    if len(tables["events"]):
        found.append("Each arm's count of events is exact.")
    return found


def _defaults(data: TrialData, tables: _Tables, methods: Sequence[Method]) -> list[str]:
    from clusterrct import __version__

    plan = data.plan
    source = "RCT-YES (Schochet 2016, NCEE 2015-4011)"
    source = source if plan.defaults == "rct-yes" else "its function wls"
    changes = "; ".join(_toml.line(*item) for item in plan.changes().items())
    found = [
        f"Computed by clusterrct {__version__} with the defaults of {source}"
        + (f", and these settings from the plan: {changes}." if changes else ".")
    ]
    keeps = [
        m.form == SATURATED and not (m.samples_blocks or m.drops_small_blocks) for m in methods
    ]
    if plan.defaults == "rct-yes" and any(keeps):
        found.append(
            f"Unlike in RCT-YES, any {plan.noun('blocks', 1)} with a single unit in an arm, or "
            "with no variation in the outcome, stays in the analysis."
        )
    own = {kind: plan.noun(kind) for kind in ("clusters", "blocks") if plan.noun(kind) != kind}
    if own:
        words = listed(f"the {kind} are the {noun}" for kind, noun in own.items())
        found.append(f"In the notes and the settings, {words}.")
    if plan.defaults == "rct-yes" and len(tables["compliers"]):
        found.append("Rows with no value of receipt count in all but the complier effects.")
    return found
