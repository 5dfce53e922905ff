"""Fit SIR to the daily numbers of pupils ill in a school, and show where it fails.

The table needs a column `day`, from 1, and a column of counts. One pupil is infected on day 0. Without a
table, the example simulates one. A day is several steps, since an agent can be infected at most once in a
step and influenza spreads faster than that; the steps between reports are gaps.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit

import polyabm
from abm_models import SIR, InputError, Observation, Observations, simulate
from abm_models.reading import read_numbers
from abm_models.support.parameters import with_parameters

PER_DAY = 6
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("table", nargs="?", type=Path, help="a CSV file")
parser.add_argument("--column", default="in_bed", help="the column of counts")
parser.add_argument("--pupils", type=int, default=763)
parser.add_argument("--fell-ill", type=int, help="how many were ever ill, to compare with the fit")
parser.add_argument("--out", type=Path, default=Path("school_outbreak"), help="the folder to write to")
parser.add_argument("--quick", action="store_true", help="a few seconds, far too few to converge")
arguments = parser.parse_args()
quick = {"chains": 2, "draws": 20, "warmup": 20, "n_particles": 64}
sizes = quick if arguments.quick else {"draws": 1500, "thin": 5}
rng = np.random.default_rng(1)

# The second covariate marks the first case, who is certain to start infected; nobody else can.
covariates = np.column_stack([np.ones(arguments.pupils), np.arange(arguments.pupils) == 0])
model = SIR(covariates, [-40, 80], [logit(2 / PER_DAY), 0], [logit(0.5 / PER_DAY), 0])


def outbreak(values, days):
    """The numbers infected on these days in a new outbreak that takes off, and reports of them."""
    epidemic = with_parameters(model, {name: value for name, value in values.items() if name != "dispersion"})
    for _ in range(100):
        infected = simulate(epidemic, PER_DAY * days.max(), rng).occupancy[PER_DAY * days, :, 1].sum(axis=1)
        if infected.max() > 5:
            break
    return rng.poisson(rng.gamma(values["dispersion"], infected / values["dispersion"]))


noise = {"status": "infected", "noise": "negative_binomial", "dispersion": "dispersion"}
try:
    if arguments.table is None:
        table = pd.DataFrame({"day": range(1, 15), "count": outbreak({"dispersion": 20}, np.arange(1, 15))})
    else:
        table = read_numbers(arguments.table, ["day", arguments.column])[["day", arguments.column]].dropna()
    reports = Observations(model, [Observation(PER_DAY * day, count, **noise) for day, count in table.values])
except InputError as error:
    raise SystemExit(str(error)) from None
days, counts = table.values.astype(int).T

priors = {
    "beta_infection[0]": stats.norm(logit(2 / PER_DAY), 0.7),
    "beta_recovery[0]": stats.norm(logit(0.4 / PER_DAY), 1),
    "dispersion": stats.lognorm(1, scale=10),
}
posterior = polyabm.fit(model, reports, priors, method="bootstrap", seed=1, **sizes)
posterior.save(arguments.out / "posterior.nc")
posterior.report(arguments.out / "report.html")
print(posterior.verdict)

draws = pd.DataFrame({name: values.ravel() for name, values in posterior.parameters.items()})
beta, gamma = (PER_DAY * expit(draws[name]) for name in ("beta_infection[0]", "beta_recovery[0]"))
ever = (
    arguments.pupils
    - posterior.data["posterior/population"].sel(status="susceptible")[..., -1].values.ravel()
)
estimates = {
    "β a day": beta,
    "γ a day": gamma,
    "R0": beta / gamma,
    "dispersion": draws["dispersion"],
    "ever infected": ever,
}
print(pd.DataFrame(estimates).describe([0.05, 0.5, 0.95]).T[["mean", "std", "5%", "50%", "95%"]].round(2))

# New outbreaks from the fitted parameters are a sterner check than the fitted path, which has seen the data.
chosen = draws.sample(5 if arguments.quick else 200, random_state=rng)
replicas = np.array([outbreak(values, days) for values in chosen.to_dict("records")])
lower, median, upper = np.quantile(replicas, [0.05, 0.5, 0.95], axis=0, method="nearest")
check = pd.DataFrame({"day": days, "seen": counts, "5%": lower, "median": median, "95%": upper})
check.to_csv(arguments.out / "predictive_check.csv", index=False)
print(check.to_string(index=False))
print("Days outside the 90% band:", days[(counts < lower) | (counts > upper)].tolist())
if arguments.fell_ill is not None:
    share = np.mean(ever <= arguments.fell_ill)
    print(f"{arguments.fell_ill} fell ill; {share:.1%} of the draws have that few infected.")
