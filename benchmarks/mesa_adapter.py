"""What the Mesa adapter costs: copies, a filter, and memory over many runs.

    python benchmarks/mesa_adapter.py [--runs N]

It takes about half a minute.
"""

import argparse
import copy
import gc
import time

import numpy as np
import psutil
from mesa.examples import VirusOnNetwork, WolfSheep

import pf
from abm_models import Observation, from_mesa
from abm_models.external.copying import Snapshot

VIRUS = {"num_nodes": 50, "initial_outbreak_size": 5}


def milliseconds(function, repeats=10):
    began = time.process_time()
    for _ in range(repeats):
        function()
    return 1000 * (time.process_time() - began) / repeats


def copies():
    rng = np.random.default_rng(1)
    for model in (from_mesa(VirusOnNetwork, "Infected", **VIRUS), from_mesa(WolfSheep, "Wolves")):
        running = model.start(1, rng)["models"][0]
        step = milliseconds(running.advance, 5)
        ours = milliseconds(lambda running=running: Snapshot(running).copy(rng))
        try:
            deep = f"{milliseconds(lambda running=running: copy.deepcopy(running.model)):.1f} ms"
        except Exception as error:
            deep = f"fails ({type(error).__name__})"
        print(f"{type(model).__name__}: a step {step:.2f} ms, a copy {ours:.1f} ms, deepcopy {deep}")


def filters():
    model, rng = from_mesa(VirusOnNetwork, "Infected", **VIRUS), np.random.default_rng(1)
    counts = rng.binomial(model.simulate(20, rng)[:, 0].astype(int), 0.8)
    seen = [Observation(time, count, detection=0.8) for time, count in enumerate(counts)]
    whole = milliseconds(lambda: model.simulate(20, rng), 50)
    filtered = milliseconds(lambda: pf.filter(model, seen, "bootstrap", 100, seed=rng), 2)
    print(f"a filter of 100 particles costs as much as {filtered / whole:.0f} runs")


def megabytes_kept(run, count):
    """After a tenth as many runs, in which the allocator settles."""
    sizes = []
    for batch in (count // 10, count):
        for seed in range(batch):
            run(seed)
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    return sizes[1] - sizes[0]


def memory(count):
    model = from_mesa(VirusOnNetwork, "Infected", **VIRUS)
    ours = megabytes_kept(lambda seed: model.simulate(2, seed), count)
    plain = megabytes_kept(lambda seed: VirusOnNetwork(**VIRUS, seed=seed).step(), count)
    print(f"memory gained over {count:,} runs: {ours:.1f} MB by the adapter, {plain:.0f} MB by a plain loop")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=3000)
    count = parser.parse_args().runs
    copies()
    filters()
    memory(count)


if __name__ == "__main__":
    main()
