"""Exact answers for small networks, in plain NumPy and SciPy. Nothing here uses the package."""

import functools
import itertools
import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats


def box(*largest):
    """Every state with 0 <= x[s] <= largest[s]."""
    return list(itertools.product(*(range(top + 1) for top in largest)))


def reachable(jumps, propensities, start):
    """Every state that the network can reach from `start`. There must be few."""
    found = {tuple(map(int, start))}
    frontier = list(found)
    while frontier:
        state = np.array(frontier.pop())
        after = state + np.asarray(jumps)[np.asarray(propensities(state)) > 0]
        new = set(map(tuple, after.tolist())) - found
        found |= new
        frontier += new
        if len(found) > 5000:
            raise ValueError("The state space is too large for a dense oracle.")
    return sorted(found)


class Dense:
    """The master equation on a list of states. Probability that leaves the list is lost, not reflected.

    `jumps` is (reactions, species), and `propensities(state)` gives a number for each reaction.
    """

    def __init__(self, jumps, propensities, states):
        self.jumps, self.propensities = np.array(jumps), propensities
        self.states = np.array(list(states)).reshape(-1, self.jumps.shape[1])
        self._rows = {tuple(state): i for i, state in enumerate(self.states.tolist())}
        table = np.array([propensities(state) for state in self.states], dtype=float)
        self.flows = np.zeros((len(self.jumps), len(self.states), len(self.states)))
        for i, j in zip(*np.nonzero(table), strict=True):
            k = self._rows.get(tuple(self.states[i] + self.jumps[j]))
            if k is not None:
                self.flows[j, i, k] = table[i, j]
        self.generator = self.flows.sum(axis=0) - np.diag(table.sum(axis=1))

    def index(self, state):
        return self._rows[tuple(np.atleast_1d(state).tolist())]

    def distribution(self, start, t):
        """The probability of each of `states` at time t."""
        return linalg.expm(self.generator * t)[self.index(start)]

    def probability(self, start, end, t):
        return self.distribution(start, t)[self.index(end)]

    def bridge_distribution(self, start, end, t, at):
        """The probability of each of `states` at time `at`, given both ends."""
        joint = self.distribution(start, at) * linalg.expm(self.generator * (t - at))[:, self.index(end)]
        return joint / joint.sum()

    def firings(self, start, end, t):
        """E[R_j | both ends] for each reaction."""
        return np.array([self._bridge_mean(flow, start, end, t) for flow in self.flows])

    def integral(self, function, start, end, t):
        """E[the integral of function(X(s)) over (0, t) | both ends], for a function that gives a number or a vector."""
        values = np.array([function(state) for state in self.states], dtype=float)
        means = [self._bridge_mean(np.diag(column), start, end, t) for column in values.reshape(len(values), -1).T]
        return np.array(means) if values.ndim > 1 else means[0]

    def _bridge_mean(self, inner, start, end, t):
        # Van Loan (1978): the upper right block is the integral of exp(Q s) inner exp(Q (t - s)).
        q, i, k = self.generator, self.index(start), self.index(end)
        blocks = linalg.expm(np.block([[q, inner], [np.zeros_like(q), q]]) * t)
        return blocks[i, len(q) + k] / blocks[i, k]


_NOISE = {
    "NormalNoise": lambda y, x, sd: stats.norm.pdf(y, x, sd),
    "PoissonNoise": lambda y, x, scale: stats.poisson.pmf(y, scale * x),
    "BinomialNoise": lambda y, x, p: stats.binom.pmf(y, x, p),
}


class DenseFilter:
    """The forward-backward algorithm on the states of `dense`, whose reaction j is sped up by parameter `owners[j]`.

    `table` maps "time", perhaps "path", and the measured species to columns, sorted, with NaN for an empty cell.
    `noise` maps a species to (kind, number or name), and `initial` to a count or a distribution.
    """

    def __init__(self, dense, owners, species, table, noise=None, initial=None, t0=None):
        self.owners, self.table, self.noise, self.initial, self.t0 = owners, table, noise or {}, initial or {}, t0
        self.counts = dict(zip(species, dense.states.T, strict=True))
        leaving = np.array([dense.propensities(state) for state in dense.states], dtype=float).T
        self._parts = np.array([flow - np.diag(out) for flow, out in zip(dense.flows, leaving, strict=True)])

    def _paths(self):
        time = np.asarray(self.table["time"], float)
        labels = np.asarray(self.table["path"]) if "path" in self.table else 0 * time
        seen = {name: np.asarray(self.table[name], float) for name in self.counts if name in self.table}
        for label in np.unique(labels):
            own = np.flatnonzero(labels == label)
            rows = [(time[i], {name: y[i] for name, y in seen.items() if not np.isnan(y[i])}) for i in own]
            yield rows if self.t0 in (None, rows[0][0]) else [(self.t0, {}), *rows]

    def _fit(self, row, values):
        chance = np.ones(self._parts.shape[1])
        for name, y in row.items():
            kind, argument = self.noise.get(name, (None, None))
            x = self.counts[name]
            chance *= _NOISE[kind](y, x, values.get(argument, argument)) if kind else x == y
        return chance

    def _start(self, row, values):
        """Exact counts in the first row are conditioned on; noisy ones are data."""
        chance = self._fit(row, values)
        for name, law in self.initial.items():
            if name not in row or name in self.noise:
                chance *= law.pmf(self.counts[name]) if hasattr(law, "pmf") else self.counts[name] == law
        return chance

    def _mover(self, values):
        generator = np.tensordot([values.get(owner, 1.0) for owner in self.owners], self._parts, 1)
        return functools.cache(lambda t: np.maximum(linalg.expm(generator * t), 0.0))

    def pointwise(self, values):
        """A term for each interval. A path's first includes what was measured at its start."""
        move, terms = self._mover(values), []
        for rows in self._paths():
            chance = self._start(rows[0][1], values)
            for (before, _), (time, row) in itertools.pairwise(rows):
                chance = chance @ move(time - before) * self._fit(row, values)
                terms.append(math.log(chance.sum()))
                chance /= chance.sum()
        return np.array(terms)

    def loglik(self, values):
        return self.pointwise(values).sum()

    def gradient(self, values, **fixed):
        def nudged(name, by):
            return self.loglik({**fixed, **values, name: values[name] * (1 + by)})

        return np.array([(nudged(name, 1e-5) - nudged(name, -1e-5)) / (2e-5 * x) for name, x in values.items()])

    def maximum(self, start, **fixed):
        """The estimate and its standard errors, in the parameters' own units. It must lie inside their range."""

        def named(x):
            return dict(zip(start, x, strict=True))

        odds = [("BinomialNoise", name) in self.noise.values() for name in start]
        best = optimize.minimize(
            lambda logs: -self.loglik(fixed | named(np.exp(logs))),
            np.log(list(start.values())),
            method="L-BFGS-B",
            bounds=[(x - 3, -1e-3 if is_p else x + 3) for x, is_p in zip(np.log([*start.values()]), odds, strict=True)],
            options={"ftol": 1e-13},
        )
        top = np.exp(best.x)
        bend = [
            (self.gradient(named(top - h), **fixed) - self.gradient(named(top + h), **fixed)) / 2
            for h in np.diag(1e-3 * top)
        ]
        return top, np.sqrt(np.diag(np.linalg.inv(np.array(bend) / (1e-3 * top[:, None]))))

    def smoothed(self, values, at, path=0):
        """The probability of each state at the time `at`, given all the data of the path in that position."""
        move, rows = self._mover(values), list(self._paths())[path]
        now, ahead = rows[0][0], self._start(rows[0][1], values)
        for time, row in (pair for pair in rows[1:] if pair[0] <= at):
            now, ahead = time, ahead @ move(time - now) * self._fit(row, values)
        later, behind = rows[-1][0], np.ones(len(ahead))
        for time, row in (pair for pair in rows[:0:-1] if pair[0] > at):
            later, behind = time, self._fit(row, values) * (move(later - time) @ behind)
        joint = ahead @ move(at - now) * (move(later - at) @ behind)
        return joint / joint.sum()


def immigration_death(start, end, t, birth, death):
    """P(X(t) = end | X(0) = start) under `0 -> X @ birth` and `X -> 0 @ death`. `end` may be an array."""
    survivors = np.arange(start + 1)
    arrivals = stats.poisson(-birth / death * math.expm1(-death * t))
    return arrivals.pmf(np.asarray(end)[..., None] - survivors) @ stats.binom.pmf(
        survivors, start, math.exp(-death * t)
    )


@dataclass(frozen=True)
class RandomNetwork:
    """Species and parameters are in order of first appearance in `lines`, as the package orders them."""

    lines: list
    species: tuple
    rates: dict
    start: tuple
    c: np.ndarray  # each reaction's rate; 1 where it is fixed, for a fixed rate is part of the factor
    factors: object  # state -> g, so that the propensities are c * g
    oracle: Dense

    @property
    def initial(self):
        return dict(zip(self.species, self.start, strict=True))


# Whole propensities after `=>`, less the rate: as text, and as a function of the two counts that the text names.
_LAWS = [
    ("", lambda a, b: 1.0),
    (" * {0}", lambda a, b: a),
    (" * {0} / (2 + {0})", lambda a, b: a / (2 + a)),
    (" / (1 + ({1} / 3)^2)", lambda a, b: 1 / (1 + (b / 3) ** 2)),
    (" * sqrt({0} + {1})", lambda a, b: math.sqrt(a + b)),
    (" * max(0, 4 - {1})", lambda a, b: max(0, 4 - b)),
    (" * (1 + ({0} > {1})) * exp(-{1} / 5)", lambda a, b: (1 + (a > b)) * math.exp(-b / 5)),
]


def random_network(seed):
    """A network with 6 to 60 reachable states, in which every reaction can fire and a few do in a unit of time."""
    rng = np.random.default_rng(seed)
    while True:
        drawn = _draw_network(rng)
        if 6 <= len(drawn.oracle.states) <= 60 and drawn.oracle.flows.any(axis=(1, 2)).all():
            return drawn


def _draw_sides(rng):
    """Reactants and products. No reaction gains mass, so the states are finite; half the networks conserve it."""
    d, count, conserves = rng.integers(2, 4), rng.integers(2, 5), rng.random() < 0.5
    mass = np.array([1, *rng.integers(1, 3, d - 1)])
    sides = []
    while len(sides) < count:
        left, right = rng.choice(4, (2, d), p=[0.5, 0.32, 0.13, 0.05])
        loss = mass @ (left - right)
        if (left != right).any() and left.sum() <= 3 and (loss == 0 if conserves else loss >= 0):
            sides.append((left, right))
    order = list(dict.fromkeys(s for pair in sides for side in pair for s in np.flatnonzero(side)))
    return np.array(sides)[:, :, order].transpose(1, 0, 2)


def _draw_network(rng):
    reactants, products = _draw_sides(rng)
    count, d = reactants.shape
    species, start = tuple("ABC"[:d]), rng.integers(1, 7, d)
    laws = [_LAWS[rng.integers(len(_LAWS))] if rng.random() < 0.4 else None for _ in range(count)]
    reads = rng.integers(d, size=(count, 2))

    def shape(j, state):
        if (state < reactants[j]).any():
            return 0.0
        return laws[j][1](*state[reads[j]]) if laws[j] else math.prod(map(math.perm, state, reactants[j]))

    def written(side):
        return " + ".join(f"{n} {name}".removeprefix("1 ") for n, name in zip(side, species, strict=True) if n) or "0"

    lines, rates, c, scale = [], {}, np.ones(count), np.ones(count)
    for j in range(count):
        size = float(f"{rng.uniform(0.7, 2.5) / max(1.0, shape(j, start)):.2g}")
        kind = rng.choice(["own", "shared", "fixed"], p=[0.6, 0.2, 0.2]) if j else "own"
        if kind == "fixed":
            scale[j], rate = size, str(size)
        elif kind == "shared":
            c[j], scale[j] = rates["k1"], float(f"{size / rates['k1']:.2g}")
            rate = f"{scale[j]} * k1"
        else:
            rate = f"k{len(rates) + 1}"
            c[j] = rates[rate] = size
        arrow, law = ("=>", laws[j][0].format(*(species[s] for s in reads[j]))) if laws[j] else ("->", "")
        lines.append(f"{written(reactants[j])} {arrow} {written(products[j])} @ {rate}{law}")

    def factors(state):
        return scale * [shape(j, np.asarray(state, dtype=int)) for j in range(count)]

    def propensities(state):
        return c * factors(state)

    jumps = products - reactants
    oracle = Dense(jumps, propensities, reachable(jumps, propensities, start))
    return RandomNetwork(lines, species, rates, tuple(start.tolist()), c, factors, oracle)


def blur(table, noise, values, missing, rng):
    """A copy of the table with `noise` applied, and each cell after a path's first row emptied by that chance."""
    table = table.copy()
    later = (table["path"].diff() == 0).to_numpy()
    for name in table.columns.drop(["path", "time"]):
        kind, argument = noise.get(name, (None, None))
        x, a = table[name].to_numpy().astype(int), values.get(argument, argument)
        if kind is not None:
            x = (
                rng.normal(x, a)
                if kind == "NormalNoise"
                else rng.poisson(a * x)
                if kind == "PoissonNoise"
                else rng.binomial(x, a)
            )
        table[name] = np.where(later & (rng.random(len(x)) < missing), np.nan, x)
    return table


def dense_paths(dense, species, starts, times, rng):
    """A table with a path from each of `starts`."""
    moves, rows = [np.maximum(linalg.expm(dense.generator * t), 0.0) for t in np.diff(times)], []
    for path, start in enumerate(starts):
        visited = [dense.index(start)]
        for move in moves:
            visited.append(rng.choice(len(move), p=move[visited[-1]] / move[visited[-1]].sum()))
        rows += [(path, time, *dense.states[i]) for time, i in zip(times, visited, strict=True)]
    return pd.DataFrame(rows, columns=["path", "time", *species])


@dataclass(frozen=True)
class Experiment:
    """A network's text, the true parameters (the noise's last), and the filter that holds the data."""

    lines: list
    values: dict
    oracle: DenseFilter

    def inputs(self, package):
        """The network and its observations, as objects of the `package` under test."""
        seen = self.oracle
        noise = {name: getattr(package, kind)(argument) for name, (kind, argument) in seen.noise.items()}
        data = package.Observations(seen.table, noise=noise, initial=seen.initial, t0=seen.t0)
        return package.ReactionNetwork(self.lines), data


def _experiment(lines, dense, species, values, starts, times, seed, *, hide=(), noise=None, missing=0.0, **start):
    """`dense` is at the true `values`. With `t0`, the first row is dropped."""
    rng = np.random.default_rng(seed)
    owners = [next((name for name in values if re.search(rf"@.*\b{name}\b", line)), None) for line in lines]
    table = blur(
        dense_paths(dense, species, starts, times, rng).drop(columns=list(hide)), noise or {}, values, missing, rng
    )
    table = table[table["time"] != start.get("t0")]
    c = np.array([values.get(owner, 1.0) for owner in owners])
    unit = Dense(dense.jumps, lambda state: dense.propensities(state) / c, dense.states)
    return Experiment(lines, values, DenseFilter(unit, owners, species, table, noise, **start))


def arrivals(times, seed=1, *, paths=1, values=None, **design):
    """Immigration and death of X, from 8."""
    dense = Dense([[1], [-1]], lambda x: [4.0, 0.5 * x[0]], box(50))
    lines, values = ["0 -> X @ birth", "X -> 0 @ death"], {"birth": 4.0, "death": 0.5, **(values or {})}
    return _experiment(lines, dense, ["X"], values, [(8,)] * paths, times, seed, **design)


def conversions(times, seed=1, *, paths=1, values=None, **design):
    """A -> B -> C -> A from (4, 2, 1), which conserves the total. The oracle holds the totals up to 9."""
    states = [state for state in box(9, 9, 9) if sum(state) <= 9]
    dense = Dense([[-1, 1, 0], [0, -1, 1], [1, 0, -1]], lambda x: x * [0.8, 0.5, 0.6], states)
    lines, values = ["A -> B @ a", "B -> C @ b", "C -> A @ 0.6"], {"a": 0.8, "b": 0.5, **(values or {})}
    return _experiment(lines, dense, ["A", "B", "C"], values, [(4, 2, 1)] * paths, times, seed, **design)


def random_experiment(seed):
    """A `random_network` with hidden species and, by chance, noise, empty cells and a start before the data."""
    drawn, rng = random_network(seed), np.random.default_rng([seed, 1])
    order = rng.permutation(drawn.species).tolist()
    hidden, values, noise = rng.integers(1, max(len(order), 2)) % len(order), dict(drawn.rates), {}
    kinds = [("NormalNoise", "sd", 0.7), ("PoissonNoise", "scale", 2.0), ("BinomialNoise", "p", 0.7)]
    for name in (name for name in drawn.species if name in order[hidden:] and rng.random() < 0.5):
        kind, parameter, values[parameter] = kinds[rng.integers(3)]
        noise[name] = kind, parameter
    times = np.cumsum([0.0, *rng.choice([0.1, 0.3, 0.8], 5)])
    return _experiment(
        drawn.lines, drawn.oracle, drawn.species, values, [drawn.start] * 2, times, seed, hide=order[:hidden],
        noise=noise, missing=rng.choice([0.0, 0.25]), initial=drawn.initial, t0=0.0 if rng.random() < 0.5 else None,
    )  # fmt: skip
