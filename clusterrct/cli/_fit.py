"""The commands ``demo`` and ``fit``."""

from __future__ import annotations

import argparse
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import clusterrct as crt
from clusterrct.cli._shared import add_columns, add_command, add_file, columns, flag, given, read
from clusterrct.errors import DesignError, _first_few

if TYPE_CHECKING:
    import pandas as pd

_OPTIONS = {
    "control": ("LABEL", "the control arm; by default 0, control, placebo or comparison"),
    "weights": ("COLUMN", "sampling weights"),
    "response_weights": ("COLUMN", "weights that make up for those lost, whose rows must be there"),
    "cluster_size": ("COLUMN", "each cluster's full size, if only some members are in the file"),
    "exposure": ("COLUMN", "person-time: the outcome is a count, and effects are on the rate"),
    "trials": ("COLUMN", "the people in each row: the outcome counts those with the event"),
    "estimand": ("NAME", "individual (default), cluster or block"),
    "estimator": ("NAME", "wls (default), size_adjusted, hajek, means, totals and others"),
    "cov_type": ("NAME", "design (default), design_robust, CR1, CR2, matched_pair and others"),
    "missing": ("RULE", "drop (default) or raise"),
    "incomplete_blocks": ("RULE", "drop (default), or keep the blocks with one arm as Stata does"),
    "period": ("COLUMN", "time: survey rounds, or the periods of a stepped wedge or a crossover"),
    "baseline_as": ("USE", "covariate (default), change or none"),
    "family": ("NAME", "binomial or poisson: fit that working model in place of least squares"),
}


def add_commands(commands: argparse._SubParsersAction) -> None:
    add_command(commands, "demo", _demo, "analyse a simulated trial")
    parser = add_command(commands, "fit", _fit, "estimate the effect on one outcome, or several")
    add_file(parser)
    parser.add_argument(
        "formula",
        metavar="FORMULA",
        help='such as "y ~ T*block + x" or "y1 + y2 ~ T"; it is run as Python code',
    )
    group = parser.add_argument_group("the analysis")
    add_columns(group, "cluster", "the unit that was randomized")
    add_columns(group, "block", "the blocks, pairs or strata")
    group.add_argument("--no-block", action="store_true", help="the trial had no blocks")
    add_columns(group, "treatment", "by default the first variable right of ~; or a 0/1 column")
    for name, (metavar, text) in _OPTIONS.items():
        group.add_argument(flag(name), metavar=metavar, help=text)
    group.add_argument("--no-period", action="store_true", help="no column holds time")
    group.add_argument(
        "--baseline", action="append", metavar="PERIOD", help="before treatment; may be repeated"
    )
    group.add_argument("--no-baseline", action="store_true", help="no period is a baseline")
    add_columns(group, "person", "the id of people who are followed over the periods")
    group.add_argument(
        "--cov-kwds",
        action="append",
        metavar="NAME=VALUE",
        help="an option of the covariance type, such as r2_adjust=false; may be repeated",
    )
    group.add_argument(
        "--use-t", action=argparse.BooleanOptionalAction, help="Student's t, or the normal"
    )
    group.add_argument(
        "--subset", metavar="CONDITION", help='the rows to use, such as "age > 10"; run as code'
    )
    group.add_argument(
        "--center",
        action=argparse.BooleanOptionalAction,
        help="centre what the treatment is crossed with (default), or give Stata's coefficients",
    )
    group = parser.add_argument_group("the time until an event")
    group.add_argument("--event", metavar="COLUMN", help="1 if the time ended in it, 0 if censored")
    group.add_argument("--times", type=_numbers, metavar="1,2,3", help="compare survival then")
    group.add_argument(
        "--horizon", type=_numbers, metavar="TIME", help="compare the mean time up to this one"
    )
    group.add_argument(
        "--failure", action="store_true", help="at --times, take the share that has had the event"
    )
    group = parser.add_argument_group("the output")
    group.add_argument(
        "--scale", choices=["difference", "risk", "odds", "ratio"], help="add these ratios"
    )
    group.add_argument(
        "--at",
        action="append",
        metavar="NAME=VALUE",
        help="add the effect at this value, or at 1,2,3, of a variable crossed with the treatment",
    )
    group.add_argument("--period-effects", action="store_true", help="add each period's effect")
    group.add_argument(
        "--event-study", action="store_true", help="add the effects by periods since the switch"
    )
    add_columns(group, "iv", "add the effect of this column, with the arms as instruments")
    add_columns(group, "moderators", "add the treatment's interaction with this column")
    group.add_argument(
        "--offered", metavar="COLUMN", help="add the spillovers of this offer within clusters"
    )
    group.add_argument(
        "--quantiles", type=_numbers, metavar="0.1,0.5", help="add the effects on these quantiles"
    )
    group.add_argument(
        "--win-probability", action="store_true", help="add the chance of beating a control"
    )
    group.add_argument(
        "--icc-table", action="store_true", help="add the ICC and its interval, raw and adjusted"
    )
    group.add_argument(
        "--compare-models", action="store_true", help="add CR1, a mixed model and a GEE"
    )
    group.add_argument(
        "--noninferiority",
        type=float,
        metavar="MARGIN",
        help="test against this effect, the one to rule out: -0.1 where higher is better",
    )
    group.add_argument(
        "--margin-scale", choices=["risk", "odds"], help="that margin is a ratio, such as 1.25"
    )
    group.add_argument(
        "--adjust", metavar="METHOD", help="adjust the p-values: romano-wolf, holm and others"
    )
    group.add_argument("--seed", type=int, default=0, help="for the draws of --adjust")
    group.add_argument(
        "--joint-test", action="store_true", help="test that no outcome has an effect in any arm"
    )
    group.add_argument(
        "--table",
        metavar="FILE",
        help="write the effects with all their digits, as CSV or to a .json file; - prints them",
    )
    group.add_argument("--alpha", type=float, default=0.05, help="0.05 gives 95%% intervals")
    group.add_argument("--format", choices=["text", "csv", "html", "latex"], default="text")


def _demo(args: argparse.Namespace) -> None:
    data = crt.datasets.blocked_trial(seed=0)
    print(f"This trial is simulated. Its true effect is {data.attrs['true_effect']:.3f}.\n")
    print("    import clusterrct as crt")
    print("    data = crt.datasets.blocked_trial(seed=0)")
    print('    res = crt.wls("y ~ T*block + x", data, cluster="school", cov_type="design")')
    print("    print(res.summary())\n")
    result = crt.wls("y ~ T*block + x", data, cluster="school", cov_type="design")
    print(result.summary())
    low, high = result.get_robustcov_results("design_robust").conf_int().loc["T"]
    print('\ncov_type="design_robust" also holds when clusters differ much in size.')
    print(f"Here its interval is {low:.4f} to {high:.4f}.")


def _fit(args: argparse.Namespace) -> None:
    from clusterrct.cli import _effects, _several, _survival
    from clusterrct.numerics._distributions import check_alpha

    check_alpha(args.alpha)
    _survival.check_options(args)
    _check_statistics(args)
    _effects.check_target(args.table, args.file)
    data = read(args)
    options = given(args, [*_OPTIONS, "use_t", "center", "baseline", "event"])
    for role in ("cluster", "block", "treatment", "person"):
        options[role] = columns(getattr(args, role), data)
    for role in ("block", "period", "baseline"):
        if getattr(args, f"no_{role}"):
            if getattr(args, role):
                raise DesignError(f"Give --{role} or --no-{role}, not both.")
            options[role] = False
    if args.event and options["person"] is None:
        del options["person"]
    if args.cov_kwds:
        options["cov_kwds"] = dict(_keyword(text, "--cov-kwds") for text in args.cov_kwds)
    if args.family and "estimator" in options:
        raise DesignError("--estimator is for least squares. Leave it out, or --family.")
    if args.subset is not None:
        options["subset"] = _subset(data, args.subset)
    # A formula sees its caller's names, so give it none of this module's.
    function = crt.survival if args.event else crt.glm if args.family else crt.wls
    scope = {"_fit": function, "_args": (args.formula, data), "_options": options}
    result = eval("_fit(*_args, **_options)", scope)
    if args.event:
        _refuse_damaged(result._times, args.as_text or [])
        table, effects = _survival.tabulate(result, args)
        _print(_several.written(table, args.format), effects, args)
        return
    fits = result if isinstance(result, Mapping) else {result.model.endog_names: result}
    _refuse_damaged(next(iter(fits.values())), args.as_text or [])
    at = {name: _values(value) for name, value in (_keyword(x, "--at") for x in args.at or [])}
    over_time = [name for name in ("period_effects", "event_study") if getattr(args, name)]
    iv, moderators = (columns(names, data) for names in (args.iv, args.moderators))
    scale: Any = "risk" if args.scale == "ratio" else args.scale
    asked = _effects.Asked(
        scale, at, args.alpha, bool(args.exposure), over_time, iv, moderators,
        args.offered, args.quantiles, args.win_probability, args.icc_table, args.compare_models,
        args.noninferiority, args.margin_scale,
    )  # fmt: skip
    if fits is result or args.adjust or args.joint_test:
        table, effects = _several.tabulate(fits, asked, args.adjust, args.joint_test, args.seed)
        text = _several.written(table, args.format)
    else:
        summary, _, effects = _effects.gather(result, asked)
        text = getattr(summary, f"as_{args.format}")()
    _print(text, effects, args)


def _check_statistics(args: argparse.Namespace) -> None:
    tested = args.noninferiority is not None
    if args.margin_scale and not tested:
        raise DesignError("--margin-scale is the scale of a margin. Add --noninferiority MARGIN.")
    if args.event and (tested or args.icc_table or args.compare_models):
        raise DesignError(
            "--icc-table, --compare-models and --noninferiority cannot go with --event."
        )


def _print(text: str, effects: pd.DataFrame, args: argparse.Namespace) -> None:
    from clusterrct.cli import _effects

    if args.table is not None:
        _effects.write(effects, args.table, args.file)
    if args.table != "-":
        print(text)


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"takes numbers such as 0.5,0.9, not {text!r}") from None


def _values(value: object) -> object:
    """Read each of a list's entries as a single value is read."""
    return [_keyword(f"_={x}", "")[1] for x in value] if isinstance(value, list) else value


def _refuse_damaged(result: crt.ClusterResults, as_text: list[str]) -> None:
    """Stop where a few odd cells have turned a numeric covariate into a factor."""
    from clusterrct.data.files._cells import damaged_numbers

    layout, period = result.model._regression.layout, result.model._regression.sums.roles.period
    for name, levels in layout.levels.items():
        meant = name in (*as_text, *layout.block_factors, period) or name.startswith("C(")
        if not meant and (odd := damaged_numbers(levels)):
            raise DesignError(
                f"The covariate {name!r} looks numeric but holds {_first_few(odd)}, so each value "
                "would be a category. Correct the file, name codes for missing values in "
                "na_values=, or write it inside C() if categories are meant."
            )


def _keyword(text: str, option: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise DesignError(f"{option} takes NAME=VALUE, not {text!r}.")
    try:
        return name, json.loads(value.lower() if value in ("True", "False") else value)
    except ValueError:
        return name, [part.strip() for part in value.split(",")] if "," in value else value


def _subset(data: pd.DataFrame, condition: str) -> pd.Series:
    try:
        rows = data.eval(condition)
    except Exception as error:  # pandas passes on whatever the expression raises
        raise DesignError(f"--subset {condition!r} cannot be evaluated: {error}.") from error
    if getattr(getattr(rows, "dtype", None), "kind", "") != "b":
        raise DesignError('--subset takes a condition, such as "age > 10" or "sex == \'girl\'".')
    return rows
