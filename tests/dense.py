"""The formulas of docs/methods.md, written plainly with dense matrices and loops.

Nothing here uses the package. The columns are named as in tests/trials.py.
"""

from functools import cached_property

import numpy as np
import pandas as pd
import patsy
from scipy import linalg


def row_weights(data, estimand="individual", weights=None, cluster_size=None):
    u = data[weights] if weights else pd.Series(1.0, data.index)
    share = u / u.groupby(data["school"]).transform("sum")
    if estimand == "individual":
        return share * data[cluster_size] if cluster_size else u
    if estimand == "cluster":
        return share
    return share / data.groupby("block")["school"].transform("nunique")


def inverse_shares(data):
    blocks, cells = (data.groupby(by)["school"] for by in ("block", ["block", "T"]))
    return blocks.transform("nunique") / cells.transform("nunique")


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    keep = values > 1e-10
    return (vectors[:, keep] * values[keep] ** exponent) @ vectors[:, keep].T


def trace_ratio(q):
    return np.trace(q) ** 2 / (q * q).sum() if q.any() else np.nan


class Regression:
    """Weighted least squares of y on ``right``, in which T and block are factors."""

    def __init__(self, right, data, estimator="wls", **weighting):
        data = data.assign(w=row_weights(data, **weighting))
        self.saturated, self.additive = "T*block" in right, "T + block" in right
        self.plain, self.hajek = data["w"], estimator == "hajek"
        self.by_share = estimator in ("hajek", "size_adjusted")
        if estimator == "size_adjusted":
            root = np.sqrt(data["w"].groupby(data["school"]).transform("sum"))
            data["root"] = root - np.average(root, weights=data["w"])
            right += " + block" + " + T*root" * bool(np.ptp(root) > 1e-9)
        if self.by_share:
            data["w"] = data["w"] * inverse_shares(data)
        elif estimator != "wls":
            data, right = self._aggregate(data, right, estimator)
        data = data.astype({"T": "category", "block": "category"})
        self.data, self.design = data, patsy.dmatrix(right, data)
        self.X, self.w, y = np.asarray(self.design), data["w"].to_numpy(), data["y"].to_numpy()
        self.bread = np.linalg.inv(self.X.T @ (self.w[:, None] * self.X))
        self.coef = self.bread @ self.X.T @ (self.w * y)
        self.e = y - self.X @ self.coef
        schools, first, own = np.unique(data["school"], return_index=True, return_inverse=True)
        self.member = np.eye(len(schools))[:, own]
        labels = {name: data[name].to_numpy(int)[first] for name in ("T", "block")}
        sums = {"w": self.member @ self.w, "we": self.member @ (self.w * self.e)}
        self.clusters = pd.DataFrame(labels | sums, schools)
        self.m, self.arms = len(self.clusters), data["T"].nunique()
        slices = self.design.design_info.term_name_slices
        cell_terms = ("Intercept", "T", "block", "T:block")
        columns = np.arange(self.X.shape[1])
        self.slopes = [c for t, s in slices.items() if t not in cell_terms for c in columns[s]]
        same_in_each_cluster = (self.X[first][own] == self.X).all(axis=0)
        self.v = int(same_in_each_cluster[self.slopes].sum())

    @staticmethod
    def _aggregate(data, right, estimator):
        means = data[["y", "x", "z"]].mul(data["w"], axis=0).groupby(data["school"]).sum()
        table = data.groupby("school").agg(
            T=("T", "first"), block=("block", "first"), w=("w", "sum")
        )
        table = table.join(means.div(table["w"], axis=0)).reset_index()
        if estimator == "means":
            return table, right
        s = table["w"] / table["w"].mean()
        for name in ("x", "z"):
            table[name] = s * (table[name] - np.average(table[name], weights=s))
        table = table.assign(y=s * table["y"], s=s, w=1.0)
        return table, right + " + T*s" * bool(estimator == "totals" and np.ptp(s) > 1e-9)

    @cached_property
    def _under(self):
        """For each arm, the design matrix with every row in that arm."""
        arms, info = self.data["T"].cat.categories, self.design.design_info
        rows = (self.data.assign(T=pd.Categorical([t] * len(self.w), arms)) for t in arms)
        return [np.asarray(patsy.build_design_matrices([info], d)[0]) for d in rows]

    def contrast(self, arm=1, block=None):
        """Mean of the prediction under ``arm`` less that under the control."""
        rows = slice(None) if block is None else self.data["block"].to_numpy() == block
        weights = self.plain.to_numpy() if self.by_share else self.w
        return np.average((self._under[arm] - self._under[0])[rows], axis=0, weights=weights[rows])

    def effect(self, arm=1, block=None):
        return self.contrast(arm, block) @ self.coef

    def _blocks(self):
        return list(self.clusters.groupby("block")) if self.saturated else [(None, self.clusters)]

    def design_variance(self, arm=1, r2_adjust=True, shares="weight", finite=False):
        """Return the variance and its degrees of freedom."""
        if self.additive:
            return self._additive(arm, r2_adjust, shares)
        total, v = self.clusters["w"].sum(), self.v
        big, small, df_big, pool = 0.0, [], -v, {0: [], arm: []}
        for label, block in self._blocks():
            cells = {t: block[block["T"] == t] for t in (0, arm)}
            c = self.contrast(arm, label)
            kappa = c @ self.bread @ c / sum(1 / cell["w"].sum() for cell in cells.values())
            kappa, share = kappa if r2_adjust else 1, block["w"].sum() / total
            if min(map(len, cells.values())) == 1:
                small.append((share, c @ self.coef, kappa, cells))
                continue
            variance = {}
            for t, cell in cells.items():
                q = cell["w"].sum() / total if shares == "weight" else len(cell) / self.m
                factor = len(cell) / (len(cell) - v * q - 1)
                variance[t] = factor * (cell["we"] ** 2).sum() / cell["w"].sum() ** 2
                pool[t].append((len(cell) * variance[t], len(cell) - 1))
            s0, s1 = (np.sqrt(pool[t][-1][0]) for t in (0, arm))
            big += (
                share**2 * kappa * (sum(variance.values()) - finite * (s1 - s0) ** 2 / len(block))
            )
            df_big += len(block) - self.arms
        if len(small) == 1:
            share, _, kappa, cells = small[0]
            for t, cell in cells.items():
                values, df = np.transpose(pool[t])
                big += share**2 * kappa * np.average(values, weights=df) / len(cell)
        if len(small) < 2:
            return big, df_big
        w, beta = np.array([item[:2] for item in small]).T
        between = w.sum() ** 2 * between_blocks(w, beta)
        if not big:
            return between, len(w) - 1
        return big + between, (big + between) ** 2 / (big**2 / df_big + between**2 / (len(w) - 1))

    def _additive(self, arm, r2_adjust, shares):
        c, h = self.clusters, self.clusters["block"].nunique()
        others = [(c["T"] == t) for t in range(1, self.arms) if t != arm]
        z, root = (
            np.column_stack([pd.get_dummies(c["block"]), *others]) * 1.0,
            np.sqrt(c["w"].to_numpy()),
        )
        treated = (c["T"] == arm).to_numpy(float)
        net = treated - z @ np.linalg.lstsq(root[:, None] * z, root * treated, rcond=None)[0]
        information, contrast = c["w"] @ net**2, self.contrast(arm)
        kappa = contrast @ self.bread @ contrast * information if r2_adjust else 1
        if shares == "count":
            p = c.groupby("block")["T"].transform("mean")
            net, information = treated - p, (c["w"] * p * (1 - p)).sum()
        df = self.m - h - self.v - (self.arms - 1)
        return kappa * self.m / df * ((c["we"] * net) ** 2).sum() / information**2, df

    def slope_covariance(self, column, basis, own):
        """The covariance of some contrasts with a slope, given their ``own`` covariance."""
        sandwich = self.sandwich(0)
        ratios, vectors = linalg.eigh(own, basis @ sandwich @ basis.T)
        shrunk = np.sqrt(np.minimum(ratios, 1)) * (vectors.T @ basis @ sandwich[:, column])
        return np.linalg.solve(vectors.T, shrunk)

    def rests_on_one_cluster(self):
        """Mark the coefficients that some cluster's rows are needed to estimate."""
        lost = np.zeros(self.X.shape[1], bool)
        for member in self.member:
            rest = self.X[member == 0]
            lost |= np.diag(np.linalg.pinv(rest, 1e-10) @ rest) < 1 - 1e-8
        return lost

    def mean_residuals(self):
        """M: how each cluster's mean residual moves when one cluster's outcomes rise by 1."""
        g = self.member @ (self.w[:, None] * self.X)
        return np.eye(self.m) - (g @ self.bread @ g.T) / self.clusters["w"].to_numpy()[:, None]

    def _pooling(self):
        """K of the Hájek variance."""
        block, arm = self.clusters["block"].to_numpy(), self.clusters["T"].to_numpy()
        if not self.hajek or len(set(block)) == 1:
            return np.eye(self.m)
        k = np.zeros((self.m, self.m))
        for b in set(block):
            cells = [np.flatnonzero((block == b) & (arm == t)) for t in range(self.arms)]
            if min(map(len, cells)) == 1:
                k[np.ix_(block == b, block == b)] = 1
                continue
            for cell in cells:
                n = len(cell)
                k[np.ix_(cell, cell)] = n / (n - 1) * (np.eye(n) - 1 / n)
        return k

    def _corrected(self, contrast, icc=None):
        """g and L of design_robust."""
        m = self.mean_residuals()
        phi = np.ones(self.m) if icc is None else icc + (1 - icc) / self.member.sum(axis=1)
        c = contrast @ self.bread @ self.X.T * self.w
        norm = m**2 @ phi
        scale = np.sqrt(phi / np.where(norm > 1e-12, norm, np.inf))
        return scale * (self.member @ (c * self.e)), (scale * (self.member @ c))[
            :, None
        ] * m * phi**0.5

    def robust_contrast(self, contrast, icc=None, counted=1.0):
        """g'Kg and its degrees of freedom, over the clusters ``counted``."""
        g, rows = self._corrected(contrast, icc)
        k = self._pooling() * np.outer(counted, counted)
        return g @ k @ g, trace_ratio(rows.T @ k @ rows)

    def robust_wishart_df(self, contrasts):
        """HTZ's degrees of freedom under design_robust, without small blocks."""
        rows, q = np.array([self._corrected(c)[1] for c in contrasts]), len(contrasts)
        p = np.einsum("sja,jk,tkb->stab", rows, self._pooling(), rows, optimize=True)
        turn = power(np.einsum("staa->st", p) * 1e6, -0.5) * 1e3
        p = np.einsum("us,vt,stab->uvab", turn, turn, p, optimize=True)
        return q * (q + 1) / (((p + p.swapaxes(2, 3)) ** 2).sum() / 2)

    def robust_variance(self, arm=1, icc=None):
        """The design_robust variance of an effect, and its degrees of freedom."""
        c = self.clusters
        counts = pd.DataFrame({t: (c["T"] == t).groupby(c["block"]).sum() for t in (0, arm)})
        small = counts.index[(counts.min(axis=1) == 1) & self.saturated]
        counted = ~c["block"].isin(small).to_numpy()
        big, df_big = self.robust_contrast(self.contrast(arm), icc, counted)
        if not len(small):
            return big, df_big
        share = c.groupby("block")["w"].sum()[small].to_numpy() / c["w"].sum()
        if len(small) == 1:
            m = self.mean_residuals()[counted]
            phi = np.ones(self.m) if icc is None else icc + (1 - icc) / self.member.sum(axis=1)
            c = c[counted].assign(g2=c["we"][counted] ** 2 * phi[counted] / (m**2 @ phi))
            for t in (0, arm):
                cells = c[c["T"] == t].groupby("block")
                n, variance = cells.size(), cells["g2"].sum() / cells["w"].sum() ** 2
                pooled = np.average(n * variance, weights=n - 1)
                big += share[0] ** 2 * pooled / counts.loc[small[0], t]
            return big, df_big
        a, beta = share / share.sum(), np.array([self.effect(arm, b) for b in small])
        n = (a / np.sqrt(1 - 2 * a + a @ a))[:, None] * (np.eye(len(a)) - a)
        between, df = share.sum() ** 2 * ((n @ beta) ** 2).sum(), trace_ratio(n.T @ n)
        if not counted.any():
            return between, df
        return big + between, (big + between) ** 2 / (big**2 / df_big + between**2 / df)

    def superpopulation_variance(self, arm=1, covariates=()):
        blocks = self._blocks()
        w = np.array([block["w"].sum() for _, block in blocks])
        beta = np.array([self.effect(arm, label) for label, _ in blocks])
        sums = (
            self.data[list(covariates)]
            .mul(self.w, axis=0)
            .groupby(self.data["block"], observed=True)
            .sum()
        )
        z = np.column_stack([np.ones(len(w)), sums.to_numpy() / w[:, None]])
        fitted = z @ np.linalg.solve(z.T @ (w[:, None] * z), z.T @ (w * beta))
        df = len(w) - z.shape[1]
        return ((w * beta - w.mean() * fitted) ** 2).sum() / (df * len(w) * w.mean() ** 2), df

    def _estimators(self, kind, by):
        """For each cluster: its rows, and the matrix from its residuals to its score."""
        groups = np.arange(len(self.w)) if by is None else self.data[by].to_numpy()
        self.annihilator = np.eye(len(self.w)) - self.X @ self.bread @ (self.X.T * self.w)
        for label in np.unique(groups):
            rows = np.flatnonzero(groups == label)
            adjustment = np.eye(len(rows))
            if kind == 2:
                adjustment = power(self.annihilator[rows] @ self.annihilator[rows].T, -0.5)
            elif kind == 3:
                adjustment = np.linalg.pinv(self.annihilator[np.ix_(rows, rows)], 1e-10)
            yield rows, self.bread @ (self.X[rows].T * self.w[rows]) @ adjustment

    def sandwich(self, kind, by="school"):
        """CR0 to CR3 of the uncentred coefficients; with ``by=None``, HC0 to HC3."""
        scores = np.array([matrix @ self.e[rows] for rows, matrix in self._estimators(kind, by)])
        (n, k), m = self.X.shape, len(scores)
        return scores.T @ scores * (m / (m - 1) * (n - 1) / (n - k) if kind == 1 else 1)

    def wishart_df(self, kind, contrasts, by="school"):
        """Satterthwaite's degrees of freedom for one contrast, HTZ's for several."""
        contrasts = np.atleast_2d(contrasts)
        g = np.array(
            [contrasts @ m @ self.annihilator[rows] for rows, m in self._estimators(kind, by)]
        )
        g = power(np.einsum("isn,itn->st", g, g) * 1e6, -0.5) @ g * 1e3
        p, q = np.einsum("isn,jtn->ijst", g, g), len(contrasts)
        return q * (q + 1) / (np.einsum("ijst,ijts->", p, p) + np.einsum("ijss,ijtt->", p, p))

    def _scaled(self):
        return self.clusters.assign(Y=self.clusters["we"] / self.clusters["w"].mean())

    def matched_pair_variance(self, arm=1, order=None):
        c = self._scaled()
        sums = c.pivot_table("Y", "block", "T", "sum")
        sums = (sums if order is None else sums.loc[order]).to_numpy()
        h, count = len(sums), c["T"].value_counts()
        first, second = slice(0, h - 1, 2), slice(1, h, 2)
        if self.arms > 2 and self.m == h * self.arms:
            rho = sums.T @ sums / h
            sigma2 = np.diag(rho).copy()
            np.fill_diagonal(rho, 2 / h * (sums[first] * sums[second]).sum(axis=0))
            matrix = np.diag(sigma2 - np.diag(rho)) + rho / self.arms
            return (matrix[arm, arm] + matrix[0, 0] - 2 * matrix[0, arm]) / h
        s = sums[:, arm] / count[arm] - sums[:, 0] / count[0]
        return s @ s - 2 * (1 - h / self.m) * s[first] @ s[second]

    def stratified_variance(self, arm=1, tau=0.0, pi=None):
        c, total = self._scaled(), 0.0
        pi = (c["T"].value_counts() / self.m) if pi is None else {0: 1 - pi, 1: pi}
        for label, block in c.groupby("block"):
            one, zero = (block.loc[block["T"] == t] for t in (arm, 0))
            if self.saturated:
                phi = block["w"] * (self.effect(arm, label) - self.effect(arm))
                for sign, cell in ((1, one), (-1, zero)):
                    phi[cell.index] += sign * cell["we"] * block["w"].sum() / cell["w"].sum()
                total += (phi**2).sum() / c["w"].sum() ** 2
                continue
            y1, y0 = one["Y"].to_numpy(), zero["Y"].to_numpy()
            term = y1.var() / pi[arm] + y0.var() / pi[0] + (y1.mean() - y0.mean()) ** 2
            own_tau = tau[label] if isinstance(tau, dict) else tau
            term += own_tau * (y1.mean() / pi[arm] + y0.mean() / pi[0]) ** 2
            total += len(block) / self.m**2 * term
        return total


def between_blocks(w, beta):
    """RCT-YES (8.16)."""
    deviations = w * beta - w.mean() * np.average(beta, weights=w)
    return (deviations**2).sum() / (len(w) * (len(w) - 1) * w.mean() ** 2)


def cluster_table(data, **weighting):
    data = data.assign(w=row_weights(data, **weighting))
    return Regression._aggregate(data, "", "means")[0]


def pair_adjusted(data, covariates, **weighting):
    """Bai et al., equations (10) and (13): the estimate and its variance."""
    c = cluster_table(data, **weighting).sort_values("block")
    one, zero = (c[c["T"] == t] for t in (1, 0))
    x = np.column_stack(
        [np.ones(len(one)), one[covariates].to_numpy() - zero[covariates].to_numpy()]
    )
    totals = (one["y"] * one["w"]).to_numpy() - (zero["y"] * zero["w"]).to_numpy()
    beta, h = np.linalg.lstsq(x, totals, rcond=None)[0][1:], len(one)
    means, rings = [], []
    for arm in (one, zero):
        centred = (arm[covariates] - c[covariates].mean()) @ beta
        means.append((arm["y"] * arm["w"] - centred).sum() / arm["w"].sum())
        ring = (
            arm["w"] * (arm["y"] - np.average(arm["y"], weights=arm["w"])) - arm[covariates] @ beta
        )
        rings.append(ring.to_numpy() / c["w"].mean())
    d = rings[0] - rings[1]
    return means[0] - means[1], (d @ d / h - d[0 : h - 1 : 2] @ d[1:h:2] / h) / h


def strata_adjusted(data, covariates, arm=1, **weighting):
    """Bugni et al., appendix A.4: the estimate and its variance."""
    c = cluster_table(data, **weighting)
    c = c.assign(V=c["w"] * c["y"], xi=0.0, one=1.0)
    for _, block in c.groupby("block"):
        for sign, t in ((1, arm), (-1, 0)):
            cell, x = block["T"] == t, block[["one", *covariates]]
            eta = x @ np.linalg.lstsq(x[cell], block["V"][cell], rcond=None)[0]
            c.loc[block.index, "xi"] += sign * (eta + cell * (block["V"] - eta) / cell.mean())
    theta, total = c["xi"].sum() / c["w"].sum(), 0.0
    for _, block in c.groupby("block"):
        own = block["xi"] - block.groupby("T")["xi"].transform("mean")
        own -= theta * (block["w"] - block["w"].mean())
        means = block.groupby("T")["V"].mean()
        total += (own**2).sum() + len(block) * (
            means[arm] - means[0] - theta * block["w"].mean()
        ) ** 2
    return theta, total / c["w"].sum() ** 2
