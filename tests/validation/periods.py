"""Trials over time: coverage beside the usual analyses, effects by time, and power."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import clusterrct as crt
from tests.dense_periods import crossover, parallel, wedge
from tests.listening import heard
from tests.validation.harness import Study, percent

TRIALS, POWER_TRIALS = 2000, 4000
PATTERNS = {
    "constant": lambda since: 0.3 + 0 * since,
    "grows": lambda since: 0.15 * (1 + since),
    "fades": lambda since: 0.6 * 0.5**since,
}


@dataclass(frozen=True)
class Setting:
    """``blocks`` has the clusters' sequences for each stratum. ``spread`` is that of log size."""

    blocks: tuple
    pattern: str = "constant"
    spread: float = 0.0
    binary: bool = False
    icc: float = 0.1
    cac: float = 0.8
    iac: float = 0.0
    size: int = 20

    def simulate(self, rng, effect=None):
        """Return the rows, the (clusters, periods) conditions and the effects of the treated."""
        conditions = np.vstack([rng.permutation(rows) for rows in self.blocks])
        block = np.repeat(np.arange(len(self.blocks)), list(map(len, self.blocks)))
        (m, periods), scale = conditions.shape, 0.3 if self.binary else 1.0
        since = np.maximum(conditions.cumsum(axis=1) - 1, 0)
        effects = scale * PATTERNS[self.pattern](since) if effect is None else effect + 0 * since
        relative = rng.lognormal(-(self.spread**2) / 2, self.spread, m)
        size = np.maximum(np.rint(self.size * relative), 2).astype(int)
        person, period = np.divmod(np.arange(size.sum() * periods), periods)
        school = np.repeat(np.arange(m), size)[person]
        level = self._lasting(rng, m, periods, self.cac) * np.sqrt(self.icc)
        trend = (1 - 0.7 * (block[:, None] % 3)) * np.linspace(0, 0.6, periods)  # a stratum's own
        mean = (conditions * effects + scale * (level + trend))[school, period]
        if self.binary:
            y = 1.0 * (rng.random(len(mean)) < 0.25 + mean)
        else:
            y = (
                mean
                + np.sqrt(1 - self.icc) * self._lasting(rng, size.sum(), periods, self.iac).ravel()
            )
        columns = {"school": school, "period": period, "stratum": block[school], "y": y}
        data = pd.DataFrame(columns | {"T": conditions[school, period]})
        return data, conditions, effects

    @staticmethod
    def _lasting(rng, count, periods, share):
        lasting, passing = rng.normal(size=(count, 1)), rng.normal(size=(count, periods))
        return np.sqrt(share) * lasting + np.sqrt(1 - share) * passing

    def fit(self, data, formula="y ~ T", model=crt.wls, **options):
        block = "stratum" if len(self.blocks) > 1 else None
        return model(formula, data, cluster="school", period="period", block=block, **options)


def truth(data, conditions, effects, at=None):
    """Average the treated clusters' effects over the stratum-periods that have both conditions."""
    size = np.bincount(data["school"])
    block = np.bincount(data["school"], data["stratum"]) / size
    total = weight = 0.0
    for b in np.unique(block):
        for t in range(conditions.shape[1]) if at is None else [at]:
            treated = conditions[block == b, t] == 1
            if 0 < treated.mean() < 1:
                total += size[block == b].sum() * effects[block == b, t][treated].mean()
                weight += size[block == b].sum()
    return total / weight


def mixed_model(setting, data, conditions):
    """Generalized least squares on the cells' means, with the true variances; and its margin."""
    m, periods = conditions.shape
    cell = data["school"].to_numpy() * periods + data["period"].to_numpy()
    size = np.bincount(cell).reshape(m, periods)
    means = np.bincount(cell, data["y"]).reshape(m, periods) / size
    between, within = setting.icc, 1 - setting.icc
    if setting.binary:
        between, within = 0.09 * setting.icc, np.mean(means * (1 - means) * size / (size - 1))
    s = between * setting.cac + np.eye(periods) * (
        between * (1 - setting.cac) + within / size[:, None]
    )
    block = np.repeat(np.arange(len(setting.blocks)), list(map(len, setting.blocks)))
    terms = np.kron(np.eye(len(setting.blocks))[block][:, None], np.eye(periods))
    d = np.concatenate([terms, conditions[..., None]], axis=2)
    weighted = np.linalg.solve(s, d)
    covariance = np.linalg.inv(np.einsum("jta,jtb->ab", d, weighted))
    estimate = covariance[-1] @ np.einsum("jta,jt->a", weighted, means)
    return estimate, stats.norm.ppf(0.975) * np.sqrt(covariance[-1, -1])


def interval(table, row=0):
    estimate, high = table[["estimate", "conf_high"]].to_numpy()[row]
    return estimate, high - estimate


def one(*blocks, **options):
    return Setting(blocks, **options)


def _settings():
    found = {}
    for steps, each in [(8, 1), (4, 2), (12, 1), (4, 3), (4, 6), (8, 3), (4, 12)]:
        name = f"{steps} steps of {each}"
        found[name] = one(wedge(steps, each))
        found[f"{name}, unequal"] = one(wedge(steps, each), spread=0.7)
    for steps, each in [(8, 1), (4, 3), (4, 6), (4, 12)]:
        for pattern in ("grows", "fades"):
            found[f"{steps} steps of {each}, unequal, {pattern}"] = one(
                wedge(steps, each), pattern=pattern, spread=0.7
            )
    for periods, counts in [(2, (4, 4)), (2, (2, 6)), (4, (6, 6)), (2, (24, 24))]:
        name = f"Crossover, {periods} periods, {counts[0]} + {counts[1]}, unequal"
        found[name] = one(crossover(periods, *counts), spread=0.7)
    found["4 strata, each 4 steps of 1, unequal"] = one(*[wedge(4)] * 4, spread=0.7)
    found["2 strata, each 4 steps of 2, unequal, grows"] = one(
        *[wedge(4, 2)] * 2, spread=0.7, pattern="grows"
    )
    found["2 strata of 12, early and late steps, unequal"] = one(
        wedge(6, 4)[:12], wedge(6, 4)[12:], spread=0.7
    )
    found["12 pairs, steps 1 and 3 or 2 and 4, unequal"] = one(
        *[wedge(4)[[0, 2]], wedge(4)[[1, 3]]] * 6, spread=0.7
    )
    for steps, each in [(8, 1), (4, 3), (4, 12)]:
        found[f"0/1, {steps} steps of {each}, unequal"] = one(
            wedge(steps, each), spread=0.7, binary=True
        )
    found["0/1, crossover, 2 periods, 6 + 6, unequal"] = one(
        crossover(2, 6, 6), spread=0.7, binary=True
    )
    for each in (4, 12):
        found[f"Baseline and 2 rounds, {each} + {each}, unequal"] = one(
            parallel(1, 2, each, each), spread=0.7
        )
    return found


SETTINGS = _settings()


def coverage(name, seed, trials):
    setting, rng, rows = SETTINGS[name], np.random.default_rng([21, seed]), []
    stratified = " + C(stratum):C(period)" * (len(setting.blocks) > 1)
    for _ in range(trials):
        data, conditions, effects = setting.simulate(rng)
        paired = {"baseline_as": "change"} if len(setting.blocks[0]) == 2 else {}
        res, warned = heard(partial(setting.fit, data, **paired))
        try:
            plain, also = heard(partial(res.get_robustcov_results, "CR1"))
            sandwich = interval(plain.ate)
        except crt.DesignError:  # in pairs
            sandwich, also = (np.nan, np.nan), {}
        two_way = setting.fit(data, f"y ~ T + C(period) + C(school){stratified}", cov_type="CR1")
        found = [
            interval(res.ate),
            sandwich,
            interval(two_way.ate),
            mixed_model(setting, data, conditions),
        ]
        if setting.binary:
            found.append(interval(setting.fit(data, model=crt.glm).ate))
        errors, margins = np.transpose(found)
        covers = abs(errors - truth(data, conditions, effects)) <= margins
        rows.append([covers, margins, bool(warned), bool(also)])
    return [(name, *map(np.array, zip(*rows, strict=True)))]


def coverage_table(results):
    columns = ["Setting", "Default", "Warned", "Silent misses", "CR1", "Its silent misses"]
    columns += ["Two-way", "Mixed", "`glm`"]
    lines = [f"| {' | '.join(columns)} |", "|" + " --- |" * len(columns)]
    for name, covers, margins, warned, also in results:
        lengths = np.median(margins, axis=0) / np.median(margins[:, 0])
        each = [
            f"{100 * c:.1f} ({x:.2f})" if np.isfinite(x) else "refused"
            for c, x in zip(covers.mean(axis=0), lengths, strict=True)
        ]
        silent = [
            f"{100 * np.mean(~covers[:, i] & ~said):.1f}" for i, said in enumerate((warned, also))
        ]
        cells = [
            f"{100 * covers[:, 0].mean():.1f}",
            f"{100 * warned.mean():.0f}",
            silent[0],
            each[1],
        ]
        cells += [silent[1] * (each[1] != "refused"), *each[2:4], "".join(each[4:])]
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)


BY_TIME = {
    "4 steps of 2": one(wedge(4, 2), pattern="grows"),
    "4 steps of 3, unequal": one(wedge(4, 3), pattern="grows", spread=0.7),
    "4 steps of 6": one(wedge(4, 6), pattern="grows"),
    "4 steps of 6, unequal": one(wedge(4, 6), pattern="grows", spread=0.7),
    "4 steps of 12, unequal": one(wedge(4, 12), pattern="grows", spread=0.7),
    "2 strata, each 4 steps of 3, unequal": one(*[wedge(4, 3)] * 2, pattern="grows", spread=0.7),
}


def by_time(name, seed, trials):
    setting, rng, found = BY_TIME[name], np.random.default_rng([22, seed]), {}
    for _ in range(trials):
        data, conditions, effects = setting.simulate(rng)
        res = setting.fit(data)
        events, periods = res.event_study(), res.period_effects()
        true = {e: 0.0 if e < 0 else PATTERNS["grows"](e) for e in events.index}
        for e in (-3, -1, 0, 2):
            named = any(
                e in _numbers(n.fields["times"]) for n in events.notes if "times" in n.fields
            )
            found.setdefault(f"Event {e}", []).append((*interval(events.loc[[e]]), true[e], named))
        for t in (1, 2):
            named = any(
                t in _numbers(n.fields["names"])
                for n in periods.notes
                if n.code == "narrow_interval"
            )
            row = (*interval(periods.loc[[t]]), truth(data, conditions, effects, t), named)
            found.setdefault(f"Period {t + 1}", []).append(row)
    return [(name, {key: np.array(rows) for key, rows in found.items()})]


def _numbers(text):
    return [int(part) for part in text.split(", ")]


def by_time_table(results):
    columns = list(results[0][1])
    lines = [f"| Setting | {' | '.join(columns)} |", "|" + " --- |" * (1 + len(columns))]
    for name, found in results:
        cells = []
        for estimate, margin, true, warned in (rows.T for rows in found.values()):
            cells.append(
                f"{100 * np.mean(abs(estimate - true) <= margin):.1f} ({100 * warned.mean():.0f})"
            )
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)


POWER = {
    "4 steps of 2": (wedge(4), 8, {}),
    "8 steps of 1": (wedge(8), 8, {}),
    "4 steps of 3, cac 1": (wedge(4), 12, {"cac": 1.0}),
    "12 steps of 1": (wedge(12), 12, {}),
    "4 steps of 6, ICC 0.05": (wedge(4), 24, {"icc": 0.05}),
    "4 steps of 12, cac 0.5": (wedge(4), 48, {"cac": 0.5}),
    "4 steps of 4, iac 0.6": (wedge(4), 16, {"iac": 0.6}),
    "4 steps of 3, size_cv 0.5": (wedge(4), 12, {"spread": np.sqrt(np.log(1.25))}),
    "4 steps of 6, size_cv 0.5": (wedge(4), 24, {"spread": np.sqrt(np.log(1.25))}),
    "Crossover, 2 periods, 4 + 4": (crossover(2, 1, 1), 8, {}),
    "Crossover, 4 periods, 10 + 10, cac 0.5": (crossover(4, 1, 1), 20, {"cac": 0.5}),
    "Baseline and 1 round, 4 + 4": (parallel(1, 1, 1, 1), 8, {}),
    "Baseline and 1 round, 6 + 12": (parallel(1, 1, 1, 2), 18, {}),
    "2 baselines and 2 rounds, 12 + 12, iac 0.5": (parallel(2, 2, 1, 1), 24, {"iac": 0.5}),
}


def power(name, seed, trials):
    rows, clusters, options = POWER[name]
    setting = Setting((np.repeat(rows, clusters // len(rows), axis=0),), **options)
    plan = {"sequences": rows, "clusters": clusters, "cluster_size": setting.size}
    plan |= {"icc": setting.icc, "cac": setting.cac, "iac": setting.iac}
    plan |= {"size_cv": np.sqrt(np.expm1(setting.spread**2))}
    rng, cells = np.random.default_rng([23, seed]), []
    for target in (0.5, 0.8):
        effect = crt.mde(power=target, **plan)
        fits = (setting.fit(setting.simulate(rng, effect)[0]) for _ in range(trials))
        hits = [res.ate["pvalue"].iloc[0] < 0.05 for res in fits]
        cells.append(percent(name, f"Planned for {target:.0%}", hits))
    return cells


def _jobs(function, settings, trials, scale):
    return [partial(function, name, i, int(trials * scale)) for i, name in enumerate(settings)]


COVERAGE = f"""
{TRIALS:,} simulated trials for each setting, so a coverage has a Monte Carlo error of 0.5. A
cluster has 20 new people in each period; or, if *unequal*, a lognormal number with that mean and a
log s.d. of 0.7. The ICC is 0.1, of which 0.8 lasts between periods. The outcome has a trend, which
differs between strata. The effect is 0.3; or it *grows* from 0.15 by as much in each period, or
*fades* by half from 0.6. A 0/1 outcome starts at 25%, with all of this scaled by 0.3. The target is
the average effect among the treated, over the periods that have both conditions.

The cells give the coverage of the 95% interval in percent, and in brackets its median length over
the default's. *Default* is `wls("y ~ T", period=)`, with `block=` if there are strata, and with
`baseline_as="change"` in pairs. *CR1* is the same fit with that type. *Silent misses* are the
trials, in percent, whose interval missed without any warning. *Two-way* has effects for clusters
and for the periods of each stratum, with CR1. *Mixed* has random effects for clusters and
cluster-periods, and is given their true variances.
"""
BY_TIME_METHOD = f"""
Trials as above with an effect that grows, {TRIALS:,} for each setting. The cells give the coverage
of a row of `event_study()` or `period_effects()`, and in brackets the percent of trials in which a
warning named that row. Event −3 is a lead from the baseline. Event 2 and period 2 rest on the
fewest clusters.
"""
POWER_METHOD = f"""
`mde(sequences=)` gives the effects for 50% and for 80% power, and `wls("y ~ T", period=)` then
tests each in {POWER_TRIALS:,} simulated trials. A cluster has 20 people in each period. Unless a
row says otherwise the ICC is 0.1, `cac` is 0.8 and `iac` is 0. The cells give the simulated power
in percent; the aim is to be within 3 points.
"""
COVERAGE_REMARKS = """
The default covers 94% or more in all settings but one. That is the crossover with two clusters in
one sequence, where it warns in four trials of five. With one cluster in a sequence it errs on the
wide side. CR1 covers as little as 62%, and nearly always warns where it is under 93%. With a
constant effect the mixed model holds, and is as little as half as long; it was given the true
variances, which a real one must estimate. When the effect grows or fades it covers 31% to 84%, and
two-way effects 17% to 76%.
"""
BY_TIME_REMARKS = """
A row that rests on two or three clusters in a condition covers about 93%, and the warning names it
in only some of those trials.
"""
STUDIES = [
    Study(
        "periods-coverage",
        "Coverage over time, beside the usual analyses",
        COVERAGE,
        partial(_jobs, coverage, SETTINGS, TRIALS),
        COVERAGE_REMARKS,
        table=coverage_table,
    ),
    Study(
        "periods-by-time",
        "Effects by period, and since the switch",
        BY_TIME_METHOD,
        partial(_jobs, by_time, BY_TIME, TRIALS),
        BY_TIME_REMARKS,
        table=by_time_table,
    ),
    Study(
        "periods-power",
        "Power for sequences",
        POWER_METHOD,
        partial(_jobs, power, POWER, POWER_TRIALS),
    ),
]
