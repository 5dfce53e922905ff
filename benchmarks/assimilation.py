"""Sequential assimilation on the 32 x 32 predator-prey model.

python benchmarks/assimilation.py stream     time and memory for each window of a 200-step stream
python benchmarks/assimilation.py compare    each scheme, and a bootstrap filter, against the batch posterior

`compare` reads ../shared/data/predator_prey/long32. Its batch posterior is computed, or read from --batch.
"""

import argparse
import copy
import gc
import resource
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import pf.filters.problems
import pf.filters.smc
import polyabm
from abm_models import InputError, Observations, PredatorPrey, observe, read_observations, simulate

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "predator_prey"
STEPS, BLOCK, LEVEL = 64, 8, 0.9
# Each takes about the same CPU time. --effort multiplies the draws and the particles.
SCHEMES = {
    "poisson": dict(scheme="poisson", window=8, lag=8, draws=100, thin=3, warmup=20),
    "poisson-lag-0": dict(scheme="poisson", window=8, lag=0, draws=200, thin=3, warmup=20),
    "fixed-lag": dict(scheme="fixed-lag", window=8, lag=8, particles=8, draws=32, thin=3),
    "resample-move": dict(scheme="resample-move", window=4, lag=4, particles=8, draws=32, thin=2),
}
METHODS = (*SCHEMES, "bootstrap", "bootstrap-softened")


def resident_megabytes():
    gc.collect()
    statm = Path("/proc/self/statm")
    if statm.exists():
        return int(statm.read_text().split()[1]) * resource.getpagesize() / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # the peak, in bytes on macOS


def compile_kernels():
    tiny = PredatorPrey(size=4, start_density=0.2)
    polyabm.Assimilation(tiny, scheme="resample-move", particles=4, draws=4, seed=1).update([], 2)


def steady_truth(model, steps):
    """A window's cost follows the population, so take the first run in which that stays within a factor 2."""
    for seed in range(1000):
        truth = simulate(model, steps, seed)
        population = truth.occupancy.sum(axis=(1, 2, 3))
        if np.all((population > population[0] / 2) & (population < 2 * population[0])):
            return truth
    raise SystemExit("no simulation kept a steady population")


def stream(arguments):
    model = PredatorPrey()
    truth = steady_truth(model, 200)
    surveys = observe(truth, 0.05, seed=1)
    options = dict(window=4, lag=4, chains=2, draws=40, particles=4, thin=2, warmup=10)
    assimilation = polyabm.Assimilation(model, scheme=arguments.scheme, seed=1, jobs=1, **options)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for end in range(4, 201, 4):
            new, began = surveys.between(end - 3 if end > 4 else 0, end), time.process_time()
            posterior = assimilation.update(new, end)
            seconds, path = time.process_time() - began, assimilation.save(Path(folder, "stream.npz"))
            agents = float(posterior.data["posterior/population"].sum("species").mean())
            rows.append((end, agents, seconds, resident_megabytes(), path.stat().st_size / 1e3))
    table = pd.DataFrame(rows[2:], columns=["time", "agents", "CPU s", "resident MB", "file kB"])
    quarters = table.groupby(np.arange(len(table)) * 4 // len(table))
    shown = quarters.mean().assign(time=quarters["time"].agg(lambda t: f"{t.min() - 3}-{t.max()}"))
    print(f"The mean window of each quarter, once the lag is full ({arguments.scheme}):")
    print(shown.round(2).to_string(index=False))
    ratios = (quarters.mean().iloc[-1] / quarters.mean().iloc[0]).drop("time")
    print("Last quarter / first: " + ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items()))


def final_maps(posterior):
    return posterior.data["posterior/final_occupancy"].to_numpy()


def blocks(maps):
    """Each species' count in each block of 8 x 8 cells, for each draw."""
    side = maps.shape[-1] // BLOCK
    return maps.reshape(-1, 2, side, BLOCK, side, BLOCK).sum(axis=(3, 5)).reshape(-1, 2 * side * side)


def coverage(draws, others):
    """The share of `others` within the central intervals of `draws`. Ties are broken at random."""
    rng = np.random.default_rng(0)
    lower, upper = np.quantile(draws + rng.random(draws.shape), [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
    return float(np.mean(np.clip(upper - others, 0, 1) - np.clip(lower - others, 0, 1)))


def score(maps, batch, truth):
    """Errors of (chain, draw, species, y, x) final maps, over the root mean square of the batch's mean."""
    mean, reference = maps.mean(axis=(0, 1)), batch.mean(axis=(0, 1))
    size = np.sqrt(np.mean(reference**2))
    # The product of two halves' errors leaves out Monte Carlo error, but for what both inherit.
    halves = [maps[i::2].mean(axis=(0, 1)) - batch[i::2].mean(axis=(0, 1)) for i in (0, 1) if len(maps) > 1]
    totals = maps.sum(axis=(2, 3, 4))
    return {
        "map error": np.sqrt(np.mean((mean - reference) ** 2)) / size,
        "systematic": np.sqrt(max(np.mean(halves[0] * halves[1]), 0)) / size if halves else np.nan,
        "population": totals.mean(),
        "sd": totals.std(),
        "covers batch": coverage(blocks(maps), blocks(batch)),
        "covers truth": coverage(blocks(maps), blocks(truth)),
    }


def run_scheme(model, observations, name, effort, seed, keep=None):
    """The final maps, a remark, and the CPU time. With `keep`, a run in that folder is not repeated."""
    path = keep and keep / f"{name}-{effort:g}-{seed}.npz"
    if path and path.exists():
        with np.load(path) as kept:
            return kept["maps"], str(kept["remark"]), float(kept["seconds"])
    options = {k: round(effort * v) if k in ("draws", "particles") else v for k, v in SCHEMES[name].items()}
    began = time.process_time()
    try:
        posterior = polyabm.Assimilation(model, seed=seed, jobs=1, **options).update(observations, STEPS)
    except InputError as error:
        return None, str(error), time.process_time() - began
    seconds, remark = time.process_time() - began, (*posterior.verdict.problems, "converged")[0]
    if path:
        keep.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(path, maps=final_maps(posterior), remark=remark, seconds=seconds)
    return final_maps(posterior), remark, seconds


def softened(observations):
    """Poisson noise in place of exact counts: not the true likelihood, but no particle dies of it."""
    items = [copy.copy(item) for item in observations]
    for item in items:
        item.noise = replace(item.noise, family="poisson", background=0.05)
    return Observations(observations.model, items)


def bootstrap_once(model, observations, steps, n_particles, seed):
    problem = pf.filters.problems.problem_of(model, observations.between(0, steps), steps)
    settings, last = pf.filters.problems.Settings.of(method="bootstrap", n_particles=n_particles), {}
    rng, flow = np.random.default_rng(seed), settings.flow(problem, {})
    result = pf.filters.smc.sweep(problem, flow, settings, rng, lambda states, *_: last.update(states=states))
    if result.zero_at is not None:
        return None, f"all {n_particles:,} particles died at time {result.zero_at}"
    maps = last["states"][rng.choice(n_particles, 2000, p=result.weights)].reshape(1, -1, 2, 32, 32)
    return maps, f"{n_particles:,} particles; the median ESS was {np.median(result.ess):.0f}"


def run_bootstrap(model, observations, name, seconds, seed):
    """With as many particles as would take `seconds` to reach the end."""
    soft = softened(observations)
    bootstrap_once(model, soft, 1, 10, seed)
    began = time.process_time()
    bootstrap_once(model, soft, 8, 4000, seed)
    n_particles = int(4000 * seconds / ((time.process_time() - began) * STEPS / 8))
    began = time.process_time()
    found = bootstrap_once(model, observations if name == "bootstrap" else soft, STEPS, n_particles, seed)
    return *found, time.process_time() - began


def batch_posterior(model, observations, path):
    if path is not None and path.exists():
        return polyabm.load(path)
    posterior = polyabm.sample(model, observations, STEPS, seed=1, until=polyabm.Converged(seconds=900))
    if path is not None:
        posterior.save(path)
    return posterior


def compare(arguments):
    if not DATA.exists():
        raise SystemExit(f"this needs the data in {DATA}")
    model = PredatorPrey()
    observations = read_observations(DATA / "long32_observations.csv", model)
    cells, truth = pd.read_csv(DATA / "long32_truth.csv").query(f"time == {STEPS}"), np.zeros((2, 32, 32))
    truth[(cells["species"] == "prey").astype(int), cells["y"], cells["x"]] = cells["count"]
    reference = batch_posterior(model, observations, arguments.batch)
    batch, rows, remarks = final_maps(reference), {}, {"batch": reference.verdict.headline}
    rows["batch"] = score(batch, batch, truth)
    rows["half of the batch, against the rest"] = score(*np.array_split(batch, 2), truth)
    seconds = arguments.seconds
    for name in arguments.only or METHODS:
        if name in SCHEMES:
            options = arguments.effort, arguments.seed, arguments.keep
            maps, remarks[name], spent = run_scheme(model, observations, name, *options)
            seconds = seconds or spent
        else:
            maps, remarks[name], spent = run_bootstrap(
                model, observations, name, seconds or 60, arguments.seed
            )
        rows[name] = {"CPU s": spent} | ({} if maps is None else score(maps, batch, truth))
    print(pd.DataFrame(rows).T.round(3).to_string(na_rep="-"))
    print("\n".join(f"{name}: {remark}" for name, remark in remarks.items()))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", nargs="?", choices=("stream", "compare"), help="default: both")
    parser.add_argument("--scheme", default="poisson", help="for the stream")
    parser.add_argument("--batch", type=Path, help="the batch posterior; written if it does not exist")
    parser.add_argument("--keep", type=Path, help="a folder for the schemes' runs, which are then reused")
    parser.add_argument("--only", nargs="+", choices=METHODS, help="compare just these")
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies the draws and the particles")
    parser.add_argument(
        "--seconds", type=float, help="for each bootstrap filter (default: the first scheme's)"
    )
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    compile_kernels()
    for name, study in (("stream", stream), ("compare", compare)):
        if arguments.study in (None, name):
            study(arguments)


if __name__ == "__main__":
    main()
