"""Effective samples per CPU-second of the default chain, beside the paper's flips in the same run."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import problems

import polyabm
from abm_models.runtime.runner import Runner

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))

_FIRST_DRAW = """
import sys, time
began = time.monotonic()
sys.path.append({folder!r})
import pathlib, polyabm, problems
polyabm.sample(*problems.load(pathlib.Path({data!r}), "paper32"), draws=1, warmup=0, seed=1)
print(time.monotonic() - began)
"""


def _median_rate(problem, arguments, rate, seeds, **options):
    rates = []
    for seed in range(arguments.seed, arguments.seed + seeds):
        auto = polyabm.sample(*problem, seed=seed, jobs=1, **options)
        rates.append(rate(auto))
        print(f"  auto, seed {seed}: {rates[-1]:.0f}/s. {auto.verdict.headline}", flush=True)
    return statistics.median(rates)


def _compare(title, problem, arguments, rate, seeds=1, **options):
    """Print both chains' rates, and return the default one's median over the seeds."""
    print(title)
    median = _median_rate(problem, arguments, rate, seeds, **options)
    flips = polyabm.sample(
        *problem,
        seed=arguments.seed,
        jobs=1,
        moves="flips",
        chains=2,
        draws=arguments.flip_draws,
        warmup=60,
        thin=10_000,
        **options,
    )
    print(f"  flips: {rate(flips):.2f}/s. {flips.verdict.headline}")
    print(f"  auto gives {median:.0f}/s, {median / rate(flips):.0f} times as many", flush=True)
    return median


def headline(arguments):
    problem, title = problems.load(arguments.data, "paper32"), "paper32, Fermionic, worst square"
    rate = _compare(title, problem, arguments, problems.square_rate, seeds=5, fermionic=True)
    print(f"  {rate / problems.AUTHORS_ESS_PER_SECOND:.0f} times the authors' program")
    print("the same with thin=2")
    rate = _median_rate(problem, arguments, problems.square_rate, 5, fermionic=True, thin=2)
    print(f"  {rate:.0f}/s, {rate / problems.AUTHORS_ESS_PER_SECOND:.0f} times the authors' program")


def users(arguments):
    import commuters
    import grid_epidemic

    for title, (truth, observations) in {
        "commuters": commuters.problem(),
        "grid epidemic, 70% detected": grid_epidemic.problem(),
        "grid epidemic, exact totals": grid_epidemic.problem(detection=1.0),
    }.items():
        problem = truth.model, observations, truth.steps
        _compare(f"{title}, worst population", problem, arguments, problems.population_rate)


def _seconds(problem, n_chains, seed):
    began = time.monotonic()
    polyabm.sample(*problem, chains=n_chains, jobs=n_chains, draws=3000, warmup=100, thin=2, seed=seed)
    return time.monotonic() - began


def cores(arguments):
    problem = problems.load(arguments.data, "paper32")
    polyabm.sample(*problem, draws=1, warmup=0, seed=0)
    gains = [
        2 * _seconds(problem, 1, arguments.seed) / _seconds(problem, 2, arguments.seed) for _ in range(5)
    ]
    print(
        f"two chains on two cores: {statistics.median(gains):.2f} times the draws per second of one "
        f"(from {min(gains):.2f} to {max(gains):.2f})"
    )


def search(arguments):
    """What the search for modes adds to default runs of paper32, which has one, and what it reports."""
    problem, look, spent = problems.load(arguments.data, "paper32"), Runner._searched, []

    def timed(*given):
        began, run = time.process_time(), look(*given)
        spent.append(time.process_time() - began)
        return run

    polyabm.sample(*problem, draws=1, warmup=0, seed=0)
    with mock.patch.object(Runner, "_searched", timed):
        for seed in range(arguments.seed, arguments.seed + 10):
            began, posterior = time.process_time(), polyabm.sample(*problem, seed=seed)
            whole, quiet = time.process_time() - began, "found no region" in repr(posterior.verdict)
            print(
                f"seed {seed}: {whole:.0f} CPU-s; the search added {spent[-1] / (whole - spent[-1]):.1%}; "
                f"{'no alarm' if quiet else 'ALARM'}. {posterior.verdict.headline}",
                flush=True,
            )


def first_draw(arguments):
    script = _FIRST_DRAW.format(folder=str(Path(__file__).parent), data=str(arguments.data))
    with tempfile.TemporaryDirectory() as cache:
        for state in ("nothing compiled", "compiled"):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            seconds = float(subprocess.check_output([sys.executable, "-c", script], env=environment))
            print(f"from a new process to the first draw of paper32, {state}: {seconds:.1f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (headline, users, cores, search, first_draw)}
    parser = problems.parser(__doc__)
    parser.add_argument("--part", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--flip-draws", type=int, default=600, help="for each of the flip sampler's two chains"
    )
    arguments = parser.parse_args()
    for name in arguments.part:
        parts[name](arguments)
