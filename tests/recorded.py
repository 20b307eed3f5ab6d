"""Small studies that record totals, changes or snapshots, each with a dense filter that shares no code with ours."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import linalg, stats

import pymc_frem as pf

NA = np.nan


@dataclass(frozen=True)
class Chain:
    """A network as text, and again as `laws(p, *counts)` on a list of `states`. `p` also holds t and the covariates."""

    lines: list
    states: list
    jumps: list
    laws: Callable
    step: float = np.inf  # a time at which the laws change

    def generator(self, p):
        states = np.array(self.states)
        matrix = sum(
            (states[:, None] + jump == states).all(axis=2) * np.reshape(law, (-1, 1))
            for jump, law in zip(self.jumps, self.laws(p, *states.T), strict=True)
        )
        return matrix - np.diag(matrix.sum(axis=1))

    def transitions(self, p, start, end):
        cuts = [start, *[self.step] * (start < self.step < end), end]
        parts = [linalg.expm(self.generator(p | {"t": a}) * (b - a)) for a, b in itertools.pairwise(cuts)]
        return parts[0] if len(parts) == 1 else parts[0] @ parts[1]

    def stationary(self, p):
        """By the elimination of Grassmann, Taksar and Heyman, which is accurate in the far tails."""
        matrix = self.generator(p)
        for k in range(len(matrix) - 1, 0, -1):
            matrix[:k, k] /= matrix[k, :k].sum()
            matrix[:k, :k] += np.outer(matrix[:k, k], matrix[k, :k])
        chance = np.ones(len(matrix))
        for k in range(1, len(matrix)):
            chance[k] = chance[:k] @ matrix[:k, k]
        return chance / chance.sum()


@dataclass(frozen=True)
class Study:
    """`chance(p, column, y, before, now)` is that of a cell, and `start(p, path, *counts)` that of a first state."""

    chain: Chain
    rates: dict
    table: dict
    options: dict
    chance: Callable
    start: Callable | None = None  # stationary
    declared: list = field(default_factory=list)

    @property
    def network(self):
        return pf.ReactionNetwork([*self.chain.lines, *self.declared])

    @property
    def data(self):
        return pf.Observations(pd.DataFrame(self.table), **self.options)

    def loglik(self, numbers):
        p, counts, total = dict(zip(self.rates, numbers, strict=True)), np.array(self.chain.states).T, 0.0
        rows = [dict(zip(self.table, row, strict=True)) for row in zip(*self.table.values(), strict=True)]
        rows = [{"path": 0 if "time" in row else k, "time": 0, "dose": 0} | row for k, row in enumerate(rows)]
        known = {}
        for path, own in itertools.groupby(rows, lambda row: row.pop("path")):
            own = list(own)
            last, dose = self.options.get("t0", own[0]["time"]), own[0]["dose"]
            if self.start is None and dose not in known:
                known[dose] = self.chain.stationary(p | {"dose": dose})
            weight = known[dose] if self.start is None else 1.0 * self.start(p, path, *counts)
            for time, replicates in itertools.groupby(own, lambda row: row.pop("time")):
                if (key := (last, time, dose)) not in known:
                    known[key] = self.chain.transitions(p | {"dose": dose}, last, time)
                joint = weight[:, None] * known[key]
                for row in replicates:
                    dose = row.pop("dose")
                    for column, y in row.items():
                        joint = joint * (
                            self.chance(p, column, y, counts[:, :, None], counts[:, None]) if y == y else 1
                        )
                weight, last = joint.sum(axis=0), time
            total += np.log(weight.sum())
        return total


def negative_binomial(y, mean, size):
    return stats.nbinom.pmf(y, size, size / (size + mean))


def simplex(n):
    return [(s, i, n - s - i) for s in range(n + 1) for i in range(n + 1 - s)]


def at(*state):
    return lambda p, path, *counts: (state == np.array(counts).T).all(axis=1)


SIR = Chain(
    ["S + I -> 2 I @ b", "I -> R @ g"],
    simplex(7),
    [(-1, 1, 0), (0, -1, 1)],
    lambda p, s, i, r: (p["b"] * s * i, p["g"] * i),
)
DOSED = replace(
    SIR,
    lines=["time: t", "covariates: dose", "S + I -> 2 I @ b * (1 + (t > 1.5))", "I -> R @ g * (1 + dose)"],
    laws=lambda p, s, i, r: (p["b"] * s * i * (1 + (p["t"] > 1.49)), p["g"] * i * (1 + p["dose"])),
    step=1.5,
)
DIMERS = Chain(
    ["2 P -> D @ a", "D -> 2 P @ 0.7", "P -> 0 @ d"],
    [(p, d) for d in range(5) for p in range(9 - 2 * d)],
    [(-2, 1), (2, -1), (-1, 0)],
    lambda p, m, d: (p["a"] * m * (m - 1), 0.7 * d, p["d"] * m),
)
ARRIVALS = Chain(
    ["0 -> X @ k", "X -> 0 @ 1"], [(x,) for x in range(45)], [(1,), (-1,)], lambda p, x: (p["k"] + 0 * x, 1.0 * x)
)
TELEGRAPH = Chain(
    ["Off -> On @ on", "On -> Off @ 0.8", "On -> On + M @ k", "M -> 0 @ 1"],
    [(1 - g, g, m) for m in range(26) for g in (0, 1)],
    [(-1, 1, 0), (1, -1, 0), (0, 0, 1), (0, 0, -1)],
    lambda p, off, on, m: (p["on"] * off, 0.8 * on, p["k"] * on, 1.0 * m),
)
HILL = replace(
    ARRIVALS,
    lines=["0 => X @ 1 + k * X^2 / (K^2 + X^2)", "X -> 0 @ 1"],
    laws=lambda p, x: (1 + p["k"] * x**2 / (p["K"] ** 2 + x**2), 1.0 * x),
)
INDUCED = replace(
    ARRIVALS,
    lines=["covariates: dose", "0 -> X @ k * exp(e * dose)", "X -> 0 @ 1"],
    laws=lambda p, x: (p["k"] * np.exp(p["e"] * p["dose"]) + 0 * x, 1.0 * x),
)


def outbreak(cases, noise=None, chance=lambda p, y, x: y == x, *, time=(1, 2, 3, 4), declared=(), **rates):
    options = {"measure": {"cases": "change(R)"}, "initial": {"S": 5, "I": 2}, "t0": 0}
    return Study(
        SIR,
        {"b": 0.25, "g": 0.5, **rates},
        {"time": time, "cases": cases},
        options | {"noise": {"cases": noise} if noise else {}},
        lambda p, column, y, before, now: chance(p, y, now[2] - before[2]) if column == "cases" else y == now[1],
        at(5, 2, 0),
        list(declared),
    )


def total(text, weights, values, noise=None, chance=lambda p, y, x: y == x, *, time=(1, 2, 3), **rates):
    options = {"measure": {"y": text}, "initial": {"P": 6, "D": 1}, "t0": 0, "noise": {"y": noise} if noise else {}}
    return Study(
        DIMERS,
        {"a": 0.15, "d": 0.4, **rates},
        {"time": time, "y": values},
        options,
        lambda p, _, y, before, now: chance(p, y, sum(w * x for w, x in zip(weights, [*now, *before], strict=False))),
        at(6, 1),
    )


def but(study, table=(), options=(), **changes):
    return replace(study, table=study.table | dict(table), options=study.options | dict(options), **changes)


def counted(p, column, y, before, now):
    return y == now[-1]


def normal(p, y, x):
    return stats.norm.pdf(y, x, p["sd"])


def reported(p, y, x):
    return negative_binomial(y, p["rho"] * x, p["size"])


def thinned(p, y, x):
    return stats.binom.pmf(y, np.maximum(x, 0), p["rho"])


def reports(p, y, x):
    return reported(p, y, np.maximum(x, 0))


NB, STEADY = pf.NegativeBinomialNoise("size", "rho"), {"stationary": True}
GENE = {"stationary": True, "initial": {"Off": 1, "On": 0}}
SUM = total("P + 2 * D", (1, 2), [6, 5, 3])
NOISY_SUM = total("P + 2 * D", (1, 2), [7.5, 6.3, 4.1, 3.4], pf.NormalNoise("sd"), normal, time=(0, 1, 2, 3), sd=0.8)
BINOMIAL = outbreak([1, 1, 2, 0], pf.BinomialNoise("rho"), thinned, rho=0.7)
STUDIES = {
    "exact total": SUM,
    "noisy total from the first row": NOISY_SUM,
    "total of an uncertain start": but(
        NOISY_SUM,
        options={"initial": {"P": stats.binom(6, 0.7), "D": 1}},
        start=lambda p, _, m, d: stats.binom.pmf(m, 6, 0.7) * (d == 1),
    ),
    "exact total of an estimated start": but(
        total("P + 2 * D", (1, 2), [6, 5, 3], time=(0, 1, 2), eta=0.6),
        options={"initial": {"P": "binomial(4, eta)", "D": "binomial(2, eta)"}},
        start=lambda p, _, m, d: stats.binom.pmf(m, 4, p["eta"]) * stats.binom.pmf(d, 2, p["eta"]),
    ),
    "halves": total("P / 2 + D", (0.5, 1), [3, 2.5, 1.5]),
    "fractions": total("0.3 * P + 1.1 * D", (0.3, 1.1), [2.4, 2.0, 1.1], pf.NormalNoise("sd"), normal, sd=0.4),
    "difference": total("D - P", (-1, 1), [0, -3, 1]),
    "noisy signed change": total("change(P)", (1, 0, -1), [-3.2, 0.8, -1.4], pf.NormalNoise("sd"), normal, sd=0.7),
    "total and change": total("D + change(P)", (1, 1, -1), [-2, 2, -1]),
    "log-normal": total(
        "P + 2 * D",
        (1, 2),
        [15.0, 9.0, 8.5],
        pf.LogNormalNoise("sd", "gain", "dark"),
        lambda p, y, x: stats.lognorm.pdf(y, p["sd"], scale=p["gain"] * x + p["dark"]),
        sd=0.2,
        gain=2.0,
        dark=1.5,
    ),
    "exact change": outbreak([1, 2, 1, 0]),
    "empty cell": outbreak([1, NA, 1, 1]),
    "poisson change": outbreak(
        [1, 3, 0, 1], pf.PoissonNoise("rho"), lambda p, y, x: stats.poisson.pmf(y, p["rho"] * np.maximum(x, 0)), rho=0.8
    ),
    "binomial change": BINOMIAL,
    "overdispersed": outbreak([1, 4, 0, 1], NB, reports, size=3.0, rho=0.8),
    "share in a range": outbreak([1, 4, 0, 1], NB, reports, declared=["rho in (0.1, 1)"], size=3.0, rho=0.8),
    "replicates": outbreak([1, 2, 0, NA, 1, 1], NB, reports, time=(1, 1, 2, 3, 4, 4), size=3.0, rho=0.8),
    "beside a count": but(BINOMIAL, {"I": [3, NA, 1, 1]}),
    "covariate and step": but(
        BINOMIAL, {"time": (0, 1, 2, 3), "cases": [NA, 1, 2, 1], "dose": [0, 1, 0.5, 0]}, chain=DOSED
    ),
    "estimated susceptibles": but(
        outbreak([1, 2, 1, 0], eta=0.6),
        options={"initial": {"S": "binomial(5, eta)", "I": 2}},
        start=lambda p, _, s, i, r: stats.binom.pmf(s, 5, p["eta"]) * (i == 2),
    ),
    "start by path": but(
        outbreak([1, 2, 1, 2, 1, 2], time=(1, 2) * 3, eta=0.6),
        {"path": list("aabbcc")},
        {"initial": pd.DataFrame({"S": [5, "binomial(4, eta)", 3], "I": [2, 2, 2]}, list("abc"))},
        start=lambda p, path, s, i, r: (
            (i == 2) * {"a": s == 5, "b": stats.binom.pmf(s, 4, p["eta"]), "c": s == 3}[path]
        ),
    ),
    "poisson start": Study(
        ARRIVALS,
        {"k": 3.0, "X0": 6.0},
        {"path": [0, 0, 1, 1], "time": [0.5, 1, 0.3, 2], "X": [6, 4, 8, 2]},
        {"initial": {"X": "poisson(X0)"}, "t0": 0},
        counted,
        lambda p, _, x: stats.poisson.pmf(x, p["X0"]),
    ),
    "no law reads a count": Study(
        replace(ARRIVALS, lines=["0 -> X @ k"], laws=lambda p, x: (p["k"] + 0 * x, 0 * x)),
        {"k": 3.0, "size": 4.0},
        {"time": [1, 2, 2.5], "y": [1, 4, 0]},
        {"measure": {"y": "change(X)"}, "noise": {"y": pf.NegativeBinomialNoise("size", 0.6)}, "t0": 0},
        lambda p, _, y, before, now: reports(p | {"rho": 0.6}, y, now[0] - before[0]),
        at(0),
    ),
    "snapshots": Study(ARRIVALS, {"k": 3.0}, {"X": [0, 3, 3, 5, 2, 3]}, STEADY, counted),
    "telegraph": Study(TELEGRAPH, {"on": 0.6, "k": 4.0}, {"M": [0, 0, 1, 4, 7, 1]}, GENE, counted),
    "hill": Study(HILL, {"k": 7.0, "K": 4.0}, {"X": [0, 2, 9, 6, 6]}, STEADY, counted),
    "thinned snapshots": Study(
        TELEGRAPH,
        {"on": 0.6, "k": 4.0, "rho": 0.6},
        {"M": [0, 0, 1, 4, 2]},
        GENE | {"noise": {"M": pf.BinomialNoise("rho")}},
        lambda p, _, y, before, now: thinned(p, y, now[2]),
    ),
    "snapshots of a total": Study(
        TELEGRAPH,
        {"on": 0.6, "k": 4.0},
        {"y": [0, 2, 5, 2]},
        GENE | {"measure": {"y": "M + 2 * On"}},
        lambda p, _, y, before, now: y == now[2] + 2 * now[1],
    ),
    "snapshots by dose": Study(
        INDUCED, {"k": 3.0, "e": 0.5}, {"X": [2, 2, 7, 4], "dose": [0, 1, 1, 0]}, STEADY, counted
    ),
    "stationary paths": Study(
        TELEGRAPH,
        {"on": 0.6, "k": 4.0},
        {"path": [0, 0, 0, 1, 1], "time": [0, 1, 2, 0, 0.5], "M": [3, 1, 4, NA, 2]},
        GENE,
        counted,
    ),
    "stationary counted paths": Study(
        ARRIVALS, {"k": 3.0}, {"path": [0, 0, 0, 1], "time": [0, 1, 2, 0], "X": [3, 1, 4, 6]}, STEADY, counted
    ),
    "timed snapshots": Study(
        TELEGRAPH,
        {"on": 0.6, "k": 4.0},
        {"path": range(6), "time": [1, 1, 1, 2, 2, 3], "M": [0, 2, 0, 2, 2, 5]},
        {"initial": {"Off": 1, "On": 0, "M": 0}, "t0": 0},
        counted,
        at(1, 0, 0),
    ),
    "noisy first row of an estimated start": Study(
        ARRIVALS,
        {"k": 3.0, "sd": 1.2, "X0": 6.0},
        {"path": [0, 0, 0, 1], "time": [0, 0, 1, 0], "X": [7.2, 8.1, 4.4, 2.5]},
        {"initial": {"X": "poisson(X0)"}, "noise": {"X": pf.NormalNoise("sd")}},
        lambda p, _, y, before, now: normal(p, y, now[0]),
        lambda p, _, x: stats.poisson.pmf(x, p["X0"]),
    ),
    "stationary until a dose": Study(
        INDUCED,
        {"k": 3.0, "e": 0.5, "sd": 1.2},
        {"time": [0, 0, 1, 2], "X": [2.2, 3.5, 3.1, 6.4], "dose": [0, 0, 1, 1]},
        STEADY | {"noise": {"X": pf.NormalNoise("sd")}},
        lambda p, _, y, before, now: normal(p, y, now[0]),
    ),
    "stationary changes": Study(
        ARRIVALS,
        {"k": 3.0},
        {"time": [0.2, 0.4], "y": [1, -1]},
        STEADY | {"measure": {"y": "change(X)"}, "t0": 0},
        lambda p, _, y, before, now: y == now[0] - before[0],
    ),
    "two measures": Study(
        SIR,
        {"b": 0.25, "g": 0.5, "rho": 0.7},
        {"time": [1, 2, 2, 3], "new": [1, 1, 2, 0], "well": [5, 4, NA, NA]},
        {"measure": {"new": "-change(S)", "well": "S + R"}, "noise": {"new": pf.BinomialNoise("rho")}}
        | {"initial": {"S": 5, "I": 2, "R": 0}, "t0": 0},
        lambda p, c, y, before, now: thinned(p, y, before[0] - now[0]) if c == "new" else y == now[0] + now[2],
        at(5, 2, 0),
    ),
}
