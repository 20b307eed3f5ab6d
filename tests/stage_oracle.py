"""The likelihood of individuals who move between stages, row by row with `expm`. It does not use the package."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import integrate, linalg


@dataclass
class Chain:
    """`moves(p, t, row)` gives the rate of each pair of stages, and `misread(p)` the chance of each wrong reading."""

    stages: list
    moves: Callable
    exact: list | bool = ()
    labels: dict = field(default_factory=dict)
    misread: Callable = lambda p: {}
    first: Callable | None = None  # a path's chances of its first stage
    written: Callable | None = None  # or those as a function of the parameters and the first row, which is then scored
    t0: float | None = None
    steps: tuple = ()  # the times at which rates jump
    smooth: bool = False

    def matrix(self, entries, total):
        found = np.zeros((len(self.stages),) * 2)
        for (a, b), x in entries.items():
            found[self.stages.index(a), self.stages.index(b)] += x
        return found + np.diag(total - found.sum(axis=1))

    def generator(self, p, t, row):
        return self.matrix(self.moves(p, t, row), 0.0)

    def carry(self, p, start, end, row, kept=1.0):
        """The transition matrix, through the moves that are `kept`."""
        found = np.eye(len(self.stages))
        for a, b in pairwise([start, *(t for t in self.steps if start < t < end), end]):
            if not self.smooth or a == b:
                found = found @ linalg.expm(self.generator(p, (a + b) / 2, row) * kept * (b - a))
                continue

            def slope(t, y, shape=found.shape):
                return (y.reshape(shape) @ (self.generator(p, t, row) * kept)).ravel()

            solved = integrate.solve_ivp(slope, (a, b), found.ravel(), "DOP853", rtol=1e-11, atol=1e-13)
            found = solved.y[:, -1].reshape(found.shape)
        return found

    def _path(self, p, rows):
        reading, eye = self.matrix(self.misread(p), 1.0), np.eye(len(self.stages))
        exact = self.stages if self.exact is True else self.exact
        left = {a for a, _ in self.moves(p, 0.0, rows[0])}
        kept = np.maximum(eye, [s not in exact or (s not in left and self.exact is not True) for s in self.stages])

        def chance(label):
            return reading @ np.isin(self.stages, self.labels.get(label, [label]) if label else self.stages)

        belief = chance(rows[0].state) if self.first is None else np.array(self.first(rows[0].path), float)
        belief = belief if self.written is None else np.array(self.written(p, rows[0]))
        if self.t0 is not None and self.t0 < rows[0].time:
            rows = [rows[0]._replace(time=self.t0, state=""), *rows]
        belief = belief * chance(rows[0].state)
        total, belief = np.log(belief.sum()) * bool(self.misread(p) or self.written), belief / belief.sum()
        inside = {s for s, x in zip(self.stages, belief, strict=True) if x > 0}
        for before, row in pairwise(rows):
            belief = belief @ self.carry(p, before.time, row.time, before, kept)
            named = set(self.labels.get(row.state, [row.state]))
            if named <= set(exact) and not named & inside:
                belief, inside = belief @ (self.generator(p, row.time - 1e-9, before) * (1 - eye)), named
            belief = belief * chance(row.state)
            total, belief = total + np.log(belief.sum()), belief / belief.sum()
            inside = {s for s in inside if belief[self.stages.index(s)] > 0}
        return total

    def loglik(self, table):
        """Return the log-likelihood of a table as a function of a dict of parameters."""
        paths = [list(rows.itertuples()) for _, rows in table.groupby("path")]
        return lambda p: sum(getattr(rows[0], "n", 1) * self._path(p, rows) for rows in paths)

    def table(self, p, paths, visits=4, seed=0):
        """Simulate by thinning, with a number `x` that changes at each visit and a `site` of text that does not."""
        random, rows, size = np.random.default_rng(seed), [], len(self.stages)
        exact, reading = self.stages if self.exact is True else self.exact, self.matrix(self.misread(p), 1.0)
        for path in range(paths):
            row = pd.Series({"path": path, "x": round(random.normal(), 2), "site": "abc"[path % 3]})
            left = [self.stages.index(a) for a, _ in self.moves(p, 0.0, row)]
            stage, t = random.choice(left) if self.first is None else random.choice(size, p=self.first(path)), 0.0
            for end in np.append(0.0, random.uniform(0.5, 1.5, visits).cumsum().round(2)):
                top = 1.5 * max(-self.generator(p, s, row).min() for s in np.linspace(t, end, 4))
                while stage in left and (t := t + random.exponential(1 / top)) < end:
                    odds = np.eye(size)[stage] + self.generator(p, t, row)[stage] / top
                    if stage != (stage := random.choice(size, p=odds)) and self.stages[stage] in exact:
                        rows.append({**row, "time": t, "state": self.stages[stage]})
                if stage in left or self.stages[stage] not in exact:
                    t, row["x"] = end, round(random.normal(), 2)
                    rows.append({**row, "time": t, "state": self.stages[random.choice(size, p=reading[stage])]})
                if stage not in left:
                    break
        return pd.DataFrame(rows)


def gradient(f, p, step=1e-5):
    moved = [(name, step * max(abs(x), 1e-2)) for name, x in p.items()]
    return np.array([(f(p | {name: p[name] + h}) - f(p | {name: p[name] - h})) / (2 * h) for name, h in moved])


def curvature(f, p, direction):
    """The second derivative along a direction, which should be about one standard error long."""
    ends = [f({name: x + h * d for (name, x), d in zip(p.items(), direction, strict=True)}) for h in (-0.02, 0.02)]
    return (sum(ends) - 2 * f(p)) / 0.02**2
