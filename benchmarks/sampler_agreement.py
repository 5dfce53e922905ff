"""Both posteriors of paper32, exact and Fermionic, against the reference answers."""

import json

import numpy as np
import pandas as pd
import problems

import polyabm
from abm_models.runtime.convergence import measure

STATISTICS = {
    "final_predators": {"species": "predator"},
    "final_prey": {"species": "prey"},
    "agents_at_0": {"time": 0},
    "agents_at_8": {"time": 8},
    **{f"siblings_{time}": births for time, births in problems.SIBLINGS.items()},
}
MAP_ERROR = 0.002  # of the reference, in a typical cell


def conditional_mean(draws, given):
    """The mean of the draws that meet a condition, and its Monte Carlo error by the delta method."""
    mean = draws[given].mean()
    return mean, float(measure((draws - mean) * given / given.mean())["mcse_mean"])


def compare(folder, target, draws, seed):
    problem = problems.load(folder, "paper32")
    posterior = polyabm.sample(
        *problem, fermionic=target == "fermionic", draws=draws, statistics=STATISTICS, seed=seed
    )
    print(f"\n{target}: {posterior.verdict.headline}")
    siblings = {time: posterior.statistics[f"siblings_{time}"] > 0 for time in problems.SIBLINGS}
    for time, born in siblings.items():
        print(f"  the prey seen side by side at time {time} are siblings in {born.mean():.0%} of the draws")
    apart = ~np.any(list(siblings.values()), axis=0)
    for name, reference in json.loads((folder / "paper32_reference.json").read_text())[target].items():
        found = {key: float(value) for key, value in measure(posterior.statistics[name]).items()}
        z = (found["mean"] - reference["mean"]) / np.hypot(found["mcse_mean"], reference["se"])
        print(
            f"  {name:16} {found['mean']:7.3f} ± {found['mcse_mean']:.3f}, against {reference['mean']:7.3f}, "
            f"z = {z:+.1f}; sd {found['sd']:.2f}, reference {reference['sd']:.2f}"
        )
        mean, error = conditional_mean(posterior.statistics[name], apart)
        z = (mean - reference["mean"]) / np.hypot(error, reference["se"])
        print(f"    with no siblings {mean:6.3f} ± {error:.3f}, z = {z:+.1f}")
    reference = pd.read_csv(folder / "paper32_final_mean.csv").set_index(["species", "y", "x"])[target]
    gaps = posterior.data["occupancy/mean"].isel(time=-1).to_series() - reference
    errors = np.nan_to_num(measure(posterior.data["posterior/final_occupancy"].values)["mcse_mean"])
    expected = np.sqrt(np.mean(errors**2) + MAP_ERROR**2)
    print(f"  final map: root mean square gap {np.sqrt(np.mean(gaps**2)):.4f}, expected {expected:.4f}")


if __name__ == "__main__":
    parser = problems.parser(__doc__)
    parser.add_argument("--draws", type=int, default=8000)
    arguments = parser.parse_args()
    for target in ("exact", "fermionic"):
        compare(arguments.data, target, arguments.draws, arguments.seed)
