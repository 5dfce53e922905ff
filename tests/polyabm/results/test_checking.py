"""ArviZ's log_likelihood and posterior_predictive groups, against closed forms and in ArviZ itself."""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy import stats

import polyabm
from abm_models import InputError, Model, Observation, Poisson

COUNTS = np.array([0, 1, 1, 2, 3, 0, 2, 4, 1, 2])
SEEN = [Observation(0, int(count), site=site, detection=0.5) for site, count in enumerate(COUNTS)]
OPTIONS = {"steps": 0, "priors": {"mean": stats.gamma(4)}, "seed": 1, "jobs": 1}
SHORT = OPTIONS | {"chains": 2, "draws": 20, "warmup": 10, "thin": 1}


@dataclass(frozen=True)
class Sites(Model):
    mean: float = 3.0

    def states(self):
        return {"site": len(COUNTS)}

    def actions(self, agents):
        return {"stay": agents}

    def rule(self, agents, sensed):
        return {"stay": 1.0}

    def start(self, agents):
        return Poisson(self.mean)

    def hearing(self, rows, agents):
        return np.exp(-np.abs(rows.easting[:, None] - agents.site) / self.mean)


@cache
def fitted():
    return polyabm.sample(Sites(), SEEN, draws=250, log_likelihood=True, posterior_predictive=True, **OPTIONS)


def test_each_component_has_its_trajectory_summed_out():
    posterior = fitted()
    group, mean = posterior.data["log_likelihood"], posterior.parameters["mean"][..., None]
    assert group.attrs["by"] == "component" and group["count"].dims == ("chain", "draw", "component")
    labels = group["component"].to_numpy().astype(str).tolist()
    order = [labels.index(label) for label in posterior.data["observed_data/component"].to_numpy()]
    np.testing.assert_allclose(group["count"][..., order], stats.poisson.logpmf(COUNTS, mean / 2), atol=1e-6)


def test_replicates_are_new_reports_of_each_draw():
    data = fitted().data
    true, reports = (
        data["posterior/final_occupancy"].to_numpy(),
        data["posterior_predictive/count"].to_numpy(),
    )
    z = (reports - true / 2).sum(axis=(0, 1)) / np.sqrt(true.sum(axis=(0, 1)) / 4)
    assert (reports <= true).all() and np.abs(z).max() < 4 and (reports != COUNTS).any(axis=(0, 1)).all()
    assert (data["observed_data/count"] == COUNTS).all() and data["observed_data/detection"][0] == 0.5


def test_arviz_takes_the_object_and_the_file(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        az = pytest.importorskip("arviz")
    pytest.importorskip("matplotlib").use("Agg")
    # Left out, each count is negative binomial.
    exact = stats.nbinom.logpmf(COUNTS, 4 + COUNTS.sum() - COUNTS, 1 - 0.5 / (1 + 0.5 * len(COUNTS))).sum()
    saved, old = az.from_netcdf(fitted().save(tmp_path / "sites.nc")), az.__version__.startswith("0.")
    for data in (fitted().to_arviz(), saved):
        found = az.loo(data)
        assert (found.elpd_loo if old else found.elpd) == pytest.approx(exact, abs=0.25)
    wrong = OPTIONS | {"priors": {"mean": stats.gamma(900, scale=0.01)}, "draws": 50, "warmup": 20}
    poor = polyabm.sample(Sites(), SEEN, log_likelihood=True, **wrong).to_arviz()
    assert az.compare({"poor": poor, "good": saved}).index.tolist() == ["good", "poor"]
    for data in (saved, fitted().to_arviz()):
        az.plot_ppc(data, num_pp_samples=5) if old else az.plot_ppc_rootogram(data, backend="matplotlib")
    pytest.importorskip("matplotlib.pyplot").close("all")


def test_elsewhere_it_is_given_the_trajectory_and_says_so(tmp_path):
    others = [Observation(0, at_least=3), Observation(0, 2.5, site=1, noise="normal", sd="mean")]
    options = SHORT | {"moves": "flips", "checkpoint": tmp_path / "run.npz", "posterior_predictive": True}
    polyabm.sample(Sites(), SEEN + others, log_likelihood=True, **options | {"draws": 10})
    posterior = polyabm.sample(Sites(), SEEN + others, log_likelihood=True, **options)
    data, mean = polyabm.load(posterior.save(tmp_path / "given.nc")).data, posterior.parameters["mean"]
    true, found = data["posterior/final_occupancy"].to_numpy(), data["log_likelihood/count"].to_numpy()
    np.testing.assert_allclose(found[..., :10], stats.binom.logpmf(COUNTS, true, 0.5), atol=1e-10)
    np.testing.assert_allclose(found[..., 11], stats.norm.logpdf(2.5, true[..., 1], mean))
    assert (
        "given the draw's trajectory" in data["log_likelihood"].attrs["meaning"]
        and np.abs(found[..., 10]).max() < 1e-10
    )
    assert len(np.unique(found[..., 10])) == 40  # ArviZ 1 refuses ties
    assert "9 of the observations rule some" in repr(posterior.verdict)
    assert data["posterior_predictive/counted"].to_numpy().tolist() == [*range(10), 11]
    assert data["observed_data/count"].to_numpy().tolist() == [*COUNTS, 2.5]

    plain = polyabm.sample(Sites(), SEEN + others, moves="flips", **SHORT)
    assert (plain.parameters["mean"] == mean).all() and "log_likelihood" not in plain.data.children
    with pytest.raises(InputError, match="different statistics"):
        polyabm.sample(Sites(), SEEN + others, **options)


def test_they_outlast_a_rise_of_the_caps_and_tempering():
    options = SHORT | {"moves": "flips", "log_likelihood": True}
    for more in ({"cap_scale": 0.3}, {"temper": True, "priors": None, "draws": 10}):
        data = polyabm.sample(Sites(), SEEN[:3], **options | more).data
        true = data["posterior/final_occupancy"][..., :3]
        np.testing.assert_allclose(
            data["log_likelihood/count"], stats.binom.logpmf(COUNTS[:3], true, 0.5), atol=1e-10
        )


def test_a_detector_is_weighed_at_each_draws_parameters():
    heard = Observation(0, 3, weights="hearing", noise="poisson", covariates={"easting": 2.0})
    data = polyabm.sample(Sites(), [heard], log_likelihood="observation", **SHORT).data
    weights = np.exp(-np.abs(2 - np.arange(10)) / data["posterior/mean"].to_numpy()[..., None])
    rate = (weights * data["posterior/final_occupancy"].to_numpy()).sum(axis=-1)
    np.testing.assert_allclose(data["log_likelihood/count"][..., 0], stats.poisson.logpmf(3, rate))


@pytest.mark.parametrize(
    ("seen", "options", "message"),
    [
        (SEEN, {"log_likelihood": "site"}, "choose from 'component'"),
        (SEEN, {"log_likelihood": "component", "moves": "flips"}, "needs the exact likelihood"),
        ([], {"log_likelihood": True}, "there are none"),
        ([Observation(0, at_least=1)], {"posterior_predictive": True}, "replicates counts"),
    ],
)
def test_a_bad_request_is_refused(seen, options, message):
    with pytest.raises(InputError, match=message):
        polyabm.sample(Sites(), seen, **SHORT | options)
