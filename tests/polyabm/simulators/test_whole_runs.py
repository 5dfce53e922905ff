"""The synthetic likelihood agrees with exact answers, says when it cannot, and loses no run."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import metamodel
import polyabm
from abm_models import InputError, ModelError, from_runs, read_observations
from metamodel.search import journal
from tests.metamodel.problems import codes

COUNTS = np.array([3, 6, 4, 2, 5, 7, 1, 4])
TABLE = pd.DataFrame({"time": range(8), "birds": COUNTS})
PRIORS = {"rate": stats.gamma(2, scale=5)}
SHORT = {"chains": 2, "draws": 20, "warmup": 0, "n_runs": 120, "states": False, "seed": 1}
FIXTURE = Path(__file__).parents[2] / "fixtures" / "simulations_v2.sqlite"


def flock(parameters, seed):
    return np.random.default_rng(seed).poisson(parameters["rate"], 8)


def total(table):
    return np.sqrt(table["birds"].sum())


def fit(run=flock, table=TABLE, priors=PRIORS, **options):
    return polyabm.fit(from_runs(run, "birds", rate=1.0), table, priors, **SHORT | options)


def test_sufficient_summaries_give_the_exact_posterior():
    options = {"draws": 1000, "warmup": 100, "thin": 1, "n_runs": 500, "states": True}
    posterior = fit(summaries=total, **options)
    draws = posterior.parameters["rate"].ravel()
    # The distance of 400 effective draws from their own law is under 0.08, 99 times in 100.
    assert stats.kstest(draws, stats.gamma(2 + COUNTS.sum(), scale=1 / 8.2).cdf).statistic < 0.08
    assert stats.kstest(draws, stats.gamma(4 + COUNTS.sum(), scale=1 / 8.2).cdf).statistic > 0.08
    assert posterior.data.attrs["warnings"] == "[]" and "approximate" in repr(posterior)
    assert (posterior.data["posterior/population"][..., 0] == COUNTS).all()  # they were counted exactly


def test_a_parameter_with_no_effect_keeps_its_prior_among_the_usual_summaries():
    model = from_runs(flock, "birds", rate=1.0, idle=0.0)
    seen = read_observations(TABLE, model, detection=0.5)
    options = {"draws": 600, "warmup": 100, "thin": 3, "n_runs": 500}
    draws = polyabm.fit(model, seen, PRIORS | {"idle": stats.uniform(0, 1)}, **SHORT | options).parameters
    exact = stats.gamma(2 + COUNTS.sum(), scale=1 / 4.2)
    assert draws["rate"].mean() == pytest.approx(exact.mean(), abs=0.35 * exact.std())
    assert draws["rate"].std() == pytest.approx(exact.std(), rel=0.2)
    assert stats.kstest(draws["idle"].ravel(), stats.uniform(0, 1).cdf).statistic < 0.12


def test_the_metamodel_gives_the_interval_of_the_exact_likelihood(tmp_path):
    model, path = from_runs(flock, "birds", rate=1.0), tmp_path / "runs.sqlite"
    result = metamodel.calibrate(model, TABLE, {"rate": (0.1, 100)}, summaries=total, seed=1, save=path)
    interval, error = result.interval(0.9), COUNTS.sum() ** -0.5
    assert result.converged and abs(np.log(interval.estimate / COUNTS.mean())) < 0.3 * error
    assert np.log(interval.upper / interval.lower) == pytest.approx(3.29 * error, rel=0.2)
    assert metamodel.load(path).interval(0.9).upper == interval.upper


def test_summaries_that_are_far_from_normal_spoil_the_verdict():
    def all_or_nothing(parameters, seed):
        return flock(parameters, seed) * (seed % 2)

    assert "far from normal" in str(fit(all_or_nothing, summaries=total).verdict.problems)


@pytest.mark.parametrize(
    "options",
    [
        {"table": TABLE.assign(birds=[0, 0, 0, 0, 30, 30, 30, 30])},
        {"priors": {"rate": stats.uniform(20, 10)}, "summaries": total},
    ],
    ids=["wrong model", "wrong prior"],
)
def test_data_that_no_run_comes_near_spoil_the_verdict(options):
    assert "No run comes near the data" in str(fit(n_runs=240, **options).verdict.problems)


def fragile(parameters, seed):
    if seed % 5 == 0:
        raise OverflowError("too many birds")
    return flock(parameters, seed)[: 4 if seed % 31 == 0 else 8]


def calibrate_fragile(**options):
    model = from_runs(fragile, "birds", rate=1.0)
    options = {"summaries": total, "n_points": 60, "max_points": 160, "seed": 1} | options
    return metamodel.calibrate(model, TABLE, {"rate": (1, 20)}, **options)


def test_failed_runs_are_recorded_and_reported(tmp_path):
    posterior = fit(fragile, checkpoint=tmp_path / "runs.sqlite")
    failures = [
        text for each in journal.read(tmp_path / "runs.sqlite").rounds for text in each.failures.values()
    ]
    assert posterior.data.attrs["failed_runs"] == len(failures) > 10
    assert "runs near the estimate failed" in str(posterior.verdict.problems)
    for words in ("OverflowError: too many birds", "no finite birds at time 4"):
        assert words in str(posterior.verdict.notes) and words in str(failures)
    with pytest.raises(InputError, match="made for a posterior"):
        metamodel.load(tmp_path / "runs.sqlite")


def test_a_file_of_version_2_opens_and_resumes(tmp_path):
    path = shutil.copy(FIXTURE, tmp_path / "runs.sqlite")
    saved = metamodel.load(path)
    assert not saved.converged and {"failed_runs", "many_failed_runs"} <= codes(saved)
    assert (
        (saved.simulations["failure"] != "").sum() == np.isinf(saved.simulations["log_likelihood"]).sum() > 0
    )
    assert COUNTS.mean() in saved.interval()
    assert len(calibrate_fragile(save=path, n_points=100, max_points=300).simulations) > len(
        saved.simulations
    )


class Program:
    """It is not compared with what a journal holds, since it keeps its log in a generator."""

    def __init__(self, stop=None, broken=False):
        self.seeds, self.stop, self.broken, self.calls = [], stop, broken, (n for n in itertools.count())

    def __call__(self, parameters, seed):
        if next(self.calls) == self.stop:
            raise KeyboardInterrupt
        if self.broken:
            raise OSError("no licence")
        self.seeds.append(seed)
        return flock(parameters, seed)


def test_a_broken_run_resumes_and_repeats_nothing(tmp_path):
    path, first, second, whole = tmp_path / "runs.sqlite", Program(stop=47), Program(), Program()
    with pytest.raises(ModelError, match=r"all failed.*30 of 30 runs.*no licence"):
        fit(Program(broken=True), checkpoint=path)
    with pytest.raises(polyabm.Interrupted, match="after 47 simulations"):
        fit(first, checkpoint=path)
    resumed = fit(second, checkpoint=path, seed=None)
    assert np.array_equal(resumed.parameters["rate"], fit(whole).parameters["rate"])
    assert first.seeds + second.seeds == whole.seeds
    assert (
        fit(more := Program(), checkpoint=path, n_runs=150).data.attrs["runs"] == 150 == 120 + len(more.seeds)
    )
    for changes in ({"table": TABLE.assign(birds=COUNTS + 1)}, {"summaries": total}):
        with pytest.raises(InputError, match="other summaries or data"):
            fit(Program(), checkpoint=path, **changes)


def test_another_function_is_refused(tmp_path):
    fit(checkpoint=tmp_path / "runs.sqlite", n_runs=30)
    with pytest.raises(InputError, match="does not match the function"):
        fit(lambda parameters, seed: flock(parameters, seed) + 1, checkpoint=tmp_path / "runs.sqlite")


def test_mistakes_are_named():
    for options, words in [
        ({"n_particles": 5}, "no option 'n_particles'"),
        ({"priors": {"rat": stats.norm()}}, "did you mean 'rate'"),
        ({"summaries": lambda table: [np.nan]}, "must be finite"),
        ({"summaries": lambda table: "mean"}, "list or a dict of numbers"),
        ({"table": TABLE.assign(birds=">=1")}, "not with bounds"),
        ({"run": lambda parameters, seed: {"bird": [1]}}, "no column 'birds'; did you mean 'bird'"),
        ({"run": lambda parameters, seed: None}, "must give a table of numbers"),
        ({"run": lambda parameters: None}, r"function of \(parameters, seed\)"),
    ]:
        with pytest.raises(InputError, match=words):
            fit(**options)
