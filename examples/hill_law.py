"""A protein represses its own gene. The threshold K and the steepness n are estimated along with the two rates."""

import pymc_frem as pf

gene = pf.ReactionNetwork(["0 => X @ make / (1 + (X / K)^n)", "X -> 0 @ decay"])
truth = {"make": 40, "K": 20, "n": 3, "decay": 0.5}
# Cells that start empty pass through all the counts that show the law's shape.
data = gene.simulate(truth, initial={"X": 0}, times=[0, 0.25, 0.5, 1, 2, 3, 4], paths=20, random_seed=1)

print(f"simulated with {truth}")
print(pf.summary(pf.fit_frem(gene, data, random_seed=1)))
