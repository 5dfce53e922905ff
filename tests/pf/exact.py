"""Truths for tiny epidemics, by enumerating every configuration. It shares no code with the filters."""

import itertools

import networkx as nx
import numpy as np
from scipy import stats
from scipy.special import expit

from abm_models import SIR, SIS, Observation, Observations


def tiny(kind, size=4, network=None):
    covariates = np.column_stack([np.ones(size), np.linspace(-1.2, 1.2, size)])
    return kind(covariates, [-0.3, 0.5], [0.8, 1.5], [-0.7, -1.0], network)


def sparse_network(size=5):
    """A path, and one agent on its own."""
    graph = nx.path_graph(size - 1)
    graph.add_node(size - 1)
    return graph


def reports(model, counts, **noise):
    rows = [Observation(t, y, status="infected", **noise) for t, y in enumerate(counts) if y is not None]
    return Observations(model, rows)


class Exact:
    """The hidden Markov model over all configurations `x`."""

    def __init__(self, model):
        size, immune = len(model.covariates), {SIS: False, SIR: True}[type(model)]
        betas = model.beta_initial, model.beta_infection, model.beta_recovery
        initial, infection, recovery = (expit(model.covariates @ beta) for beta in betas)
        contacts = np.ones((size, size)) if model.network is None else nx.to_numpy_array(model.network)
        self.x = x = np.array(list(itertools.product(range(2 + immune), repeat=size)))
        self.infected = (x == 1).sum(axis=1)
        self.start = np.choose(x, [1 - initial, initial, 0]).prod(axis=1)
        share = (x == 1) @ contacts.T / np.maximum(contacts.sum(axis=1), 1)
        change = np.choose(x, [infection * share, recovery, 0])[:, None]
        changed = np.choose(x, [1, 2 * immune, -1])[:, None]
        self.step = ((x == x[:, None]) * (1 - change) + (x == changed) * change).prod(axis=2)

    def emissions(self, counts, detection=1.0, noise="binomial", dispersion=None):
        def law(y):
            if noise == "binomial":
                return stats.binom.pmf(y, self.infected, detection)
            return stats.nbinom.pmf(y, dispersion, dispersion / (dispersion + detection * self.infected))

        return np.array([np.ones(len(self.x)) if y is None else law(y) for y in counts])

    def forward(self, emissions):
        """The filter's distributions, and the likelihood's log increments."""
        filters, increments, predicted = [], [], self.start
        for emission in emissions:
            increments.append(np.log(predicted @ emission))
            filters.append(predicted * emission / (predicted @ emission))
            predicted = filters[-1] @ self.step
        return np.array(filters), np.array(increments)

    def log_likelihood(self, emissions):
        return self.forward(emissions)[1].sum()

    def later(self, emissions):
        """p(reports after t | configuration at t)."""
        result = [np.ones(len(self.x))]
        for emission in emissions[:0:-1]:
            result.append(self.step @ (emission * result[-1]))
        return np.array(result[::-1])

    def smoothed(self, emissions):
        joint = self.forward(emissions)[0] * self.later(emissions)
        return joint / joint.sum(axis=1, keepdims=True)

    def infection_probabilities(self, distributions):
        return distributions @ (self.x == 1)

    def index(self, statuses):
        base = self.x.max() + 1
        return statuses.astype(int) @ base ** np.arange(self.x.shape[1])[::-1]


def z_score(log_estimates, truth):
    """How many standard errors the mean likelihood (not its logarithm) is from the truth."""
    ratios = np.exp(np.asarray(log_estimates) - truth)
    return (ratios.mean() - 1) / (ratios.std(ddof=1) / np.sqrt(len(ratios)) + 1e-10)


def fit_p_value(drawn, probabilities):
    """Pearson's test of independent indices against their probabilities, with rare cells pooled."""
    seen, expected = np.bincount(drawn, minlength=len(probabilities)), len(drawn) * probabilities
    if seen[probabilities == 0].any():
        return 0.0
    common = expected >= 10
    seen, expected = (np.append(v[common], v[~common].sum()) for v in (seen, expected))
    kept = expected > 0
    return stats.chi2.sf(((seen - expected)[kept] ** 2 / expected[kept]).sum(), max(kept.sum() - 1, 1))
