"""Are stated probabilities of eradication calibrated, and do the top-ranked sites beat random ones?

python benchmarks/eradication.py [--invasions 200] [--size 6] [--steps 6] [--draws 250]

Each invasion is drawn from the model of examples/eradication.py, and fitted from its catches and tracks. A
further survey of a few sites then updates the probability, and is scored against the truth. It exits with 1
if either answer is no.
"""

import argparse
import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import polyabm

EXAMPLE = runpy.run_path(str(Path(__file__).resolve().parents[1] / "examples" / "eradication.py"))
RANDOM_SETS = 100
EDGES = [-0.1, 0.001, 0.5, 0.7, 0.8, 0.9, 1]


def scores(draws: np.ndarray, truth: np.ndarray, cells: np.ndarray, chance: float) -> tuple[float, float]:
    """The chance that a survey of some cells finds a survivor, and the expected Brier score after it."""
    blank, real_blank = (1 - chance) ** draws[:, cells].sum(axis=1), (1 - chance) ** truth[cells].sum()
    gone_if_blank = np.average(~draws.any(axis=1), weights=blank)
    return 1 - real_blank, real_blank * (gone_if_blank - (not truth.any())) ** 2


def invasion(seed: int, arguments: argparse.Namespace) -> dict[str, float]:
    model = EXAMPLE["Stoats"](EXAMPLE["island"](arguments.size))
    truth, model, records, _ = EXAMPLE["campaign"](model, arguments.steps, seed)
    options = {"chains": 2, "draws": arguments.draws, "seed": seed + 10**6, "jobs": 1}
    posterior, last = polyabm.sample(model, records, arguments.steps, **options), truth.occupancy[-1]
    with warnings.catch_warnings(action="ignore"):  # short runs, whose errors the calibration itself tests
        stated, error = posterior.probability_gone()
    row = {"stated": stated, "error": error, "gone": not last.any(), "converged": posterior.converged}
    if 0 < stated < 1:
        ranking = polyabm.rank_sites(
            posterior, detection=model.tracking, about="presence", together=arguments.sites
        )
        draws, rng = (
            posterior.data["posterior/final_occupancy"].to_numpy().reshape(-1, len(last)),
            np.random.default_rng(seed),
        )
        sets = [rng.choice(len(last), arguments.sites, replace=False) for _ in range(RANDOM_SETS)]
        top = scores(draws, last, ranking.table["cell"].to_numpy()[: arguments.sites], model.tracking)
        random = np.mean([scores(draws, last, cells, model.tracking) for cells in sets], axis=0)
        row |= dict(
            zip(("found_top", "brier_top", "found_random", "brier_random"), (*top, *random), strict=True)
        )
    return row


def calibrated(table: pd.DataFrame) -> bool:
    """By the share that were gone in each band of stated probability, and overall."""
    table = table.assign(variance=table["stated"] * (1 - table["stated"]) + table["error"].fillna(0) ** 2)
    bands = table.groupby(pd.cut(table["stated"], EDGES), observed=True)
    shown = bands.agg(invasions=("gone", "size"), stated=("stated", "mean"), gone=("gone", "mean"))
    shown["z"] = (
        (shown["gone"] - shown["stated"]) * shown["invasions"] / np.sqrt(bands["variance"].sum() + 1e-9)
    )
    overall = (table["gone"] - table["stated"]).sum() / np.sqrt(table["variance"].sum())
    print(shown.round(3).to_string())
    stated, gone = table[["stated", "gone"]].mean()
    print(f"Overall: {stated:.3f} stated and {gone:.3f} gone (z = {overall:.2f}).")
    return bool(abs(overall) < 3 and (shown["z"].abs() < 3).all())


def gain(table: pd.DataFrame, name: str, words: str) -> float:
    """Print one score of both designs, and return their difference in standard errors."""
    top, random = table[f"{name}_top"], table[f"{name}_random"]
    z = (top - random).mean() / (top - random).sem()
    print(f"{words}: {top.mean():.4f} ranked, {random.mean():.4f} at random (z = {z:.2f}, n = {len(top)}).")
    return float(z)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in {"invasions": 200, "size": 6, "steps": 6, "draws": 250, "sites": 4}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    arguments, began = parser.parse_args(), time.process_time()
    table = pd.DataFrame([invasion(seed, arguments) for seed in range(arguments.invasions)])
    print(f"{len(table)} invasions in {time.process_time() - began:.0f} CPU-seconds.", end=" ")
    print(f"The median Monte Carlo error of a probability is {table['error'].median():.3f}.")
    right, doubtful = calibrated(table), table.dropna(subset="found_top")
    found = gain(doubtful[~doubtful["gone"]], "found", "Chance of finding a surviving invasion")
    brier = gain(doubtful, "brier", "Brier score after the survey")
    return int(not (right and found > 2 and brier < 0))


if __name__ == "__main__":
    sys.exit(main())
