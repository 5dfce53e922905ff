"""The real studies of examples/studies, each beside the sampler that was written for it alone, or JAGS.

A study's speed is its worst parameter's bulk ESS for each CPU-second of the whole call to `sample`, with
4,000 draws and a warm cache. Each measurement has a process of its own. Run it on a quiet machine.
"""

import argparse
import importlib
import json
import multiprocessing
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

import polyabm
from abm_models import Sensor, read_observations, simulate

ROOT = Path(__file__).resolve().parents[1]
SCRIPTS = ROOT / "examples" / "studies"
STUDIES = ("ecoli", "tswv", "abakaliki", "parula", "mallard", "salamander", "crossbill", "dipper")
ANALYSES = {"mallard": "full", "crossbill": "yearly", "dipper": "yearly"}  # where a reference has several
OUR_NAMES = {"beta/gamma": "R0"}
MEGABYTE = 2**20 if sys.platform == "darwin" else 2**10  # in the units of ru_maxrss

sys.path.insert(0, str(SCRIPTS))
ecoli, tswv = map(importlib.import_module, ("ecoli", "tswv"))


@dataclass(frozen=True)
class Field(tswv.Plot):
    """The plot's model, with a sparse `distance`: plants further apart do not infect one another."""

    def sensors(self, agents):
        weights = self.distance.data**-self.power, (self.distance.row, self.distance.col)
        return {"pressure": Sensor.weighted(agents.status == "I", weights, over="plant")}


def field(seed, side=100, reach=3.0):
    """An epidemic from one plant in 200 on a square lattice, surveyed as the plot was."""
    tree = KDTree(np.indices((side, side)).reshape(2, -1).T * [0.5, 1.0])
    distance = sparse.coo_array(tree.sparse_distance_matrix(tree, reach, output_type="coo_matrix"))
    distance.eliminate_zeros()
    model = Field(distance, np.random.default_rng(seed).random(side**2) < 0.005)
    diseased = simulate(model, 10, seed).occupancy[::2, :, 1]
    first = np.where(diseased[-1], 2 * diseased.argmax(axis=0), np.nan)
    table = {"plant": range(1, side**2 + 1), "first": first}
    seen = read_observations(table, model, first_seen={"first": "I"}, surveys=range(0, 11, 2))
    return tswv.problem() | {"model": model, "observations": seen}


def herd(folder, copies):
    """The real pens, each `copies` times over."""
    tests = pd.read_csv(folder / "tests.csv")
    pens = tests["pen"].max()
    with tempfile.TemporaryDirectory() as scratch:
        repeated = pd.concat(tests.assign(pen=tests["pen"] + copy * pens) for copy in range(copies))
        repeated.to_csv(Path(scratch, "tests.csv"), index=False)
        return ecoli.problem(scratch, pens=copies * pens)


@dataclass(frozen=True)
class Measurement:
    summary: pd.DataFrame  # of the parameters, and what is derived from them
    speed: float
    description: str


def _measure(make, options):
    problem = make()
    began, cpu = time.monotonic(), time.process_time()
    posterior = polyabm.sample(**problem, **options)
    cpu, wall = time.process_time() - cpu, time.monotonic() - began
    peak, summary = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MEGABYTE, posterior.summary()
    ess = summary.loc[list(posterior.parameters), "ess_bulk"]
    description = (
        f"{ess.min():,.0f} effective draws of {ess.idxmin()} in {cpu:.1f} CPU-s "
        f"({wall:.1f} s, {peak:,.0f} MB)\n    {summary.attrs['moves']}\n    {posterior.verdict.headline}"
    )
    return Measurement(summary.loc[[*posterior.parameters, *posterior.derived]], ess.min() / cpu, description)


def measure(make, **options):
    """Sample the problem that `make` returns, in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, make, options).result()


def warm_cache(make):
    measure(make, draws=10, seed=0)


def whole_script(name, folder, seed):
    """What running a study's script costs, in words."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, SCRIPTS / f"{name}.py", folder, "--out", out, "--seed", str(seed)]
        began, process = time.monotonic(), subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        wall, process.returncode = time.monotonic() - began, os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        verdict = polyabm.load(Path(out, "posterior.nc")).verdict
    return f"{wall:.1f} s, {usage.ru_maxrss / MEGABYTE:,.0f} MB. {verdict.headline}"


def _printed(*command):
    return subprocess.run([sys.executable, *command], capture_output=True, check=True, text=True).stdout


def rival(folder, reference):
    """What a study is timed against, and its speed; or why nothing is, and `None`."""
    if "purpose_written_sampler" in reference:
        timed = json.loads(_printed(folder / "reference.py"))["purpose_written_sampler"]
        return "purpose-written", timed["worst_ess_per_cpu_second"]
    if not (folder / "model.jags").exists():
        return "it has no other sampler", None
    if not shutil.which("jags"):
        return "JAGS is not installed, so it was skipped", None
    printed = _printed(folder.parent / "run_jags.py", folder.name, "iterations=4000", "burn=500")
    speed, r_hat = re.search(r"ESS/CPU-s ([\d.]+), worst R-hat ([\d.]+)", printed).groups()
    return f"JAGS (R-hat {r_hat})", float(speed)


def agreement(summary, reference):
    """Means and sds beside the reference's, with each difference in Monte Carlo errors of both together.

    The reference gives no error for an sd, so that is taken to be the same multiple of its mean's as ours is.
    """
    theirs = pd.DataFrame(reference).T.rename(index=OUR_NAMES, columns={"mcse": "error"})
    ours, columns = summary.loc[theirs.index], {}
    both = np.hypot(1, theirs["error"] / ours["mcse_mean"])
    for name in ("mean", "sd"):
        errors = (ours[name] - theirs[name]) / (both * ours[f"mcse_{name}"])
        columns |= {name: ours[name], f"reference {name}": theirs[name], f"errors in {name}": errors.round(1)}
    return pd.DataFrame(columns)


def compare(name, folder, arguments):
    make = partial(importlib.import_module(name).problem, folder)
    warm_cache(make)
    ours = measure(make, draws=arguments.draws, seed=arguments.seed)
    reference = json.loads((folder / "reference.json").read_text())
    other, speed = rival(folder, reference)
    beside = f"{other} {speed:,.1f}, ratio {ours.speed / speed:.2f}" if speed else other
    print(f"{name}: speed {ours.speed:,.1f}; {beside}\n    {ours.description}")
    reference = (reference[ANALYSES[name]] if name in ANALYSES else reference)["posterior"]
    print(agreement(ours.summary, reference).to_string(float_format="{:.4g}".format))
    print(f"    the whole script: {whole_script(name, folder, arguments.seed)}\n", flush=True)


def more_cattle(folder, arguments):
    warm_cache(partial(herd, folder, 1))
    few, many = (
        measure(partial(herd, folder, n), draws=arguments.draws, seed=arguments.seed) for n in (1, 10)
    )
    print(f"160 cattle: {few.description}\n1,600 cattle: {many.description}")
    print(f"an effective draw costs {few.speed / many.speed:.1f} times as much\n", flush=True)


def more_sites(arguments):
    """On simulated data, since copies of the real sites would be computed once."""
    for name, sites in (("mallard", 239), ("salamander", 21), ("crossbill", 267)):
        makers = [partial(importlib.import_module(name).problem, sites=n * sites) for n in (1, 10)]
        warm_cache(makers[0])
        few, many = (measure(make, draws=arguments.draws, seed=arguments.seed) for make in makers)
        print(f"{name}, {sites:,} sites: {few.description}\nten times as many: {many.description}")
        print(f"an effective draw costs {few.speed / many.speed:.1f} times as much\n", flush=True)


def more_plants(arguments):
    warm_cache(partial(field, arguments.seed, side=30))
    found = measure(partial(field, arguments.seed), seed=arguments.seed)
    print(f"10,000 plants, default draws: {found.description}")
    truth = [getattr(Field, name) for name in found.summary.index]
    print(found.summary[["mean", "sd"]].assign(truth=truth).to_string(), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        default=STUDIES,
        help="studies, `cattle` (1,600), `plants` (10,000), `sites` (× 10)",
    )
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data", help="holds studies/")
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    folders = arguments.data / "studies"
    parts = {name: partial(compare, name, folders / name) for name in STUDIES}
    parts |= {"cattle": partial(more_cattle, folders / "ecoli"), "plants": more_plants, "sites": more_sites}
    if unknown := [part for part in arguments.parts if part not in parts]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(parts)}")
    for part in arguments.parts:
        parts[part](arguments)
