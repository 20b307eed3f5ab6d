"""An illness lasts about as long for everyone. A wait of three phases fits it better than an exponential one."""

import pymc_frem as pf

models = {n: pf.ReactionNetwork(["Well -> Ill @ onset", f"Ill -> Over @ erlang({n}, recovery)"]) for n in (1, 3)}
truth = {"onset": 0.5, "recovery": 0.25}
visits = models[3].simulate(truth, state="stage", initial="Well", times=range(12), paths=200, random_seed=1)
data = pf.Observations(visits.to_dataframe(), state="stage")

print(f"simulated with three phases and {truth}")
fits = {f"phases={n}": pf.fit_exact(model, data) for n, model in models.items()}
print(pf.compare(fits))
print(pf.sojourn(fits["phases=3"]))
