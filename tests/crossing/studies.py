"""Every kind of data, with and without time, covariates and weights. Only the inputs' classes are the package's.

A study draws its own tiny table, and knows the exact log-likelihood of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, reduce
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import integrate, linalg, special, stats

import pymc_frem as pf
from tests.oracles import Dense, box
from tests.stage_oracle import Chain

# A factor on the first reaction, as text and as a function.
TIMINGS = {
    "constant": ("", lambda t: 1.0),
    "step": (" * 2^(t >= 1)", lambda t: 2.0 ** (t >= 1)),
    "smooth": (" * (1 + sin(2 * t) / 2)", lambda t: 1 + np.sin(2 * t) / 2),
}
STEP = 0.4
COVARIATES = ("none", "fixed", "changing")


@dataclass(frozen=True)
class Study:
    """One crossing. The first reaction has the rate `k1` and the factors, and the second has the rate `k2`."""

    kind: str
    timing: str
    covariates: str
    weighted: bool
    seed: int = 0

    def __str__(self):
        return f"{self.kind}, {self.timing}, {self.covariates}" + ", weighted" * self.weighted

    @property
    def design(self):
        return KINDS[self.kind]

    @property
    def by_leaps(self):
        return self.kind == "fixed steps"

    @property
    def likelihood(self):
        """The option of an SRN that spares it a surrogate, where one can be spared."""
        return "auto" if self.by_leaps else "exact"

    @cached_property
    def truth(self):
        return {"k1": 0.7, **({} if self.covariates == "none" else {"e": 0.5}), "k2": 0.6, **self.design.extra}

    @cached_property
    def lines(self):
        first, *others = self.reactions
        dosed = self.covariates != "none"
        declared = ["time: t"] * (self.timing != "constant") + ["covariates: x", "e in (-inf, inf)"] * dosed
        lines = [*declared, first + " * exp(e * x)" * dosed + TIMINGS[self.timing][0], *others]
        return list(dict.fromkeys([*lines, *self.design.lines]))

    @cached_property
    def network(self):
        return pf.ReactionNetwork(self.lines)

    def onset(self, p, t, x):
        return p["k1"] * np.exp(p.get("e", 0.0) * x) * TIMINGS[self.timing][1](t)

    @cached_property
    def table(self):
        """The table as a user has it."""
        return self.laid_out(self.rows)

    def laid_out(self, rows):
        if "group" in self.design.options:
            rows = rows.melt(["path", "time", "x", "n"], var_name="g", value_name="X")
        return rows.drop(columns=["x"] * (self.covariates == "none") + ["n"] * (not self.weighted))

    @property
    def options(self):
        return self.design.options | ({"weight": "n"} if self.weighted else {})

    @property
    def flags(self):
        return [*self.design.flags.split(), *["--weight", "n"] * self.weighted]

    @cached_property
    def data(self):
        return pf.Observations(self.table, **self.options)

    def weight(self, path):
        return 1 + path % 3 * self.weighted

    def loglik(self, p):
        return self.terms(p).sum()


# Four individuals, at most, go round A -> B -> C -> A.
CYCLE = Dense([[-1, 1, 0], [0, -1, 1], [1, 0, -1]], lambda x: x, [x for x in box(4, 4, 4) if sum(x) <= 4])
FLOWS = np.array([flow - np.diag(flow.sum(axis=1)) for flow in CYCLE.flows])
A, B, C = CYCLE.states.T
START = "--initial A=3 --initial B=1 --initial C=0"
INITIAL = {"initial": {"A": 3, "B": 1, "C": 0}}


def exactly(count):
    return count, lambda p, x: SimpleNamespace(pmf=lambda y: x == y, rvs=lambda random_state: x)


@dataclass(frozen=True)
class Counting:
    """`columns` holds each one's true values by (earlier, later) state, and the law of its cells given those.

    A law and the start may read the row's time `t` and its covariate `w` among the parameters, if the model has
    `conditions`. `changes` gives the matrix by which a state passes each time, and whether a row then sees that.
    """

    columns: dict
    options: dict = field(default_factory=dict)
    flags: str = ""
    extra: dict = field(default_factory=dict)
    times: tuple = (0.0, 0.6, 1.4, 2.5)
    paths: int = 16
    empty: float = 0.0
    start: Callable = lambda p: (A == 3) * (B == 1) * (C == 0)
    reactions: tuple = ("on: A -> B @ k1", "B -> C @ k2", "back: C -> A @ 0.8")
    lines: tuple = ()
    conditions: bool = False
    changes: Callable = lambda p: {}
    blanks: tuple = ()  # the times of further rows, which are empty


def moved(source, target, numbers):
    """The matrix by which so many of one species become another: `numbers` (count) gives the chance of each number."""
    matrix = np.zeros((len(A), len(A)))
    for i, state in enumerate(CYCLE.states):
        for n, chance in enumerate(numbers(state[source])):
            matrix[i, CYCLE.index(state + n * (np.eye(3, dtype=int)[target] - np.eye(3, dtype=int)[source]))] = chance
    return matrix


def dosed(p):
    by_chance = moved(0, 2, lambda count: stats.binom.pmf(range(count + 1), count, p["share"]))
    by_number = moved(2, 1, lambda count: np.eye(min(count, 2) + 1)[-1])
    return {0.6: (by_chance, True), 1.4: (by_number, False), 2.0: (by_chance, True)}


class Counts(Study):
    @property
    def reactions(self):
        return self.design.reactions

    def generator(self, p, t, x):
        return np.tensordot([self.onset(p, t, x), p["k2"], p["k2"] if self.kind == "phases" else 0.8], FLOWS, 1)

    def step(self, p, t, x, length):
        """The matrix of one fixed step, in which each individual moves on at most once."""
        leaves = -np.expm1(-length * np.array([self.onset(p, t, x), p["k2"], 0.8]))
        matrix = np.zeros((len(A), len(A)))
        for moves in CYCLE.states:
            able = np.flatnonzero((CYCLE.states >= moves).all(axis=1))
            ends = [CYCLE.index(state) for state in CYCLE.states[able] - moves + np.roll(moves, 1)]
            matrix[able, ends] += stats.binom.pmf(moves, CYCLE.states[able], leaves).prod(axis=1)
        return matrix

    def mover(self, p):
        changes = self.design.changes(p)

        @cache
        def move(start, end, x):
            matrix = np.eye(len(A))
            for time, (change, seen) in changes.items():
                if start < time <= end if seen else start <= time < end:
                    matrix, start = matrix @ flow(start, time, x) @ change, time
            return matrix @ flow(start, end, x)

        def flow(start, end, x):
            if self.by_leaps:
                times = np.linspace(start, end, int(np.ceil((end - start) / STEP - 1e-9)) + 1)
                return reduce(np.matmul, [self.step(p, a, x, b - a) for a, b in pairwise(times)], np.eye(len(A)))
            if self.timing != "smooth" or start == end:
                cuts = pairwise([start, np.clip(1.0, start, end), end])
                return np.maximum(np.matmul(*(linalg.expm(self.generator(p, a, x) * (b - a)) for a, b in cuts)), 0.0)

            def slope(t, y):
                return (y.reshape(len(A), -1) @ self.generator(p, t, x)).ravel()

            found = integrate.solve_ivp(slope, (start, end), np.eye(len(A)).ravel(), "DOP853", rtol=1e-9, atol=1e-12)
            return np.maximum(found.y[:, -1].reshape(len(A), -1), 0.0)

        return move

    def conditions(self, path, time):
        return {"t": time, "w": (path + round(10 * time)) % 3 - 1} if self.design.conditions else {}

    def start(self, p, x):
        if not self.options.get("stationary"):
            return 1.0 * self.design.start(p)
        stays = 1 / np.array([self.onset(p, 0.0, x), p["k2"], 0.8])
        return stats.multinomial.pmf(CYCLE.states, 4, stays / stays.sum())

    @cached_property
    def rows(self):
        p, design, rows = self.truth, self.design, []
        random, move = np.random.default_rng(self.seed), self.mover(self.truth)
        for path in range(design.paths):
            x, last = path % 2 * (self.covariates != "none"), 0.0
            now = random.choice(len(A), p=self.start(p | self.conditions(path, 0.0), x))
            for time in design.times:
                chances = move(last, time, x)[now]
                before, now, last = now, random.choice(len(A), p=chances / chances.sum()), time
                x = random.integers(2) if self.covariates == "changing" and time > design.times[0] else x
                rows.append({"path": path, "time": time, "x": x, "n": self.weight(path)})
                own = self.conditions(path, time)
                rows[-1] |= {"w": own["w"]} if own else {}
                for name, (true, law) in design.columns.items():
                    cell = law(p | own, np.broadcast_to(true, (len(A), len(A)))[before, now]).rvs(random_state=random)
                    rows[-1][name] = np.nan if time and random.random() < design.empty else cell
        return pd.DataFrame(rows)

    @cached_property
    def table(self):
        """An empty row keeps the covariates of the row before it."""
        table = super().table
        kept = [name for name in table if name not in self.design.columns]
        blanks = [table[table["time"] < t].groupby("path").tail(1)[kept].assign(time=t) for t in self.design.blanks]
        return pd.concat([table, *blanks], ignore_index=True)

    def terms(self, p):
        return np.log(self.chances(p)) * self.weight(np.arange(self.design.paths))

    def chances(self, p, probe=None):
        """The likelihood of each path. With a time as `probe`, each history counts as often as it has A then."""
        return self.beliefs(p, probe).sum(axis=1)

    def beliefs(self, p, probe=None):
        """The same, by the state in which the path ends."""
        move, columns, terms = self.mover(p), self.design.columns, []
        law = cache(lambda name, **own: columns[name][1](p | own, columns[name][0]))
        start = cache(lambda x, **own: self.start(p | own, x))

        @cache
        def chance(name, y, **own):
            return getattr(found := law(name, **own), "pmf" if hasattr(found, "pmf") else "pdf")(y)

        paths = {}
        for row in self.rows.to_dict("records"):
            paths.setdefault(row["path"], []).append(row)
        for rows in paths.values():
            last, x = 0.0, rows[0]["x"]
            belief = start(x, **self.conditions(rows[0]["path"], 0.0)) * (A if probe == 0 else 1)
            for row in rows:
                probed = probe is not None and last < probe <= row["time"]
                step = move(last, probe, x) * A @ move(probe, row["time"], x) if probed else move(last, row["time"], x)
                for name in columns:
                    own = self.conditions(row["path"], row["time"])
                    step = step * (1.0 if np.isnan(row[name]) else chance(name, row[name], **own))
                belief, last, x = belief @ step, row["time"], row["x"]
            terms.append(belief)
        return np.array(terms)

    def transition_matrix(self, p, start, end):
        """That of one individual, whose covariate is 1."""
        alone = [CYCLE.index(state) for state in np.eye(3, dtype=int)]
        matrix = self.mover(p)(start, end, 1)[np.ix_(alone, alone)]
        return np.add.reduceat(matrix[:2], [0, 1], axis=1) if self.kind == "phases" else matrix

    def history(self, p):
        """A function of the first path's history, and its mean given the data."""
        at = min(0.3, self.design.times[-1])
        return lambda path: path.at([at])[0, 0], self.chances(p, at)[0] / self.chances(p)[0]

    def outlook(self, p):
        """A time within the first path's data and one after them, with the mean of A at each, given those data."""
        last = self.rows[self.rows["path"] == 0].iloc[-1]
        belief = self.beliefs(p)[0]
        later = belief @ self.mover(p)(last["time"], last["time"] + 0.8, last["x"]) @ A / belief.sum()
        return [min(0.3, last["time"]), last["time"] + 0.8], [self.history(p)[1], later]


STAGES = ["Well", "Ill", "Dead"]


@dataclass(frozen=True)
class Staging:
    """`chain` holds the oracle's options. A fifth of the living's later labels are replaced by `blur`."""

    options: dict
    flags: str
    chain: dict = field(default_factory=dict)
    extra: dict = field(default_factory=dict)
    blur: str | None = None
    paths: int = 48
    lines: tuple = ()
    conditions: bool = False


class Stages(Study):
    reactions = ("Well -> Ill @ k1", "Ill -> Dead @ k2", "Ill -> Well @ 0.3", "Well -> Dead @ 0.1")

    @cached_property
    def chain(self):
        def moves(p, t, row):
            fixed = {("Ill", "Well"): 0.3, ("Well", "Dead"): 0.1}
            return {("Well", "Ill"): self.onset(p, t, self.dose(row)), ("Ill", "Dead"): p["k2"], **fixed}

        timing = {"steps": (1.0,) * (self.timing == "step"), "smooth": self.timing == "smooth"}
        return Chain(STAGES, moves, **timing, **self.design.chain)

    def dose(self, row):
        return {"none": 0, "fixed": row.path % 2, "changing": int(row.x > 0)}[self.covariates]

    @cached_property
    def rows(self):
        rows = self.chain.table(self.truth, self.design.paths, visits=3, seed=self.seed).drop(columns="site")
        rows["x"] = [self.dose(row) for row in rows.itertuples()]
        if self.design.blur is not None:
            chosen = np.random.default_rng(self.seed).random(len(rows)) < 0.2
            rows.loc[chosen & (rows["time"] > 0) & (rows["state"] != "Dead"), "state"] = self.design.blur
        return rows.assign(n=self.weight(rows["path"]))

    @cached_property
    def _paths(self):
        return [self.chain.loglik(rows) for _, rows in self.rows.groupby("path")]

    def terms(self, p):
        return np.array([loglik(p) for loglik in self._paths])

    def transition_matrix(self, p, start, end):
        return self.chain.carry(p, start, end, pd.Series({"path": 1, "x": 1}))

    def outlook(self, p):
        """A time after the first path's rows, and the chance to be well then, from the likelihood of such a row."""
        rows = self.rows[self.rows["path"] == 0]
        later = rows.iloc[[-1]].assign(time=lambda row: row["time"] + 0.8)
        if rows["state"].iloc[-1] == "Dead":
            return [later["time"].item()], [0.0]
        likelihoods = [self.chain.loglik(pd.concat([rows, later.assign(state="Well")]))(p), self._paths[0](p)]
        return [later["time"].item()], [np.exp(np.subtract(*likelihoods) / rows["n"].iloc[0])]

    def history(self, p):
        """The score of log `k2` in a whole history, whose mean given the data is their score."""
        ends = [self._paths[0](p | {"k2": p["k2"] * np.exp(h)}) for h in (1e-3, -1e-3)]
        score = (ends[0] - ends[1]) / 2e-3
        return lambda path: (path.reactions == 1).sum() - p["k2"] * path.durations @ path["Ill"], score


ALL = {"A": exactly(A), "B": exactly(B), "C": exactly(C)}
LATER, STATE, DEATHS = (0.6, 1.4, 2.5), {"state": "state"}, {"exact": ["Dead"]}
KINDS = {
    "exact": Counting(ALL),
    "empty cells": Counting(ALL, empty=0.3),
    "hidden": Counting({"B": exactly(B), "C": exactly(C)}, INITIAL, START),
    "noisy": Counting(
        {"A": (A, lambda p, x: stats.norm(x, p["sd"])), "B": (B, lambda p, x: stats.binom(x, 0.8))},
        INITIAL | {"noise": {"A": pf.NormalNoise("sd"), "B": pf.BinomialNoise(0.8)}},
        f"{START} --noise A=normal:sd --noise B=binomial:0.8",
        {"sd": 0.5},
    ),
    "total": Counting(
        {"y": exactly(B + 2 * C)},
        INITIAL | {"measure": {"y": "B + 2 * C"}, "t0": 0},
        f"{START} --measure y=B+2*C --t0 0",
        times=LATER,
        paths=40,
    ),
    "change": Counting(
        {"y": (A - A[:, None], lambda p, x: stats.norm(x, 0.4)), "B": exactly(B)},
        INITIAL | {"measure": {"y": "change(A)"}, "noise": {"y": pf.NormalNoise(0.4)}, "t0": 0},
        f"{START} --measure y=change(A) --noise y=normal:0.4 --t0 0",
        times=LATER,
    ),
    "estimated start": Counting(
        {"A": (A, lambda p, x: stats.binom(x, 0.9)), "B": exactly(B), "C": exactly(C)},
        {"initial": {"A": "binomial(3, eta)", "B": 1, "C": 0}, "noise": {"A": pf.BinomialNoise(0.9)}},
        START.replace("A=3", "A=binomial(3,eta)") + " --noise A=binomial:0.9",
        {"eta": 0.6},
        start=lambda p: stats.binom.pmf(A, 3, p["eta"]) * (B == 1) * (C == 0),
    ),
    "timed snapshots": Counting(
        {"B": exactly(B), "C": exactly(C)}, INITIAL | {"t0": 0}, f"{START} --t0 0", times=(1.4,), paths=60
    ),
    "stationary snapshots": Counting(
        {"B": exactly(B), "C": exactly(C)},
        INITIAL | {"stationary": True},
        f"{START} --stationary",
        times=(0.0,),
        paths=60,
    ),
    "changes": Counting(
        ALL,
        extra={"share": 0.4},
        lines=("at 0.6 every 1.4: A -> C @ share", "after 1.4: C => B @ 2"),
        changes=dosed,
    ),
    "formulas": Counting(
        {
            "A": (A, lambda p, x: stats.binom(x, special.expit(1 + p["e2"] * p["w"]))),
            "B": (B, lambda p, x: stats.poisson(x * (1 + p["t"]))),
            "C": (C, lambda p, x: stats.norm(p["k2"] * x, 0.3 + x / 10)),
        },
        {
            "initial": {"A": "binomial(3, 0.7 + w / 5)", "B": 1, "C": "3 - A"},
            "noise": {
                "A": pf.BinomialNoise("seen"),
                "B": pf.PoissonNoise("1 + t"),
                "C": pf.NormalNoise("0.3 + C / 10", "k2"),
            },
        },
        START.replace("A=3", "A=binomial(3,0.7+w/5)").replace("C=0", "C=3-A")
        + " --noise A=binomial:seen --noise B=poisson:1+t --noise C=normal:0.3+C/10,k2",
        {"e2": 0.8},
        start=lambda p: stats.binom.pmf(A, 3, 0.7 + p["w"] / 5) * (B == 1) * (C == 3 - A),
        lines=("time: t", "covariates: w", "e2 in (-inf, inf)", "seen = 1 / (1 + exp(-1 - e2 * w))"),
        conditions=True,
    ),
    "accumulated": Counting(
        {"y": (A - A[:, None], lambda p, x: stats.norm(x, 0.4)), "B": exactly(B)},
        INITIAL
        | {"measure": {"y": "fired(back) - fired(on)"}, "noise": {"y": pf.NormalNoise(0.4)}, "t0": 0}
        | {"accumulate": ["y"]},
        f"{START} --measure y=fired(back)-fired(on) --noise y=normal:0.4 --t0 0 --accumulate y",
        times=LATER,
        blanks=(0.9, 2.0),
    ),
    "fixed steps": Counting(
        {"A": (A, lambda p, x: stats.norm(x, 0.7)), "B": (B, lambda p, x: stats.poisson(x + 0.5))},
        INITIAL | {"noise": {"A": pf.NormalNoise(0.7), "B": pf.PoissonNoise(1, 0.5)}, "t0": 0},
        f"{START} --noise A=normal:0.7 --noise B=poisson:1,0.5 --t0 0",
        times=(0.6, 1.4, 2.5, 3.0, 3.7, 4.5, 5.0, 6.0),
        paths=8,
        lines=(f"step: {STEP}",),
    ),
    "visits": Staging(STATE, "--state state"),
    "exact deaths": Staging(STATE | DEATHS, "--state state --exact Dead", DEATHS),
    "exact times": Staging(STATE | {"exact": True}, "--state state --exact-all", {"exact": True}),
    "empty stages": Staging(STATE, "--state state", blur=""),
    "censored": Staging(
        STATE | DEATHS | {"columns": {"alive": ["Well", "Ill"]}},
        "--state state --exact Dead --column alive=Well,Ill",
        DEATHS | {"labels": {"alive": ["Well", "Ill"]}},
        blur="alive",
    ),
    "misread": Staging(
        STATE
        | DEATHS
        | {"noise": {"state": pf.Misclassification({"Ill": {"Well": "missed"}})}, "initial": {"Well": 0.5, "Ill": 0.5}},
        "--state state --exact Dead --misread Ill:Well=missed --initial Well=0.5 --initial Ill=0.5",
        DEATHS | {"misread": lambda p: {("Ill", "Well"): p["missed"]}, "first": lambda path: [0.5, 0.5, 0]},
        {"missed": 0.3},
        paths=90,
    ),
    "estimated first stage": Staging(
        STATE | {"initial": {"Well": "1 - ill", "Ill": "ill"}},
        "--state state --initial Well=1-ill --initial Ill=ill",
        {"written": lambda p, row: [1 - p["ill"], p["ill"], 0]},
        {"ill": 0.4},
    ),
    "groups": Counting(
        ALL,
        {"group": "g"},
        "--group g",
        empty=0.1,
        reactions=("X[A] -> X[B] @ k1", "X[B] -> X[C] @ k2", "X[C] -> X[A] @ 0.8", "for g in A, B, C"),
    ),
    "phases": Counting(
        {"A": exactly(A), "E": exactly(B + C)}, paths=40, reactions=("A -> E @ k1", "E -> A @ erlang(2, k2 / 2)")
    ),
}


@cache
def study(kind, *rest):
    return (Counts if isinstance(KINDS[kind], Counting) else Stages)(kind, *rest)
