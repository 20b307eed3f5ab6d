"""Is the fit right on networks that nobody chose, and does it warn exactly when it should?

Each seed gives a random network and a design, for which `study` draws two data sets. Each fit is judged by the master
equation, which is solved here with NumPy and SciPy alone. docs/accuracy.md has the rules and the table.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, sparse, stats

import pymc_frem as pf

# Reactants and products, with x, y and z for different species. The common kinds are listed twice.
KINDS = (">x", ">x", "x>", "x>", "x>y", "x>y", "x>xx", ">xx", "xx>", "xx>y", "x>xy", "xy>yy", "xy>y", "xy>z", "x>yz")
LARGEST_START = {1: 60, 2: 20, 3: 9, 4: 6}  # of a count, by the number of species, so that the oracle stays cheap
MOST_STATES, MOST_EVENTS = 2500, 5000  # a draw that needs more is replaced, before any fit
MOST_NUMBERS = 2.5e8  # that a sweep may keep, 2 GB
DENSE_STATES = 250  # up to which a dense exponential is the cheaper, and it does not mind fast rates
TRUNCATION = 2e-3  # the most that a wider box may add to the log-likelihood
LOST = -600.0  # a log-likelihood that has underflowed, as nearly all paths leave the box
MOST_GAP, MOST_SE_MISS, MOST_FALL = 0.2, 0.15, 0.1  # in standard errors, relative, and in log-likelihood
FLAT = 0.02  # a curvature in the log rates that leaves them unknown within a factor of a million
ROUNDING = 1e-8  # a curvature that finite differences cannot tell from 0
CLOSE = 3.0  # in log-likelihood, between optima that the data cannot choose between
CLASSES = ("right", "rightly warned", "off and warned", "false alarm", "wrong", "unfinished", "raised", "unjudged")


class Form(NamedTuple):
    """A factor on a law that reads one count x and the unknown q."""

    text: str
    factor: Callable[..., np.ndarray]
    log_slope: Callable[..., np.ndarray]  # in q
    power: int  # of a typical count, to give a typical q


FORMS = (
    Form(" / (1 + q * {})", lambda q, x: 1 / (1 + q * x), lambda q, x: -x / (1 + q * x), -1),
    Form(" * exp(-q * {})", lambda q, x: np.exp(-q * x), lambda q, x: -x, -1),
    Form(" / (1 + q * {}^2)", lambda q, x: 1 / (1 + q * x**2), lambda q, x: -(x**2) / (1 + q * x**2), -2),
    Form(" / (q + 1 + {})", lambda q, x: 1 / (q + 1 + x), lambda q, x: -1 / (q + 1 + x), 1),
)


class GeneralLaw(NamedTuple):
    """The one reaction that is not mass action. Its q is the last of the rates."""

    reaction: int
    species: int
    form: Form


@dataclass(frozen=True)
class Case:
    reactants: np.ndarray  # (reactions, species)
    products: np.ndarray
    rates: np.ndarray
    counts: np.ndarray  # (paths, times, species), with the hidden ones
    gap: float  # between two times
    seen: np.ndarray  # (species,)
    dense: bool
    general: GeneralLaw | None

    @property
    def names(self) -> list[str]:
        return [f"k{j}" for j in range(len(self.reactants))] + ["q"] * bool(self.general)

    def propensities(self, state: np.ndarray) -> np.ndarray:
        each = self.rates[: len(self.reactants)] * laws(self.reactants, state)
        if self.general:
            each[self.general.reaction] *= self.general.form.factor(self.rates[-1], state[self.general.species])
        return each

    @property
    def lines(self) -> list[str]:
        def side(row: np.ndarray) -> str:
            return (
                " + ".join(f"{n} {name}".removeprefix("1 ") for n, name in zip(row, "ABCD", strict=False) if n) or "0"
            )

        sides = enumerate(zip(self.reactants, self.products, strict=True))
        lines = [f"{side(a)} -> {side(b)} @ k{j}" for j, (a, b) in sides]
        if self.general:
            j, s, form = self.general
            reactants = zip(self.reactants[j], "ABCD", strict=False)
            counts = [name + f" * ({name} - 1)" * (n - 1) for n, name in reactants if n]
            lines[j] = " * ".join([lines[j].replace("->", "=>"), *counts]) + form.text.format("ABCD"[s])
        return lines

    def inputs(self) -> tuple[pf.ReactionNetwork, pf.Observations]:
        path, step = np.indices(self.counts.shape[:2]).reshape(2, -1)
        columns = {"ABCD"[s]: self.counts[path, step, s] for s in np.flatnonzero(self.seen)}
        initial = {"ABCD"[s]: int(self.counts[0, 0, s]) for s in np.flatnonzero(~self.seen)}
        table = pd.DataFrame({"path": path, "time": step * self.gap, **columns})
        return pf.ReactionNetwork(self.lines), pf.Observations(table, initial=initial or None)


def laws(reactants: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return the falling factorials (..., reactions) of mass action, for reactions of order 2 at most."""
    x = states[..., None, :]
    return (np.where(reactants > 0, x, 1.0) * np.where(reactants > 1, np.maximum(x - 1, 0), 1.0)).prod(axis=-1)


def with_general_law(case: Case, size: int, rng: np.random.Generator) -> Case:
    """Let a count bend one law. Its rate is raised, so that it fires as often as before at the typical `size`."""
    law = GeneralLaw(rng.integers(len(case.rates)), rng.integers(len(case.seen)), FORMS[rng.integers(len(FORMS))])
    rates = np.append(case.rates, rng.uniform(0.5, 2.0) * float(size) ** law.form.power)
    rates[law.reaction] /= law.form.factor(rates[-1], size)
    return replace(case, rates=rates, general=law)


def attempt(rng: np.random.Generator, species: int, dense: bool, hidden: bool, general: bool) -> Case | None:
    """Draw a network and simulate it. Returns None if a species is idle, or the counts explode or hardly change."""
    kinds = [kind for kind in KINDS if len(set(kind)) - 1 <= species]
    sides = []
    for kind in rng.choice(kinds, species + rng.integers(3)):
        letters = rng.permutation(list("xyzw"[:species]))
        sides.append([[side.count(letter) for letter in letters] for side in kind.split(">")])
    reactants, products = np.unique(sides, axis=0).transpose(1, 0, 2)
    size = rng.integers(3, LARGEST_START[species] + 1)
    start = rng.integers(size // 2, size + 1, species)
    rates = size * np.exp(rng.uniform(np.log(0.15), np.log(1.5), len(reactants))) / size ** reactants.sum(axis=1)
    gap = round(rng.uniform(0.05, 0.25) if dense else rng.uniform(0.7, 2.0), 2)
    paths = rng.integers(1, 7)
    counts, events = np.tile(start, (paths, 1 + rng.integers(15, 50) // paths, 1)), 0
    if not (products - reactants).any(axis=0).all():
        return None
    case = Case(reactants, products, rates, counts, gap, np.ones(species, bool), dense, None)
    case = with_general_law(case, size, rng) if general else case
    for path in counts:
        for k in range(1, len(path)):
            path[k], left = path[k - 1], gap
            while (total := (each := np.cumsum(case.propensities(path[k])))[-1]) > 0:
                if (left := left - rng.exponential(1 / total)) < 0:
                    break
                if (events := events + 1) > MOST_EVENTS:
                    return None
                path[k] += (products - reactants)[np.searchsorted(each, total * rng.random())]
    seen = np.arange(species) != (rng.integers(species) if hidden else -1)
    lively = np.diff(counts[..., seen], axis=1).any(axis=2).mean() > 1 / 3
    small = counts.max() <= 3 * LARGEST_START[species]
    return replace(case, seen=seen) if lively and small else None


class Oracle:
    """The likelihood on the states that can be reached within a box, whose edge absorbs."""

    def __init__(self, case: Case, margin: float) -> None:
        self.case, self.margin, jumps = case, margin, case.products - case.reactants
        # A count that is neither seen nor read would only run into the edge of the box.
        is_read = case.reactants.any(axis=0) | (np.arange(len(case.seen)) == (case.general or [-1, -1])[1])
        jumps = jumps * (case.seen | is_read)
        tops = np.append(case.counts.max(axis=(0, 1)), case.counts.sum(axis=2).max())
        tops = tops + margin * np.sqrt(tops + 2)
        index = {tuple(case.counts[0, 0]): 0}
        edge, moves = np.array(list(index)), []
        while len(edge):
            if len(index) > min(MOST_STATES * (margin / 2) ** 3, 8 * MOST_STATES):
                raise MemoryError
            after, known = edge[:, None] + jumps, len(index)
            inside = (after <= tops[:-1]).all(axis=2) & (after.sum(axis=2) <= tops[-1])
            for k, j in np.argwhere(inside & (laws(case.reactants, edge) > 0)):
                moves.append((j, index.setdefault(tuple(after[k, j]), len(index)), known - len(edge) + k))
            edge = np.array(list(index)[known:])
        states, (reaction, to, source) = np.array(list(index)), np.array(moves).T
        self.size, self.states, self.parts = len(states), states, []  # those of mass action, for a unit of each rate
        for j, law in enumerate(laws(case.reactants, states).T):
            own = to[reaction == j], source[reaction == j]
            self.parts.append(sparse.csr_array((law[own[1]], own), (self.size,) * 2) - sparse.diags_array(law))
        # Each column is a path, or with no hidden species an interval.
        rows = case.counts
        if case.seen.all():
            rows = np.stack([rows[:, :-1], rows[:, 1:]], axis=2).reshape(-1, 2, len(case.seen))
        same = states[:, None] == rows.transpose(1, 0, 2)[:, None]
        self.start, self.masks = same[0].all(axis=2) * 1.0, same[1:][..., case.seen].all(axis=3)

    def generator(self, rates: np.ndarray) -> tuple[Any, list[Any]]:
        """Return the generator, and its derivative in each of the rates."""
        parts = list(self.parts)
        if self.case.general:
            j, s, form = self.case.general
            parts[j] = parts[j] @ sparse.diags_array(form.factor(rates[-1], 1.0 * self.states[:, s]))
            parts.append(rates[j] * parts[j] @ sparse.diags_array(form.log_slope(rates[-1], 1.0 * self.states[:, s])))
        return sum(rates[j] * parts[j] for j in range(len(self.parts))), parts

    def __call__(self, rates: np.ndarray, slopes: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its derivatives in the rates, by a forward and a backward sweep."""
        (generator, parts), gap = self.generator(rates), self.case.gap
        route = Exponential if self.size <= DENSE_STATES else Uniformized
        step, ahead, totals = (
            route(generator * gap, parts, self.start.shape[1] * (len(self.masks) if slopes else 1)),
            [self.start],
            [],
        )
        for mask in self.masks:
            law = np.maximum(step.forward(ahead[-1]), 0.0) * mask
            totals.append(np.maximum(law.sum(axis=0), 1e-300))
            ahead.append(law / totals[-1])
            step.kept = step.kept if slopes else []
        behind = np.ones_like(self.start)
        for mask, total in zip(self.masks[::-1], totals[::-1], strict=True) if slopes else ():
            behind = step.backward(behind * mask / total)
        return float(np.log(totals).sum()), gap * step.slopes() if slopes else np.zeros(0)

    def wide_enough(self, rates: np.ndarray) -> "Oracle":
        """Return the first oracle, from this one on, to whose value at `rates` a wider box adds next to nothing."""
        wider = Oracle(self.case, self.margin + max(1.0, self.margin / 4))
        if wider.size == self.size:
            return self
        value = self(rates, False)[0]
        if value > LOST and abs(wider(rates, False)[0] - value) < TRUNCATION:
            return self
        return wider.wide_enough(rates)

    def climb(self, rates: np.ndarray) -> tuple[float, np.ndarray]:
        """Search from `rates`, up to 25 times faster. In the roots of the rates, 0 is an ordinary point."""

        def loss(roots: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self(rates * (roots / 10) ** 2)
            return -value, -slope * rates * roots / 50

        options = {"maxfun": 30, "ftol": 1e-6}
        bounds = [(0.01, 50)] * len(rates)
        found = optimize.minimize(loss, np.full(len(rates), 10.0), jac=True, bounds=bounds, options=options)
        return -found.fun, rates * (found.x / 10) ** 2

    def shape(self, rates: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the value, the derivatives in the rates, and the information in the logs of those above 0."""
        (value, slope), free = self(rates), np.flatnonzero(rates > 0)
        beside = [rates * np.exp(1e-5 * (np.arange(len(rates)) == j)) for j in free]
        change = np.array([rates * slope - point * self(point)[1] for point in beside])[:, free] / 1e-5
        return value, slope, (change + change.T) / 2


class Exponential:
    """The map over one gap as a dense matrix. The backward steps undo the forward ones, and gather the `slopes`."""

    def __init__(self, generator: Any, parts: list[Any], _: int) -> None:
        self.generator, self.parts = generator.toarray(), parts
        self.matrix, self.kept, self.pairs = linalg.expm(self.generator), [], 0.0

    def forward(self, law: np.ndarray) -> np.ndarray:
        self.kept.append(law)
        return self.matrix @ law

    def backward(self, weight: np.ndarray) -> np.ndarray:
        self.pairs += weight @ self.kept.pop().T
        return self.matrix.T @ weight

    def slopes(self) -> np.ndarray:
        pull = linalg.expm_frechet(self.generator.T, self.pairs, compute_expm=False)
        return np.array([part.multiply(pull).sum() for part in self.parts])


class Uniformized:
    """The same as a Poisson mixture of the powers of a sparse matrix."""

    def __init__(self, generator: Any, parts: list[Any], columns: int) -> None:
        self.speed = 1e-9 - generator.diagonal().min()
        if self.speed * generator.shape[0] * columns > MOST_NUMBERS:
            raise MemoryError
        self.weights = stats.poisson.pmf(np.arange(int(self.speed + 6 * self.speed**0.5 + 25)), self.speed)
        self.chain = sparse.csr_array(sparse.eye_array(generator.shape[0]) + generator / self.speed)
        self.back, self.parts, self.kept, self.total = (
            sparse.csr_array(self.chain.T),
            sparse.vstack(parts, "csr"),
            [],
            0.0,
        )

    def forward(self, law: np.ndarray) -> np.ndarray:
        powers = np.empty((len(self.weights), *law.shape))
        powers[0] = law
        for k in range(1, len(powers)):
            powers[k] = self.chain @ powers[k - 1]
        self.kept.append(powers)
        return np.tensordot(self.weights, powers, 1)

    def backward(self, weight: np.ndarray) -> np.ndarray:
        powers, tail = self.kept.pop(), self.weights[-1] * weight
        for power, share in zip(powers[-2::-1], self.weights[-2::-1], strict=True):
            self.total += (self.parts @ power).reshape(-1, tail.size) @ tail.ravel()
            tail = self.back @ tail + share * weight
        return tail

    def slopes(self) -> np.ndarray:
        return self.total / self.speed


def draw(seed: int) -> Case:
    """Seeds take turns in the species, the spacing, hiding one of several species, and having a general law."""
    rng, species = np.random.default_rng(seed), 1 + seed % 4
    dense, hidden, general = seed // 4 % 2 == 0, species > 1 and seed // 8 % 3 == 0, seed // 24 % 3 == 1
    while True:
        if case := attempt(rng, species, dense, hidden, general):
            try:
                oracle = Oracle(case, 2.0).wide_enough(case.rates)
            except MemoryError:
                continue
            if oracle.size <= MOST_STATES:
                return case


def examine(oracle: Oracle, estimate: list[float], optima: list[list[float]]) -> dict[str, Any]:
    """Measure the true likelihood around an estimate. A rate that it leaves open takes its generating value."""
    truth, unknown = oracle.case.rates, np.isnan(estimate)
    rates = np.where(unknown, truth, estimate)
    oracle, free = oracle.wide_enough(rates), rates > 0
    try:  # a box that loses next to nothing of the value may still bend the likelihood along a weak direction
        value, slope, information = Oracle(oracle.case, 1.25 * oracle.margin + 0.5).shape(rates)
    except MemoryError:
        value, slope, information = oracle.shape(rates)
    sizes, axes = np.linalg.eigh(information)
    covariance = (axes / np.maximum(sizes, ROUNDING)) @ axes.T
    se = np.zeros(len(rates))
    se[free] = np.sqrt(np.diag(covariance))
    # What a rate of 0 would gain by rising is found by trying, as its slope alone does not tell.
    raised = [
        rates + share * truth * (np.arange(len(rates)) == j)
        for j in np.flatnonzero(~free & (slope > 0))
        for share in (0.01, 0.1, 1)
    ]
    rivals = [np.array(point) for point in optima[1:]]

    def is_flat(size: float, axis: np.ndarray) -> bool:
        """The log of one rate near 0 has no curvature either, so such a rate must also be free to rise."""
        if abs(size) >= FLAT or np.abs(axis).max() < 0.99:
            return bool(abs(size) < FLAT)
        one = np.arange(len(rates)) == np.flatnonzero(free)[np.abs(axis).argmax()]
        higher = np.where(one, 5 * np.maximum(rates, truth), rates)
        if abs(slope @ (higher - rates)) < 5 * TRUNCATION:
            return True
        return oracle.wide_enough(higher)(higher, False)[0] > value - 0.5

    return {
        "value": value,
        "se": (se * rates).tolist(),
        "gap": float(np.abs(covariance @ (rates * slope)[free] / se[free]).max()),
        "least": float(np.abs(sizes).min()),
        "peak": bool(sizes.min() > 0),
        "raised": max((oracle(point, False)[0] for point in raised), default=value),
        "flat": any(map(is_flat, sizes, axes.T)),
        "rivals": [
            (own(point, False)[0], own.climb(point)[0]) for point in rivals for own in [oracle.wide_enough(point)]
        ],
    }


def classify(found: dict[str, Any], exact: dict[str, Any], best: float) -> tuple[str, str]:
    """Return the class of a fit and the figures behind it. `best` is the oracle's own highest value."""
    fall, flat = max(best, exact["raised"]) - exact["value"], exact["flat"]
    se, miss = np.array(exact["se"]), abs(found["loglik"] - exact["value"])
    stated = (se > 0) & ~(np.isnan(found["se"]) & (np.array(found["status"]) == "weak"))  # else a profile stands in
    se_miss = np.abs(np.array(found["se"])[stated] / se[stated] - 1).max(initial=0.0)
    figures = f"gap {exact['gap']:.3f}, SE off {se_miss:.0%}, value off {miss:.3f}"
    figures += f", fall {fall:.3f}, least curvature {exact['least']:.2g}"
    right = exact["peak"] and exact["gap"] <= MOST_GAP and se_miss <= MOST_SE_MISS and fall <= MOST_FALL
    right &= miss <= MOST_FALL + 4 * found["loglik_mcse"]
    if found["converged"]:
        return "right" if right else "wrong", figures
    # What a warning says of the data must be so, whether or not the estimate is good.
    peaks = [value for value, climbed in exact["rivals"] if climbed - value < MOST_FALL]
    claims = {
        "do not determine": flat,
        "say nothing": flat,
        "keeps rising": flat,
        "cannot choose": any(abs(exact["value"] - value) < CLOSE + MOST_FALL for value in peaks),
        "ended in different": bool(peaks),
    }
    made = [true for words, true in claims.items() if words in found["warnings"]]
    if not all(made) or (right and not made and not flat):
        return "false alarm", figures
    return "rightly warned" if (made or flat) and fall <= MOST_FALL else "off and warned", figures


def judge(oracle: Oracle, found: dict[str, Any]) -> tuple[str, str]:
    if "max_seconds" in found["warnings"]:
        return "unfinished", ""
    # An estimate that the fit calls arbitrary may be too large for any box. Its generating value may stand in.
    is_arbitrary = ~np.isfinite(found["se"]) & (found["reached"] > 0)
    for estimate in (found["reached"], np.where(is_arbitrary, np.nan, found["reached"])):
        with suppress(MemoryError):
            exact = examine(oracle, estimate, found["optima"])
            if estimate is found["reached"] or abs(exact["value"] - found["loglik"]) < MOST_FALL:
                return classify(found, exact, oracle.climb(oracle.case.rates)[0])
    return "unjudged", "the estimate is beyond the oracle's reach"


def judged(case: Case, options: dict[str, Any], network: pf.ReactionNetwork, data: Any, seed: int) -> pd.DataFrame:
    """Fit as a user would, and add the class of the fit. The case's own hidden counts only size the oracle's box."""
    began = time.process_time()
    result = pf.fit_frem(network, data, random_seed=seed, draws=1, cores=1, progressbar=False, **options)
    own = result["fit"].sel(parameter=case.names)
    found = {name: own[name].values for name in own} | {"warnings": " ".join(json.loads(own.attrs["warnings"]))}
    found["optima"] = result["optima"]["estimate"].sel(parameter=case.names).values if "optima" in result else []
    paths = "intervals" in result and bool((result["intervals"]["engine"] != "states").any())
    facts = {"fitting": time.process_time() - began, "paths": paths}
    counts = case.counts.copy()
    for s in np.flatnonzero(case.seen):
        counts[..., s] = result["observed_data"]["ABCD"[s]].values.reshape(counts.shape[:2])
    verdict, figures = "unjudged", "the data are beyond the oracle's reach"
    with suppress(MemoryError):
        verdict, figures = judge(Oracle(replace(case, counts=counts), 2.0).wide_enough(case.rates), found)
    if verdict != "right":
        print(
            f"{verdict}: {figures}\n    {'; '.join(case.lines)}; seen {case.seen}\n    {found['warnings']}", flush=True
        )
    return pd.DataFrame({"estimate": found["reached"], "class": CLASSES.index(verdict), **facts}, case.names)


def survey(seed: int, options: dict[str, Any]) -> pd.DataFrame:
    """Return a row for each of two data sets like those of one network. A fit that raises has no class yet."""
    case = draw(seed)
    network, like = case.inputs()
    rates, methods = dict(zip(case.names, case.rates, strict=True)), {"survey": partial(judged, case, options)}
    with warnings.catch_warnings(action="ignore"):  # the classes say it
        found = pf.study(
            network, rates, like=like, methods=methods, replicates=2, cores=1, random_seed=seed, progressbar=False
        )
    fits = pd.DataFrame(found.attrs["fits"]).drop_duplicates("replicate").reindex(columns=["class", "fitting", "paths"])
    facts = {
        "species": len(case.seen),
        "dense": case.dense,
        "hidden": not case.seen.all(),
        "general": bool(case.general),
    }
    return fits.fillna({"class": CLASSES.index("raised"), "paths": 0}).assign(**facts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=120)
    parser.add_argument("--first", type=int, default=0, help="the first of their seeds")
    parser.add_argument("--method", choices=["auto", "accelerated"], default="auto")
    parser.add_argument("--max-events", type=float, help="the budget of each fit")
    parser.add_argument("--max-seconds", type=float, default=60, help="after which a fit is unfinished")
    options = vars(parser.parse_args())
    seeds = options.pop("first") + np.arange(options.pop("networks"))
    rows = pd.concat(survey(seed, options) for seed in seeds.tolist())
    queries = {f"{n} species": f"species == {n}" for n in range(1, 5)}
    queries |= {"Dense in time": "dense", "Sparse in time": "not dense", "One species hidden": "hidden"}
    queries |= {"One general law": "general", "Ended with paths": "paths == 1", "All": "species > 0"}
    print(f"\n| Networks | Fits | {' | '.join(map(str.capitalize, CLASSES))} | Median s | Longest s |")
    for name, query in queries.items():
        if len(group := rows.query(query)):
            cells = " | ".join(map(str, np.bincount(group["class"].astype(int), minlength=len(CLASSES))))
            print(
                f"| {name} | {len(group)} | {cells} | {group['fitting'].median():.2f} | {group['fitting'].max():.1f} |"
            )


if __name__ == "__main__":
    main()
