"""What the runner promises of every method: the same draws however it is run, and honest stopping."""

import time
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
from scipy import stats

import abm_models
import metamodel
import pf
import polyabm
from abm_models import Observation
from abm_models.runtime import runner
from polyabm import Converged
from tests.pf.mcmc.test_fits import short_fit
from tests.polyabm.assimilation.test_stream import EARLY, MODEL, SMALL, Pickling
from tests.polyabm.constrained.test_interface import budget
from tests.polyabm.sampler.problems import CASES


def sample(**fixed):
    return lambda **options: CASES["twins"].sample(
        **{"draws": 30, "keep_trajectories": True} | fixed | options
    )


def fit(**fixed):
    return lambda **options: short_fit(lambda *a, **k: polyabm.fit(*a, **k | fixed), **options)


def constrained(**options):
    return budget()[0].sample(**{"chains": 2, "draws": 20, "warmup": 30, "seed": 1} | options)


def stream(scheme, seen=EARLY):
    def run(checkpoint=None, **options):
        return polyabm.Assimilation(MODEL, scheme=scheme, **SMALL | options).update(
            seen, checkpoint=checkpoint
        )

    return run


METHODS = {
    "sample": sample(),
    "sample, flips": sample(moves="flips", warmup=30, thin=50),
    "sample, priors": sample(priors={"death": stats.uniform(0, 0.3)}, warmup=30, thin=2),
    "fit": fit(),
    "fit, Gibbs": fit(sampler="gibbs", thin=2),
    "constrained": constrained,
    "sample, tempered": sample(temper=True, warmup=20, draws=20),
    "fit, tempered": fit(temper=True, warmup=20, draws=20),
    "constrained, tempered": lambda **options: constrained(temper=True, **options),
    "stream": stream("poisson"),
    "stream, particles": stream("resample-move"),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def same(first, second):
    nodes = {"posterior", "occupancy", "trajectories", "sample_stats"} & set(first.data.children)
    return all(first.data[node].equals(second.data[node]) for node in nodes)


def interrupt(patch, after):
    """Press Ctrl-C once chains have been advanced this many times, in the shortest rounds."""
    advance, calls = runner._advance, iter(range(10**9))

    def counted(*arguments):
        if next(calls) == after:
            raise KeyboardInterrupt
        return advance(*arguments)

    patch.setattr(runner, "_advance", counted)
    patch.setattr(runner, "ROUND_SECONDS", 0)


@each_method
def test_serial_parallel_and_resumed_runs_are_equal(method, tmp_path, monkeypatch):
    serial, path, partial = method(jobs=1), tmp_path / "run.npz", []
    assert same(serial, method(jobs=2))
    assert same(serial, method(executor=Pickling()))
    with ThreadPoolExecutor(3) as executor:
        assert not same(serial, method(seed=2, executor=executor))
    resumed = None
    while resumed is None:
        try:
            with monkeypatch.context() as patch:
                interrupt(patch, after=2 + 3 * (len(partial) % 2))
                resumed = method(jobs=1, checkpoint=path, **({"seed": None} if partial else {}))
        except polyabm.Interrupted as interruption:
            partial.append(interruption.posterior)
    assert same(serial, resumed) and not resumed.interrupted
    assert partial[0] is None or "assimilation" in serial.data.attrs["method"]
    assert partial[-1] is not None and [file.name for file in tmp_path.iterdir()] == ["run.npz"]
    if partial[-1].interrupted:
        drawn = partial[-1].data["posterior"].to_dataset()
        assert drawn.equals(serial.data["posterior"].to_dataset().sel(draw=drawn["draw"]))


WITH_UNTIL = {name: METHODS[name] for name in ("sample", "fit", "constrained")}
WITH_UNTIL["stream"] = stream("poisson", [Observation(1, 1, site=0, detection=0.6)])


@pytest.mark.parametrize("method", WITH_UNTIL.values(), ids=WITH_UNTIL)
def test_a_run_goes_on_until_it_converges_or_says_why_not(method):
    posterior = method(jobs=1, until=Converged(ess=100, r_hat=1.05))
    assert posterior.converged and posterior.summary()["ess_bulk"].min() >= 100
    late = method(jobs=1, until=Converged(ess=1e9, seconds=1e-6), warmup=200)
    assert not late.converged and late.data.attrs["warmup"] < 200
    assert "Warm-up was cut short" in repr(late.verdict) and "time budget ran out" in repr(late.verdict)


def test_the_clock_of_until_does_not_count_compiling(monkeypatch):
    advance, first = runner._advance, iter([True])

    def slow_at_first(*arguments):
        if next(first, False):
            with numba.core.compiler_lock.global_compiler_lock:
                now[0] += 1000
        return advance(*arguments)

    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(numba.core.event, "timer", lambda: now[0])
    monkeypatch.setattr(runner, "_advance", slow_at_first)
    posterior = METHODS["sample"](jobs=1, warmup=60, until=Converged(ess=100, r_hat=1.05, seconds=10))
    assert now == [1000] and posterior.converged and posterior.data.attrs["warmup"] == 60


def test_there_is_one_interruption_and_one_base_for_errors():
    assert pf.Interrupted is polyabm.Interrupted is metamodel.Interrupted
    errors = (metamodel.FitError, abm_models.ModelError, abm_models.LimitError, polyabm.StartTimeout)
    assert all(
        issubclass(error, abm_models.InputError) for error in (*errors, polyabm.ImpossibleObservations)
    )
