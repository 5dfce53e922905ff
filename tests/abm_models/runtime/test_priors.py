"""The priors' density has shortcuts, and must still be SciPy's; hierarchical ones must be what they say."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

from abm_models import InputError
from abm_models.runtime.fingerprint import fingerprint
from abm_models.runtime.priors import Priors, Varying
from abm_models.runtime.priors.forms import OTHER

CLOSED = [
    stats.gamma(2, scale=0.1),
    stats.gamma(0.001, scale=1000),
    stats.beta(a=0.5, b=3, loc=1, scale=2),
    stats.norm(3, 0.2),
    stats.halfnorm(0, 2),
    stats.uniform(-1, 2),
    stats.truncnorm(-1, 2, loc=4),
    stats.truncnorm(-np.inf, 2),
    stats.loguniform(1e-3, 10),
    stats.expon(scale=3),
    stats.invgamma(3, scale=2),
    stats.weibull_min(1.5),
    stats.t(3, 1, 2),
    stats.halfcauchy(0, 2.5),
    stats.lognorm(0.7, scale=2),
    stats.logistic(1, 2),
]
OTHERS = [stats.triang(0.3), stats.gumbel_r(1), stats.rv_histogram(([1, 0, 2], [0, 1, 2, 4]), density=True)]


@dataclass(frozen=True)
class Sites:
    effect: tuple = (0.0, 0.0, 0.0)
    rate: tuple = (1.0, 1.0)
    chance: float = 0.5


NESTED = {
    "chance": Varying("effect[1]", 0.5, scale="logit"),
    "effect": Varying("mu", "sigma"),
    "rate": Varying(1, "sigma", scale="log"),
    "sigma": stats.uniform(0.2, 1),
    "mu": stats.norm(2, 1),
}


def numerical_slope(function, free):
    return np.array([(function(free + h) - function(free - h)) / 2e-6 for h in 1e-6 * np.eye(len(free))])


@pytest.mark.parametrize("prior", CLOSED + OTHERS)
def test_the_log_prior_is_scipys(prior):
    priors = pickle.loads(pickle.dumps(Priors(None, {"a": prior, "b": prior})))
    assert (priors.forms["family"][0] == OTHER) == any(prior is other for other in OTHERS)
    for free in np.random.default_rng(0).normal(0, 4, (10, 2)):
        expected = prior.logpdf(priors.values(free[:, None])).sum() + priors.log_jacobian(free)
        assert priors.log_prior(free) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("given", "error"),
    [(dict(zip("abcdefghijklmnop", CLOSED, strict=True)), 1e-5), (NESTED, 1e-5), ({"a": OTHERS[1]}, 0.02)],
)
def test_the_slope_is_that_of_the_density(given, error):
    priors, rng = Priors(Sites(), given), np.random.default_rng(1)
    free, by_value = rng.normal(size=(2, len(priors)))
    expected = numerical_slope(lambda u: priors.log_prior(u) + by_value @ priors.values(u), free)
    assert priors.slope(free, by_value) == pytest.approx(expected, rel=error, abs=error)


def test_effects_have_the_density_that_they_say():
    priors = Priors(Sites(), NESTED)
    free = np.random.default_rng(2).normal(size=len(priors))
    chance, *effect, rate0, rate1, sigma, mu = priors.values(free)
    expected = (
        stats.norm(effect[1], 0.5).logpdf(special.logit(chance))
        - np.log(chance * (1 - chance))
        + stats.norm(mu, sigma).logpdf(effect).sum()
        + stats.lognorm(sigma, scale=np.e).logpdf([rate0, rate1]).sum()
        + stats.norm(2, 1).logpdf(mu)
    )
    assert priors.log_prior(free) - priors.log_jacobian(free) == pytest.approx(expected)


def test_draws_and_marginals_follow_the_hierarchy():
    priors = Priors(Sites(), NESTED)
    draws = priors.draws(np.random.default_rng(3), 4000)
    chance, first, second, _, rate, _, sigma, mu = draws.T
    sigma = 0.2 + special.expit(sigma)
    for z in ((first - mu) / sigma, (rate - 1) / sigma, (chance - second) / 0.5, mu - 2):
        assert stats.kstest(z, "norm").pvalue > 0.001
    assert stats.kstest(first - 2, "norm").pvalue < 1e-6
    marginal = priors.priors["rate[0]"]
    assert stats.kstest(np.exp(rate), marginal.cdf).pvalue > 0.001
    assert marginal.cdf(marginal.ppf([0.02, 0.5, 0.9])) == pytest.approx([0.02, 0.5, 0.9], abs=0.005)


def test_the_priors_that_were_read_stand_for_those_given():
    priors = Priors(Sites(), NESTED)
    again, free = Priors(Sites(), priors.priors), np.linspace(-1, 1, len(priors))
    assert again.log_prior(free) == priors.log_prior(free)
    other = Priors(Sites(), NESTED | {"rate": Varying(1.5, "sigma", scale="log")})
    prints = [fingerprint({"priors": each.priors}) for each in (priors, again, other)]
    assert prints[0] == prints[1] != prints[2]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"effect": Varying(0, "sigma")}, "'sigma', which has no prior"),
        ({"effect": Varying(0, "s"), "s": stats.norm()}, "must not go below 0"),
        ({"effect": Varying("effect[0]", 1)}, "depends on itself"),
        ({"effect": Varying("rate", 1), "rate": stats.expon()}, "is a vector"),
    ],
)
def test_a_broken_hierarchy_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        Priors(Sites(), given)


@pytest.mark.parametrize("arguments", [(0, 0), (np.nan, 1), (0, stats.halfnorm()), (0, 1, "probit")])
def test_varying_checks_its_arguments(arguments):
    with pytest.raises(InputError, match="Varying"):
        Varying(*arguments)


@pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="SciPy has no newer interface")
def test_scipys_newer_interface_gives_the_same_priors():
    pairs = [
        (stats.Uniform(a=0.1, b=0.9), stats.uniform(0.1, 0.8)),
        (stats.Normal(), stats.norm()),
        (stats.make_distribution(stats.beta)(a=2, b=3), stats.beta(2, 3)),
        (stats.truncate(stats.Normal(mu=0.5, sigma=0.25), 0, 1), stats.truncnorm(-2, 2, 0.5, 0.25)),
        (stats.exp(stats.Normal()), stats.lognorm(1)),
    ]
    new, old = (Priors(None, dict(zip("abcde", each, strict=True))) for each in zip(*pairs, strict=True))
    free = np.linspace(-1, 2, 5)
    assert new.log_prior(free) == pytest.approx(old.log_prior(free))
    assert new.at(special.expit(free)) == pytest.approx(old.at(special.expit(free)))
    others = [
        stats.make_distribution(family)(a=2, b=b) for family in (stats.beta, stats.betaprime) for b in (2, 3)
    ]
    assert len({str(fingerprint({"priors": Priors(None, {"a": each}).priors})) for each in others}) == 4
    wrong = [stats.Normal(mu=[0, 1], sigma=1), stats.Normal(mu=0, sigma=-1), stats.Normal]
    for prior in wrong + ([stats.Binomial(n=3, p=0.5)] if hasattr(stats, "Binomial") else []):
        with pytest.raises(InputError, match="continuous"):
            Priors(None, {"a": prior})
