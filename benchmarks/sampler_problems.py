"""Default runs on the reference problems: convergence, time and memory. Each runs in a process of its own."""

import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import problems

import polyabm
from abm_models import CatMouse
from abm_models.runtime.convergence import measure
from polyabm.sampler.moves import Flips, Lineages
from polyabm.sampler.target import Target


def run(folder, name, seed, out):
    polyabm.sample(CatMouse(), None, 2, draws=10, warmup=10, seed=0)  # load the kernels first
    baseline, problem = problems.peak_megabytes(), problems.load(folder, name)
    began = time.process_time()
    target = Target(*problem)
    Lineages(target, False).forest, Flips(target, False).laid_out
    del target
    compiling, began, cpu = time.process_time() - began, time.monotonic(), time.process_time()
    posterior = polyabm.sample(*problem, seed=seed)
    wall, cpu = time.monotonic() - began, time.process_time() - cpu
    memory, found = (
        problems.peak_megabytes() - baseline,
        measure(posterior.data["posterior/population"].values),
    )
    disputed = posterior.data.attrs["disputed_cells"] + len(posterior.verdict.cells)
    print(
        f"{name}: {wall:.0f} s ({cpu:.0f} CPU-s), of which compiling {compiling:.2f}; {memory:.0f} MB above "
        f"the {baseline:.0f} at rest; thin {posterior.data.attrs['thin']}\n"
        f"  populations: R-hat at most {np.nanmax(found['r_hat']):.4f}, ESS at least "
        f"{np.nanmin(found['ess_bulk']):.0f}, {problems.population_rate(posterior):.1f}/s; "
        f"squares {problems.square_rate(posterior):.1f}/s\n"
        f"  cells held in one chain and empty in another: {disputed}\n"
        f"  {posterior.verdict}",
        flush=True,
    )
    if out:
        posterior.save(out / f"{name}.nc")
    return np.array(
        [compiling, memory, 1 / problems.square_rate(posterior), 1 / problems.population_rate(posterior)]
    )


if __name__ == "__main__":
    parser = problems.parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(problems.SHAPES))
    parser.add_argument("--out", type=Path, help="a folder for the posteriors")
    arguments, costs = parser.parse_args(), {}
    for name in arguments.names:
        with ProcessPoolExecutor(1) as pool:
            costs[name] = pool.submit(run, arguments.data, name, arguments.seed, arguments.out).result()
    if {"paper32", "wide100"} <= set(costs):
        titles = ("compile time", "memory", "time per effective square", "time per effective population")
        growth = zip(titles, costs["wide100"] / costs["paper32"], strict=True)
        print("from paper32 to wide100: " + ", ".join(f"{title} × {ratio:.1f}" for title, ratio in growth))
