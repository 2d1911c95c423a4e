"""A commented plan to start from."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from clusterrct.report.plan._schema import VERSION
from clusterrct.report.plan._toml import line, value

_LIKELY = {
    "treatment": r"t|tr|trt|tx|treat|treated|treatment|arm|assigned|assignment|condition",
    "cluster": r"(cluster|school|village|clinic|hospital|practice|community|class|classroom)",
    "block": r"block|stratum|strata|pair",
    "outcomes": r"y|outcome",
}

_TEXT = """\
# An analysis plan. Fill it in, then run: clusterrct report {name}
# A line that starts with # has no effect; remove the # to use a setting.
#
{columns}

version = {version}  # the format of this file; leave it as it is
{data}
{read}# title = "Impact evaluation"

# ---- The design ----

# The arm that was assigned; or a list of 0/1 columns, one for each treatment.{treatment}
# The control arm, unless it is 0 or is called control, placebo or comparison.
# control = "usual care"

# The groups that were randomized. Without this, each row counts as randomized on its own.{cluster}

# The blocks, strata or pairs within which they were randomized.{block}

# For a row in each survey round, or in each period of a stepped wedge or a crossover.
# If conditions change within a cluster, also remove the line that sets cov_type.
# period = "column"
# baseline = 2020  # the period before the treatment, or false
# person = "column"  # if the same people are followed

# If each outcome counts the events among the people of its row:
# trials = "column"  # their number

# For data with a row of averages for each cluster:
# cluster_averages = true
# count = "column"  # the number of people behind each row
# full_sample = "column"  # 1 in the rows of whole clusters, 0 in those of subgroups

# ---- The analysis ----

# Standard errors that allow for few or unequal clusters. For RCT-YES's own figures, remove this
# line; population ("finite", "PATE", "UATE" or "CATE") then chooses among its variances.
cov_type = "design_robust"

# An impact for each block ("interactions"); but in pairs, where that leaves nothing to estimate
# the covariates' slopes from, block effects only ("main"). For RCT-YES's rule, remove this line.
block_terms = "auto"

# The values shown below are the defaults.
# defaults = "rct-yes"  # or "wls": people count equally, and no covariate is imputed
# estimand = "cluster"  # the average "cluster", "individual" or "block"
# alpha = 0.05
# adjust = "benjamini-hochberg"  # within each domain; or "romano-wolf", "holm", "none"
# joint_test = false  # the test that all the impacts of a domain are zero
# max_missing = 0.3  # a covariate with a larger share missing in an arm is not used
# min_per_covariate = 5  # clusters needed for each covariate
# min_group_size = 10  # smaller groups are not reported

# ---- Names for the report ----

# labels = {{ "column" = "Reading score" }}
# arm_labels = {{ "0" = "Usual practice", "1" = "Tutoring" }}
# nouns = {{ people = "pupils", clusters = "schools", blocks = "districts" }}

# ---- The outcomes: repeat this part for each domain ----

[[domains]]
name = "Main outcomes"{outcomes}
# covariates = ["column"]  # measured before the treatment
# balance = ["column"]  # baseline variables to compare between the arms
# subgroups = ["column"]
# receipt = ["column"]  # 1 for those who took the treatment, for complier effects
# iv = ["column"]  # an amount received, for its effect with the arms as instruments
# moderators = ["column"]  # baseline variables with which the impact may vary
# offered = "column"  # 1 for those offered the treatment within their cluster, for spillovers
# quantiles = [0.25, 0.5, 0.75]
# win_probability = false  # for grades and skewed outcomes
# weights = "column"
# exposure = "column"  # person-time, if the outcomes are counts of events
# scale = "difference"  # "risk" (for rates too) or "odds" adds the ratio
# lee_bounds = false  # bounds on the impact, where outcomes are missing
# compare_lost = ["column"]  # baseline variables on which to compare those lost with the rest
"""


def starter_plan(data: pd.DataFrame, path: str, read: Mapping[str, Any], name: str) -> str:
    """Write a plan for a data file, guessing roles only from names that leave little doubt."""
    names = [str(column) for column in data.columns]
    settings = {}
    for role, pattern in _LIKELY.items():
        likely = [n for n in names if re.fullmatch(rf"({pattern})([ _.]?id)?", n, re.IGNORECASE)]
        wrap: Any = list if role == "outcomes" else "".join
        if len(likely) == 1:
            text = f"{line(role, wrap(likely))}  # guessed from its name: check it"
        elif role in ("treatment", "outcomes") or likely:
            # Left blank, so that the plan cannot run until someone has chosen.
            text = f"{line(role, wrap([]))}  # fill this in"
        else:
            text = "# " + line(role, "column")
        settings[role] = "\n" + text
    listing = "The columns of the data: " + ", ".join(map(value, names))
    return _TEXT.format(
        name=value(name),
        columns=textwrap.fill(
            listing, 96, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False
        ),
        version=VERSION,
        data=line("data", path),
        read=line("read", read) + "\n" if read else "",
        **settings,
    )
