"""Mesa's wolves and sheep, unchanged: both birth rates (truly 0.04 and 0.05), from counts that miss half."""

import sys

import numpy as np
import pandas as pd
from mesa.examples import WolfSheep
from scipy import stats

import polyabm
from abm_models import from_mesa, read_observations

out = sys.argv[sys.argv.index("--out") + 1] if "--out" in sys.argv else "out/mesa_wolf_sheep"
steps, size = (2, {"n_runs": 40, "draws": 9, "warmup": 0}) if "--quick" in sys.argv else (20, {"n_runs": 500})
meadow = from_mesa(WolfSheep, ["Wolves", "Sheep"], initial_wolves=20, grass_regrowth_time=10)
counts = np.random.default_rng(1).binomial(meadow.simulate(steps, seed=1).astype(int), 0.5)
table = pd.DataFrame(counts, columns=["Wolves", "Sheep"]).reset_index(names="time")
priors = {"sheep_reproduce": stats.uniform(0, 0.12), "wolf_reproduce": stats.uniform(0, 0.12)}
observations = read_observations(table, meadow, detection=0.5)
posterior = polyabm.fit(meadow, observations, priors, method="synthetic", seed=1, **size)
print(posterior.summary().loc[list(priors), ["mean", "q5", "q95"]], posterior.verdict, sep="\n")
posterior.save(f"{out}/posterior.nc")
