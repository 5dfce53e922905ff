"""Fit an SIS epidemic among 100 unlike agents, and forecast it (Ju, Heng and Jacob 2021, section 3.4).

It simulates 90 steps of reports, fits all seven parameters to the first 30, and checks the forecast against
the rest. `--fit-until 90` fits them all. The slopes are weakly identified, so a full run takes several
minutes.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats

import pf
import polyabm
from abm_models import SIS, Observation, Observations, simulate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("sis_fit"), help="the folder to write to")
parser.add_argument("--fit-until", type=int, default=30, help="the last time that the fit sees")
parser.add_argument("--quick", action="store_true", help="a few seconds, far too few to converge")
arguments = parser.parse_args()
out, now, last = arguments.out, arguments.fit_until, 90
sizes = (
    {"chains": 2, "draws": 20, "warmup": 20, "method": "controlled", "n_particles": 16}
    if arguments.quick
    else {"draws": 6000}
)

rng = np.random.default_rng(1)
covariates = np.column_stack([np.ones(100), rng.normal(size=100)])
model = SIS(covariates, beta_initial=[-np.log(99), 0], beta_infection=[-1, 2], beta_recovery=[-1, -1])
while (infected := simulate(model, last, rng).occupancy[:, :, 1].sum(axis=1)).min() == 0:
    pass  # most outbreaks die out at once
counts = rng.binomial(infected, 0.8)
reports = Observations(
    model, [Observation(t, y, status="infected", detection="rho") for t, y in enumerate(counts)]
)
seen = reports.between(0, now)

grid = {
    f"beta_infection[{entry}]": np.linspace(-3, 3, 3 if arguments.quick else 19) + entry for entry in (0, 1)
}
surface = pf.surface(model, seen, grid, parameters={"rho": 0.8}, method="controlled", n_particles=64, seed=1)
print("The likelihood is highest at", surface.best)

priors = dict.fromkeys(["beta_initial", "beta_infection", "beta_recovery"], stats.norm(0, 3))
posterior = polyabm.fit(model, seen, priors | {"rho": stats.uniform(0, 1)}, seed=1, **sizes)
print(posterior.summary().loc[list(posterior.parameters)].round(3).to_string(), posterior.verdict, sep="\n")
posterior.save(out / "posterior.nc")
posterior.report(out / "report.html")
surface.plot().savefig(out / "likelihood.png")

numbers = pf.reproduction_numbers(model, posterior).assign(truth=model.reproduction_numbers())
numbers.to_csv(out / "reproduction_numbers.csv")
covered = numbers["truth"].between(numbers["lower"], numbers["upper"]).sum()
print(f"The 95% intervals hold {covered} of the 100 agents' true reproduction numbers.")

if now < last:
    polyabm.forecast(posterior, model, last - now, seed=2).plot_population().savefig(out / "forecast.png")
    check = polyabm.check_predictions(posterior, model, reports.between(now + 1, last), level=0.95, seed=2)
    check.plot().savefig(out / "held_back.png")
    print(check)
