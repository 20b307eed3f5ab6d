"""Four kinds of data, each simulated, fitted and drawn. This is the picture in the README."""

import matplotlib.pyplot as plt
import pandas as pd

import pymc_frem as pf


def counts() -> tuple:
    sir = pf.ReactionNetwork(["S + I -> 2 I @ beta / 305", "I -> R @ gamma"])
    start = {"S": 300, "I": 5, "R": 0}
    return sir, sir.simulate({"beta": 1.66, "gamma": 0.44}, initial=start, times=range(0, 11, 2), random_seed=1)


def reports() -> tuple:
    sir = pf.ReactionNetwork(["S + I -> 2 I @ beta / 500", "I -> R @ 1", "rho in (0, 1)"])
    plan = pf.Observations(
        pd.DataFrame({"time": range(1, 15), "cases": 0}),
        measure={"cases": "change(R)"},
        noise={"cases": pf.NegativeBinomialNoise(size=10, scale="rho")},
        initial={"S": 495, "I": 5, "R": 0},
        t0=0,
    )
    return sir, sir.simulate({"beta": 1.8, "rho": 0.4}, like=plan, random_seed=1)


def snapshots() -> tuple:
    gene = pf.ReactionNetwork(["Off <-> On @ on, off", "On -> On + mRNA @ make", "mRNA -> 0 @ 1"])
    plan = pf.Observations(pd.DataFrame({"mRNA": [0] * 2000}), stationary=True, initial={"Off": 1, "On": 0})
    return gene, gene.simulate({"on": 0.4, "off": 0.5, "make": 25}, like=plan, random_seed=1)


def stages() -> tuple:
    illness = pf.ReactionNetwork(["Well <-> Ill @ onset, recovery", "Ill -> Dead @ death"])
    design = {"initial": "Well", "times": range(11), "paths": 400, "state": "state", "exact": ["Dead"]}
    return illness, illness.simulate({"onset": 0.4, "recovery": 0.1, "death": 0.3}, **design, random_seed=1)


def main() -> None:
    pictures = {
        "Counts at a few times": (counts, pf.plot_paths, "I", "infectious"),
        "Under-reported cases": (reports, pf.plot_predictive, "cases", "reported cases"),
        "One count from each cell": (snapshots, pf.plot_predictive, "mRNA", "share of the cells"),
        "Patients' stages at visits": (stages, pf.plot_predictive, "Ill", "share who are ill"),
    }
    _, axes = plt.subplots(2, 2, figsize=(9, 5.6), layout="constrained")
    for panel, (title, (problem, plot, column, label)) in zip(axes.flat, pictures.items(), strict=True):
        fit = pf.fit_frem(*problem(), random_seed=1)
        print(f"\n{title}\n{pf.summary(fit)}")
        plot(fit, var_names=[column], draws=200, ax=[panel])
        panel.set_title("", loc="left")
        panel.set(title=title, ylabel=label)
    plt.show()


if __name__ == "__main__":
    main()
