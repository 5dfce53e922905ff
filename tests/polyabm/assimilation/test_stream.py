"""Updating, refusing, saving and resuming."""

import json
import pickle
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import polyabm
from abm_models import SIS, CatMouse, InputError, Observation
from polyabm import Assimilation
from tests.polyabm.sampler.problems import Ring

SCHEMES = ("poisson", "fixed-lag", "resample-move")
SMALL = {"window": 1, "lag": 1, "chains": 2, "draws": 12, "particles": 12, "thin": 1, "warmup": 2, "seed": 1}
FIXTURE = Path(__file__).parents[2] / "fixtures" / "assimilation_v1.npz"
SECOND = FIXTURE.with_name("assimilation_v2.npz")
MODEL = Ring(arriving=0.4)
EARLY = [
    Observation(1, 1, site=0, detection=0.6),
    Observation(2, 1, action="go", detection=0.5),
    Observation(3, at_least=1, site=range(2)),
    Observation(3, 2, weights=[1, 2, 0], noise="negative_binomial", dispersion=2.0, background=0.1),
    Observation(3, log_likelihood=lambda n: -0.3 * n, site=[np.int64(0), 2]),
]
LATE = [Observation(4, 1, site=1, noise="poisson", background=0.3), Observation(5, 1, site=2, detection=0.7)]


def assert_same(first, second):
    for node in ("posterior", "occupancy", "observed_data"):
        assert first.data[node].to_dataset().equals(second.data[node].to_dataset())
    assert repr(first.verdict) == repr(second.verdict)


class Pickling(Executor):
    """Like a cluster, it gets only what can be pickled."""

    def submit(self, function, *arguments):
        future, (function, arguments) = Future(), pickle.loads(pickle.dumps((function, arguments)))
        future.set_result(function(*arguments))
        return future


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_resumed_stream_equals_an_unbroken_one(scheme, tmp_path):
    unbroken = Assimilation(MODEL, scheme=scheme, jobs=1, **SMALL).update(EARLY + LATE)
    broken = Assimilation(MODEL, scheme=scheme, jobs=2, **SMALL)
    broken.update(EARLY)
    resumed = Assimilation.load(broken.save(tmp_path / "s.npz"), Ring(arriving=0.4), executor=Pickling())
    assert resumed.time == 3
    assert_same(resumed.posterior, broken.posterior)
    assert_same(resumed.update(LATE), unbroken)
    assert unbroken.data["posterior"]["time"].to_numpy().tolist() == [3, 4, 5]
    assert [path.name for path in tmp_path.iterdir()] == ["s.npz"]


@dataclass
class Slope:
    """A log-likelihood that cannot be hashed."""

    rate: float

    def __call__(self, count):
        return -self.rate * count


def test_a_prior_on_a_vector_and_an_unhashable_likelihood_are_saved(tmp_path):
    model, priors = SIS(np.ones((3, 2)), [0, 0], [0, 0], [0, 0]), {"beta_recovery": stats.norm()}
    stream = Assimilation(model, priors=priors, jobs=1, **SMALL)
    stream.update([Observation(1, status="infected", log_likelihood=Slope(0.3))])
    resumed = Assimilation.load(stream.save(tmp_path / "s.npz"), model, priors=priors, jobs=1)
    assert_same(resumed.update([], 2), stream.update([], 2))
    assert list(resumed.posterior.parameters) == ["beta_recovery[0]", "beta_recovery[1]"]


def test_priors_are_resumed_and_forecast(tmp_path):
    priors, options = {"death": stats.uniform(0.1, 0.2), "rho": stats.beta(8, 2)}, SMALL | {"lag": 0}
    seen = [Observation(t, 1, detection="rho") for t in (1, 2)]
    stream = Assimilation(Ring(), priors=priors, **options)
    stream.update(seen[:1])
    path = stream.save(tmp_path / "s.npz")
    assert_same(Assimilation.load(path, Ring(), priors=priors).update(seen[1:]), stream.update(seen[1:]))
    assert stream.update([], 3).parameters["rho"].std() > 0  # nothing names it in this window
    future = polyabm.forecast(stream.posterior, Ring(), 2, seed=1)
    assert future.data["posterior"]["time"].to_numpy().tolist() == [2, 3, 4, 5]
    assert future.data.attrs["exactness"] == "approximate" and set(future.parameters) == {"death", "rho"}
    with pytest.raises(InputError, match="other priors, on death, rho"):
        Assimilation.load(path, Ring())


@pytest.mark.parametrize("scheme", SCHEMES)
def test_refused_observations_change_nothing(scheme):
    cats = {"species": "cat"}
    stream, twin = (Assimilation(CatMouse(), scheme=scheme, jobs=1, **SMALL) for _ in range(2))
    before = stream.update([Observation(2, 1, **cats), Observation(3, 1, **cats, source="day 3")])
    twin.update([Observation(2, 1, **cats), Observation(3, 1, **cats, source="day 3")])
    with pytest.raises(InputError, match="late: time 3 is out of order, as the stream has reached time 3"):
        stream.update([Observation(4, 1, **cats), Observation(3, 0, position="left", source="late")])
    with pytest.raises(
        polyabm.ImpossibleObservations, match=r"day 5: Observation\(time=5, species=cat, count=2"
    ):
        stream.update([Observation(4, 1, **cats), Observation(5, 2, **cats, source="day 5")])
    assert stream.time == 3 and stream.posterior is before
    assert_same(stream.update([Observation(4, 1, **cats)]), twin.update([Observation(4, 1, **cats)]))


@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_what_no_particle_can_reach_is_not_called_impossible(scheme):
    stream = Assimilation(CatMouse(start_density=0.001), scheme=scheme, jobs=1, **SMALL | {"lag": 0})
    stream.update([], 1)
    with pytest.raises(
        InputError, match=r"no particle could be made to fit .* though a trajectory may exist"
    ):
        stream.update([Observation(2, 2, species="cat")])
    assert stream.time == 1


def test_ctrl_c_changes_nothing_and_the_state_does_not_grow(tmp_path):
    stream, sizes = Assimilation(CatMouse(), scheme="fixed-lag", jobs=1, **SMALL | {"window": 4}), []

    def watch(later):
        with np.load(later.save(tmp_path / "s.npz")) as file:
            sizes.append((len(file.files), len(json.loads(file["header"].tobytes())["observations"])))
        if later.time == 16:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stream.update([Observation(t, 1, species="cat") for t in range(30)], after_window=watch)
    assert stream.time is None and len(sizes) == 4 and len(set(sizes)) == 1


def test_unseen_drops_only_times_that_are_repeated_exactly():
    stream = Assimilation(Ring(), jobs=1, **SMALL)
    stream.update([Observation(0, 1, site=0), Observation(0, 0, site=range(1, 3)), Observation(1, 1)])
    again = [Observation(0, 0, site=[2, 1]), Observation(0, 1, site=0), Observation(1, 2), Observation(2, 1)]
    assert list(stream.unseen(again)) == again[2:]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: Assimilation(Ring(), scheme="fixed_lag"), "did you mean 'fixed-lag'"),
        (lambda: Assimilation(Ring(), window=0), "window must be a whole number"),
        (lambda: Assimilation(Ring), "call it to make one"),
        (
            lambda: Assimilation(Ring(), scheme="fixed-lag", priors={"death": stats.beta(1, 9)}),
            "scheme='poisson'",
        ),
        (lambda: Assimilation(Ring(), priors={"deth": stats.beta(1, 9)}).update([], 1), "mean 'death'"),
        (lambda: Assimilation(Ring()).posterior, "nothing has been assimilated"),
        (lambda: Assimilation(Ring()).update([]), "no new observations"),
        (lambda: Assimilation(Ring()).update([Observation(2, 0, action="die")], 2), "needs time 3"),
        (lambda: Assimilation.load("nowhere.npz", Ring()), "cannot read nowhere.npz"),
        (lambda: Assimilation.load(FIXTURE, Ring(arriving=0.4, death=0.3)), "death is 0.3, not 0.2"),
        (lambda: Assimilation.load(SECOND, Ring(arriving=0.4, family="Fixed")), "another model"),
        (lambda: Assimilation(Ring(), particles=9, n_particles=8), "give just one"),
        (lambda: Assimilation(Ring(), scheme="fixed-lag", until=polyabm.Converged()), "raise n_particles"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("fixture", [FIXTURE, SECOND])
def test_every_format_still_resumes(fixture):
    stream = Assimilation.load(fixture, MODEL, jobs=1)
    assert (stream.time, stream.settings["scheme"]) == (3, "resample-move")
    assert len(stream.unseen(EARLY)) == 0
    assert stream.posterior.data["posterior/final_occupancy"].shape == (2, 12, 3)
    assert stream.update(LATE[:1]).data["observed_data"]["time"].to_numpy().tolist() == [2, 3, 3, 3, 4]
    assert fixture == SECOND or "could not be checked for changes: model" in repr(stream.posterior.verdict)


def test_until_holds_for_every_window_and_is_saved(tmp_path):
    stream = Assimilation(MODEL, jobs=1, until=polyabm.Converged(ess=100, r_hat=1.05), **SMALL)
    stream.update(EARLY[:1])
    resumed = Assimilation.load(stream.save(tmp_path / "s.npz"), MODEL)
    assert stream.posterior.converged and resumed.update([], 2).converged
    assert Assimilation(MODEL, **resumed.settings).settings == stream.settings


def test_the_checkpoint_of_another_update_is_refused(tmp_path):
    Assimilation(MODEL, **SMALL).update(EARLY[:1], checkpoint=(path := tmp_path / "s.npz"))
    for name, (options, seen) in {"seed": ({"seed": 2}, EARLY[:1]), "observations": ({}, EARLY[:2])}.items():
        with pytest.raises(InputError, match=f"different {name}"):
            Assimilation(MODEL, **SMALL | options).update(seen, checkpoint=path)


def test_damaged_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "s.npz"
    path.write_bytes(FIXTURE.read_bytes()[:3000])
    with pytest.raises(InputError, match="truncated"):
        Assimilation.load(path, MODEL)
    header = json.dumps({"format": "polyabm assimilation", "format_version": 3}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8))
    with pytest.raises(InputError, match="format version 3, newer"):
        Assimilation.load(path, MODEL)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    stream = Assimilation(MODEL, **SMALL)
    before = stream.save(tmp_path / "s.npz").read_bytes()

    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(InputError, match="No space left"):
        stream.save(tmp_path / "s.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]
    assert Assimilation.load(tmp_path / "s.npz", MODEL).time is None
