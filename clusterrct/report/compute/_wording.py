"""The core's notes, chosen by code and worded for a report's readers or for the plan's author."""

from __future__ import annotations

from typing import NamedTuple

from clusterrct.notes import Note
from clusterrct.report.plan._plan import Plan

# Statements that name an option, use the core's nouns, or give a figure in other units than the
# report's. {own} has the plan's nouns.
_FOR_READERS = {
    "block_covariates": "The standard error leaves out the spread among {own.blocks} that "
    "covariates explain. If the impact varies with them, the interval is too narrow for the "
    "population.",
    "rejects_too_often": "The interval may be too narrow. With so few or such unequal {own.units}, "
    "a 5% test would find an effect where there is none about {size:.0%} of the time.",
    "joint_test_ignores_blocks": "The joint test follows RCT-YES in ignoring the {own.blocks}, "
    "which costs it power.",
    "weights_unused": "Every row counts equally, so the weights have no effect.",
    "size_bias": "The outcome or the impact appears to vary with the {what} of the {own.units}, "
    "which puts the estimate{arm} off by about {errors:.1f} standard errors.",
    "unequal_block_effects": "The arms' shares and the impacts both differ across the "
    "{own.blocks}, so this model misses the average impact{arm} by about {errors:.1f} standard "
    "errors.",
    "skewed_outcome": "The outcome is skewed and the arms are unequal, so the interval may be too "
    "narrow.",
    "narrow_for_population": "The standard error is {less:.0%} smaller for leaving out the spread "
    "among {own.blocks} that covariates explain, so the interval is too narrow for the population.",
    "blocks_unused": "The model leaves out the {own.blocks}, so it gains nothing from them.",
    "borrowed_variance": "One {own.block} has a single {own.unit} in an arm, so it borrows its "
    "variance from the other {own.blocks}.",
    "small_blocks": "For {own.blocks} with a single {own.unit} in an arm, the variance comes from "
    "the spread of their impacts, which errs on the large side.",
    "single_cells": "The standard error misses the variance of an arm in those {own.blocks} where "
    "it has a single {own.unit}, or lies in a single group.",
    "all_cells_single": "An arm has a single {own.unit} in every {own.block}, which leaves this "
    "kind of standard error nothing to go on.",
    "all_cells_in_one_group": "In every {own.block} an arm lies in a single group of {name!r}, "
    "which leaves no residual to estimate its variance from.",
    "incomplete_blocks": "Some {own.blocks} lack an arm, which this method does not allow for.",
    "no_complete_block": "No {own.block} has {arms}, so the arms cannot be compared within "
    "{own.blocks}.",
    "few_pairs": "With fewer than 50 {own.blocks} this large-sample test can reject too often.",
    "neighbours": "The variance compares neighbouring {own.blocks}, {how}.",
    "ignores_clusters": "The standard errors ignore the {own.units}, so they are likely too small.",
    "small_strata": "The {own.blocks} hold too few {own.units} in each arm for this method, which "
    "needs large ones to give a sound standard error.",
    "unbalanced_strata": "This variance takes the arms as balanced within every {own.block}, which "
    "they are not in these rows, so it can be far too small.",
    "unequal_shares": "The treated share differs across the {own.blocks} (from {least:.0%} to "
    "{most:.0%}), so the pooled difference may be biased.",
    "unequal_pairs": "The {own.units} differ in size by more than half in {count} of {pairs} "
    "pairs. This adjustment can then lose precision, and it changes if a constant is added to the "
    "outcome.",
    "confounded_covariates": "The data cannot tell {names} from the treatment, so the impact is "
    "not adjusted for it. If it is one category, the impact may depend on which one went.",
    "many_covariates": "The arms and {own.blocks} leave few {own.units} to estimate {slopes}, so "
    "adjusting may add much noise.",
    "merged_ids": "The ids in {name!r} were read as numbers, so two of them may have become one.",
    "product_by_hand": "The covariate {name!r} is 0 throughout the {arm} arm, like a product with "
    "the treatment. The impact is then not the average one.",
    "no_df": "There are too few {own.units} to leave any degrees of freedom.",
    "too_few_clusters": "There are too few {own.units} to estimate a variance for this model.",
    "too_few_blocks": "There are too few {own.blocks} to estimate a variance for this model.",
    "too_few_per_column": "It needs {least:g} {own.units} for each of the {count} columns.",
    "too_many_columns": "There are too few {own.units} for so many columns.",
    "blocks_not_compared": "The test leaves out the {own.blocks} whose impact has no variance.",
    "small_cells_compared": "Most {own.blocks} hold fewer than five {own.units} in an arm, so this "
    "large-sample test rejects too often.",
    "few_events": "In the arm {arm}, the {what} of {name!r} rest on the equivalent of only "
    "{count:.1f} {own.units}, so the interval is only a rough guide.",
    "too_few_respondents": "Lee bounds need outcomes from two or more {own.units} of each arm, in "
    "{own.blocks} that have both arms compared.",
    "nobody_lost": "Nobody in the data lacks the outcome, so the bounds are the impact itself. "
    "They do not allow for any who were randomized and are not in the data.",
    "lasso_size": "The lasso chose among {candidates} with few {own.units}. The standard error "
    "takes the choice as given, so a 5% test can find an effect where there is none over 7% of the "
    "time.",
    "score_without_signal": "The prognostic score does not predict the outcomes of the {own.units} "
    "held out. Adjusting for it gains nothing, and can pull the impact towards zero.",
}

_ROBUST = 'Set cov_type = "design_robust", without population or cov_kwds.'
_KEEP_SPREAD = "To keep that spread, set cov_kwds = { block_covariates = false }."
_FEWER = "Use fewer covariates."
_BY_BLOCK = 'Set block_terms = "interactions", with an estimator that allows it.'
_ADVICE = {
    "rejects_too_often": _ROBUST,
    "few_pairs": _ROBUST,
    "unequal_spread": _ROBUST,
    "coarser_cluster": "If those were randomized, name that column alone as the cluster.",
    "possible_blocks": "If it was randomized within them, name that column as the block.",
    "amount_as_arms": "If they are arms, name the control in the plan.",
    "product_by_hand": "Leave it out of the covariates, and list the variable under subgroups.",
    "merged_ids": "Read the column as text.",
    "no_control": 'Name it in the plan: control = "...".',
    "treatment_varies": "Set cluster to the unit that was randomized, and treatment to what was "
    "assigned, not what was received. If people were randomized within these, name them as block, "
    "or set treatment to each one's own arm and offered to the people's; "
    "if the treatment changes over time, name that column as period.",
    "changes_over_time": 'Name that column in the plan: period = "...", with the unit that was '
    "randomized as the cluster. If it is not time, set period = false.",
    "average_over_rounds": 'Name that column in the plan: period = "...", with baseline. If they '
    "are not rounds, set period = false.",
    "arm_on_some_rows": "If it holds the assigned arm, fill it in for every row, and set period "
    "and baseline.",
    "baseline_unknown": "Name them in the plan with baseline, or set baseline = false.",
    "treated_baseline": "Leave baseline out.",
    "no_follow_up": "Set baseline to the periods before the treatment.",
    "unordered_periods": "Give them as numbers or dates.",
    "mixed_cells": "Set treatment to what was assigned, and remove the rows of a period in which a "
    "cluster switched.",
    "one_sequence": "Check the treatment column.",
    "no_period_compared": "Check the treatment, the period and the block.",
    "few_switch_back": "If that is a slip, or was not assigned, correct the treatment.",
    "no_baseline": 'Set baseline_as = "none" if there is none.',
    "no_baseline_slope": 'Set baseline_as = "change", or "none".',
    "baseline_gaps": 'baseline_as = "none" does without the baseline.',
    "few_in_condition": "Check it with the randomization test of wls().",
    "lone_cells": "Leave cov_type out.",
    "no_ratio_of_change": "Leave baseline_as out.",
    "size_bias": 'Set estimator = "size_adjusted", without block_terms, population, cov_type or '
    "cov_kwds.",
    "unequal_block_effects": _BY_BLOCK,
    "joint_test_rejects_too_often": _ROBUST,
    "family_rejects_too_often": _ROBUST,
    "skewed_outcome": "Check it with the randomization test of wls().",
    "narrow_interval": _ROBUST,
    "too_few_instruments": "List no more columns in iv than there are arms besides the control.",
    "not_identified": "Leave a column out of iv.",
    "no_interaction": 'If it describes the blocks, set block_terms = "main".',
    "needs_regression": 'Set estimator = "wls".',
    "unlike_variances": 'Set block_terms = "main".',
    "skewed_items": 'Give the outcome index_sd = "all".',
    "nobody_lost": "Add their rows, with the outcome empty.",
    "nothing_to_bound": "If some were lost, add their rows, with the outcome empty.",
    "weights_cancel": "To make up for those who were lost, list predictors in response_weights.",
    "block_covariates": _KEEP_SPREAD,
    "narrow_for_population": _KEEP_SPREAD,
    "few_groups": 'Set cov_type = "CR2", with the same groups.',
    "missing_groups": "Fill them in.",
    "groups_split_clusters": "Leave groups out of cov_kwds.",
    "single_group_arm": "Leave groups out of cov_kwds.",
    "all_cells_in_one_group": 'Set block_terms = "main", or leave groups out of cov_kwds.',
    "groups_look_randomized": "If so, name them as the cluster, and leave groups out of cov_kwds.",
    "single_cells": _ROBUST,
    "all_cells_single": _ROBUST,
    "ignores_clusters": _ROBUST,
    "small_strata": 'Set estimator = "wls" and cov_type = "design_robust".',
    "unequal_pairs": 'Compare estimator = "wls".',
    "unequal_shares": _BY_BLOCK,
    "unbalanced_strata": _BY_BLOCK,
    "many_covariates": 'Use fewer covariates, or set block_terms = "main".',
    "differential_attrition": "Consider lee_bounds = true, compare_lost and response_weights.",
    "extreme_weights": "List fewer columns in response_weights, or set response_classes = 5.",
    "no_similar_respondents": "lee_bounds = true does not need similar respondents.",
    "lasso_size": "Name the covariates in advance, or list them in prognostic_score instead.",
    "score_without_signal": "Leave prognostic_score out.",
    "negative_weights": 'Set method = "mean", or leave out outcomes that repeat others.',
    "singular_items": 'Set method = "mean", or leave one out.',
    "constant_item": "Leave it out of the index.",
    "coded_outcome": "Code no as 0 and yes as 1.",
    "outcome_out_of_range": 'For a rate or a mean, set scale = "risk".',
    "no_df": _FEWER,
    "too_few_rows": _FEWER,
    "weights_unused": 'Set estimand = "individual".',
    "needs_blocks": 'Name them: block = "...".',
    "no_complete_block": "Check that block names the groups within which units were randomized.",
    "negative_compliance": "Check that 1 means received.",
    "no_compliers": "Check that it records who received the treatment.",
    "receipt_unrecorded": "If nobody there could receive the treatment, fill in 0 in the data.",
    "two_stages": "For a trial in two stages, name the groups as the cluster, their own arm as the "
    "treatment, and each person's offer as offered.",
    "ordinal_outcome": "win_probability = true needs only their order.",
    "tied_quantile": "Add an outcome that is 1 at or below a value, or set win_probability = true.",
    "thin_tail": "Choose quantiles nearer to 0.5.",
    "beyond_follow_up": "Choose an earlier horizon, or earlier times.",
    "censored_rows_lost": "Give them the time at which their follow-up ended, and 0 as the event.",
    "direct_unadjusted": _FEWER,
    "offer_never_varies": "Set offered to each person's own offer.",
    "offer_in_formula": "Leave it out of the covariates.",
    "rounds_to_zero": "If the report's readers may see more digits, set round_binary = false.",
}


class Nouns(NamedTuple):
    """A plan's words for what was randomized, and within what."""

    unit: str = "cluster"
    units: str = "clusters"
    block: str = "block"
    blocks: str = "blocks"

    @classmethod
    def of(cls, plan: Plan) -> Nouns:
        kinds = ("clusters" if plan["cluster"] else "people", "blocks")
        return cls(*(plan.noun(kind, count) for kind in kinds for count in (1, 2)))


def for_readers(note: str, own: Nouns) -> str:
    """Mask clusters and blocks, and leave out the advice. The report's own sentences are safe."""
    if not isinstance(note, Note):
        return note
    fields = {
        name: for_readers(value, own) if isinstance(value, Note) else value
        for name, value in note.fields.items()
    }
    if "unit" in fields and own.units == f"{own.unit}s":  # the core's plural
        fields["unit"] = own.unit
    statement = None if "note" in fields else _FOR_READERS.get(note.code)
    return Note(note.code, statement or note.statement, **fields, own=own)._public().strip()


def dropped_blocks(plan: Plan, count: int) -> Note:
    """Stand in for the core's note, whose count comes with the core's noun."""
    text = "Dropped {count:,} {blocks} for lack of an arm."
    return Note("dropped_blocks", text, count=count, blocks=plan.noun("blocks", count))


def advice(note: str) -> str:
    if not isinstance(note, Note):
        return ""
    return str(note.fields.get("remedy") or _ADVICE.get(note.code, ""))


def for_analyst(note: str) -> str:
    """Word a note in full, with the names that a report masks, and with advice on the plan."""
    statement, remedy = str(_statement(note)), advice(note)
    return f"{statement.removesuffix(remedy).strip()} {remedy}".strip()


def _statement(value: object) -> object:
    if not isinstance(value, Note):
        return value
    return value.statement.format(**{name: _statement(one) for name, one in value.fields.items()})
