"""Mesa's virus on a network, unchanged: two chances (truly 0.4 and 0.3), from counts that miss a fifth."""

import sys

import numpy as np
import pandas as pd
from mesa.examples import VirusOnNetwork
from scipy import stats

import polyabm
from abm_models import from_mesa, read_observations

out = sys.argv[sys.argv.index("--out") + 1] if "--out" in sys.argv else "out/mesa_virus"
size = {"n_runs": 40, "draws": 20, "warmup": 0} if "--quick" in sys.argv else {}
virus = from_mesa(VirusOnNetwork, ["Infected", "Resistant"], num_nodes=100, initial_outbreak_size=10)
counts = np.random.default_rng(1).binomial(virus.simulate(20, seed=1).astype(int), 0.8)
table = pd.DataFrame(counts, columns=["Infected", "Resistant"]).reset_index(names="time")
priors = {"virus_spread_chance": stats.uniform(0, 1), "recovery_chance": stats.uniform(0, 1)}
observations = read_observations(table, virus, detection=0.8)
posterior = polyabm.fit(virus, observations, priors, method="synthetic", seed=1, **size)
print(posterior.summary().loc[list(priors), ["mean", "q5", "q95"]], posterior.verdict, sep="\n")
posterior.save(f"{out}/posterior.nc")
