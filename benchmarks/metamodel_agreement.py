"""The metamodel beside independent answers: a published likelihood, particle MCMC and the Kalman filter.

python benchmarks/metamodel_agreement.py [measles] [sis] [autoregression] [--data FOLDER]

The first two read the folders epidemics/ and sis/ in FOLDER, by default ../shared/data.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import logsumexp

import metamodel
import pf
from abm_models import SIS, Autoregression, Measles, Observation


def measles(folder):
    """London measles at the published estimate, where the log-likelihood should be about -3802."""
    cases = pd.read_csv(folder / "epidemics" / "london_measles_weekly.csv")["cases"].to_numpy()
    model = Measles(covariates=pd.read_csv(folder / "epidemics" / "london_covariates.csv"))
    start = time.process_time()
    runs = np.array([pf.filter(model, cases, "bootstrap", 5000, seed).log_likelihood for seed in range(6)])
    each = (time.process_time() - start) / len(runs)
    print(f"  runs of 5,000 particles, {each:.0f} CPU-seconds each: {runs.round(1)}")
    print(f"  the log of their mean likelihood: {logsumexp(runs) - np.log(len(runs)):.1f}")


def sis(folder):
    """The SIS data of Ju, Heng and Jacob: the infection rate's slope, which is 2, with the rest known."""
    truth = json.loads((folder / "sis" / "parameters.json").read_text())["sis"]
    agents, counts = (pd.read_csv(folder / "sis" / f"sis_{name}.csv") for name in ("agents", "observations"))
    model = SIS(agents[["w1", "w2"]], truth["beta_0"], truth["beta_lambda"], truth["beta_gamma"])
    reports = [
        Observation(row.t, row.y, status="infected", detection=truth["rho"]) for row in counts.itertuples()
    ]
    name = "beta_infection[1]"
    for sampling in ("blocks", "simulation"):
        start = time.process_time()
        result = metamodel.calibrate(model, reports, {name: (-2, 8)}, n_points=200, sampling=sampling, seed=1)
        interval = result.interval()
        print(
            f"  metamodel, K1 by {sampling}: {interval.estimate:.2f}, 95% interval {interval}; "
            f"converged: {result.converged}; warnings: {[each.code for each in interval.warnings]}; "
            f"{time.process_time() - start:.0f} CPU-seconds",
            flush=True,
        )
    start = time.process_time()
    chains = pf.pmmh(
        model, reports, {name: stats.norm(0, 3)}, chains=2, draws=1500, thin=1, states=False, seed=1
    )
    lower, median, upper = np.quantile(chains.to_frame()[name], [0.025, 0.5, 0.975])
    print(
        f"  particle MCMC, prior N(0, 3²): median {median:.2f}, 95% interval {lower:.3f} to {upper:.3f}; "
        f"{time.process_time() - start:.0f} CPU-seconds"
    )


def autoregression(_):
    """The paper's 10-dimensional autoregression and design, where 200 particles are far too few for MCMC."""
    model, points = Autoregression(), np.repeat(np.linspace(-0.08, 0.12, 21), 5)
    rng = np.random.default_rng(1)
    data = model.simulate(199, rng)

    def exact(coupling):
        return Autoregression(coupling=coupling).log_likelihoods(data).sum()

    mle = optimize.minimize_scalar(lambda x: -exact(x), bounds=(-0.08, 0.12), method="bounded").x
    ends = [optimize.brentq(lambda x: exact(mle) - exact(x) - 1.92, mle, mle + side) for side in (-0.2, 0.2)]
    table = [pf.filter(Autoregression(coupling=x), data, "bootstrap", 200, rng).increments for x in points]
    fit = metamodel.fit(points, table)
    automatic = metamodel.calibrate(model, data, {"coupling": (-0.08, 0.12)}, n_particles=200, seed=rng)
    print(f"  Kalman: {mle:.4f}, 95% likelihood-ratio interval {ends[0]:.4f} to {ends[1]:.4f}")
    print(
        f"  one filter has sd {fit.variance**0.5:.0f}, and falls {exact(mle) - fit.predict(mle)[0]:.0f} short"
    )
    for label, interval in (("the paper's design", fit.interval()), ("calibrate", automatic.interval())):
        warnings = [each.code for each in interval.warnings]
        print(f"  {label}: {interval.estimate:.4f}, 95% interval {interval}; warnings: {warnings}")


def main():
    studies = {each.__name__: each for each in (measles, sis, autoregression)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", help="default: all")
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"there is no study {unknown.pop()!r}; choose from {', '.join(studies)}")
    for name in arguments.studies or studies:
        print(studies[name].__doc__, flush=True)
        if name != "autoregression" and not arguments.data.is_dir():
            print(f"  skipped: there is no folder {arguments.data}")
        else:
            studies[name](arguments.data)


if __name__ == "__main__":
    main()
