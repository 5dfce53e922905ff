"""One SIS object, three methods: the polyhedral sampler, the particle smoother and forward-backward."""

import numpy as np
import pytest

import pf
import polyabm
from abm_models import SIS
from tests.pf.exact import Exact, reports, sparse_network, tiny
from tests.pf.mcmc.test_fits import errors


@pytest.mark.parametrize("network", [None, sparse_network()], ids=["complete", "sparse"])
def test_the_sampler_the_smoother_and_forward_backward_agree(network):
    model, counts = tiny(SIS, 5, network), [1, 2, None, 3, 1]
    exact, observations = Exact(model), reports(model, counts, detection=0.7)
    truth = exact.infection_probabilities(exact.smoothed(exact.emissions(counts, 0.7)))

    smoother = pf.smooth(model, observations, 100, n_particles=200, seed=1, jobs=1)
    mean, error = (part.sel(status="infected").values for part in (smoother.mean, smoother.error))
    assert np.all(np.abs(mean - truth) < 4.2 * error) and error.max() < 0.01

    cells = {
        f"ill_{t}_{n}": {"time": t, "agent": n, "status": "infected"} for t in range(5) for n in range(5)
    }
    posterior = polyabm.sample(model, observations, 4, draws=1000, seed=1, jobs=1, statistics=cells)
    drawn = np.stack([posterior.statistics[name] for name in cells], axis=2)
    assert errors(drawn, truth.ravel()).max() < 4.2
    assert (
        errors(
            drawn, exact.infection_probabilities(exact.forward(exact.emissions(counts, 0.7))[0]).ravel()
        ).max()
        > 4.2
    )
