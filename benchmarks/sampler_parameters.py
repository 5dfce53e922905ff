"""paper32 with three unknown rates, sampled together with the trajectory."""

import time

import problems
from scipy import stats

import polyabm

PRIORS = {
    "predator_death": stats.uniform(0, 0.3),
    "prey_death": stats.uniform(0, 0.3),
    "prey_birth": stats.uniform(0, 0.35),
}

if __name__ == "__main__":
    arguments = problems.parser(__doc__).parse_args()
    began, cpu = time.monotonic(), time.process_time()
    posterior = polyabm.sample(
        *problems.load(arguments.data, "paper32"),
        priors=PRIORS,
        seed=arguments.seed,
        draws=250,
        until=polyabm.Converged(seconds=600),
    )
    print(f"{time.monotonic() - began:.0f} s ({time.process_time() - cpu:.0f} CPU-s). {posterior.verdict}")
    print(posterior.summary().loc[list(PRIORS), ["mean", "sd", "ess_bulk", "ess_tail", "r_hat"]].round(4))
