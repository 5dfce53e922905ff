"""Arguments of the noise from methods over rows, efforts, and each family against SciPy."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from abm_models import InputError, Model, ModelError, Observation, Observations, Poisson, simulate
from abm_models.language.compiled.formulas import formulas_of
from abm_models.language.symbols import with_symbols


@dataclass(frozen=True)
class Ponds(Model):
    density: float = 3.0
    alpha: tuple[float, float] = (0.0, 0.0)
    rate: float = 1.5

    def states(self):
        return {"pond": 3}

    def actions(self, agents):
        return {"stay": agents, "die": []}

    def rule(self, agents, sensed):
        return {"stay": 0.7, "die": 0.3}

    def start(self, agents):
        return Poisson(self.density)

    def p(self, rows):
        return expit(self.alpha[0] + self.alpha[1] * rows.wind)

    def by_place(self, rows):
        return self.rate * (1 + rows["pond"]) / (10 + rows.time)

    def gusty(self, rows):
        return expit(self.alpha[1] * (rows.wind > 1))

    def late(self, rows):
        return expit(np.where(rows.time > 0, self.alpha[1] * rows.wind, 0))

    def skilled(self, rows):
        return np.where(rows["who came"] == "Ann", 0.9, 0.4)

    def centred(self, rows):
        return expit(self.alpha[1] * (rows.wind - rows.wind.mean()))

    def linear(self, rows):
        return 0.5 + rows.wind / 4

    def short(self, rows):
        return np.full(2, 0.5)


def visits(detection, winds=(0.5, -1.0, 0.5), **more):
    return [
        Observation(i % 2, 1, pond=i, detection=detection, covariates={"wind": w}, source=f"row {i}", **more)
        for i, w in enumerate(winds)
    ]


def per_row(observations, model, role="detection", **given):
    values = observations.parameters(model, given)
    return [values.get(value, value) for value in (getattr(item.noise, role) for item in observations)]


def test_a_method_gives_each_row_its_value_and_equal_rows_share_a_name():
    model = Ponds(alpha=(0.2, -0.7))
    seen = Observations(Ponds(), visits("p"))
    assert per_row(seen, model) == pytest.approx(expit(0.2 - 0.7 * np.array([0.5, -1, 0.5])))
    assert len(seen.parameter_names) == 2
    assert seen.columns_read == {"wind"}
    assert per_row(seen[1:] + visits("by_place"), model)[1:] == pytest.approx(
        [expit(-0.15), 0.15, 3 / 11, 0.45]
    )
    frame = seen.to_frame()
    assert (frame.detection.tolist(), frame.wind.tolist()) == (["p"] * 3, [0.5, -1, 0.5])


def test_a_shifted_row_has_its_new_time():
    seen = Observations(Ponds(), visits("by_place"))
    later = Observations(Ponds(), [item.shifted(5) for item in seen])
    assert per_row(later, Ponds()) == pytest.approx([0.1, 3 / 16, 0.3])


def test_an_effort_scales_a_rate_and_repeats_a_chance():
    items = [
        Observation(0, 1, noise="poisson", detection="rate", effort=2.5, background=0.2),
        Observation(0, 1, noise="poisson", detection=3, effort="hours"),
        Observation(0, 1, noise="presence", detection="p", effort=3, covariates={"wind": 0}),
        Observation(0, 1, detection=0.1, effort=2),
        Observation(0, 0, detection="rate", effort=0, noise="poisson"),
    ]
    for seen in (Observations(Ponds(), items), Observations(Ponds(), Observations(Ponds(), items))):
        assert per_row(seen, Ponds(), hours=0.5) == pytest.approx([3.75, 1.5, 0.875, 0.19, 0])
        assert seen[0].noise.background == 0.5


def test_the_blocks_of_a_twin_are_formulas():
    items = visits("p", effort=2.0) + visits("rate", noise="poisson", effort="by_place")
    seen, names = Observations(Ponds(), items), ["alpha[0]", "alpha[1]", "rate"]
    positions, arrays = zip(*seen.arguments.blocks(with_symbols(Ponds(), names)), strict=True)
    formulas, which = formulas_of(arrays, list(map(len, positions)))
    found = formulas.table(np.array([0.3, 0.8, 2.0]))[np.concatenate(which)]
    expected = seen.arguments.values(Ponds(alpha=(0.3, 0.8), rate=2.0))
    assert found == pytest.approx(expected[np.concatenate(positions)])


@pytest.mark.parametrize("method", ["p", "gusty", "late"])
def test_a_missing_covariate_names_its_row(method):
    with pytest.raises(InputError, match=r"row 1: wind is missing, but Ponds\.\w+\(\) needs it"):
        Observations(Ponds(), visits(method, (0.5, np.nan, 0.2)))


def test_a_missing_covariate_that_is_not_needed_is_allowed():
    seen = Observations(Ponds(), visits("late", (None, 1.0, np.nan)))
    assert per_row(seen, Ponds(alpha=(0, 1))) == pytest.approx([0.5, expit(1), 0.5])
    assert len(Observations(Ponds(), visits("by_place", (None, None)))) == 2


def test_missing_text_and_summed_coordinates_name_their_rows():
    items = [Observation(0, 1, detection="skilled", covariates={"who came": who}) for who in ("Ann", None)]
    with pytest.raises(InputError, match="observation 1: who came is missing"):
        Observations(Ponds(), items)
    with pytest.raises(InputError, match="observation 3: this row has no single pond"):
        Observations(Ponds(), [*visits("by_place"), Observation(0, 1, detection="by_place")])


def test_a_detection_out_of_range_names_its_row():
    with pytest.raises(InputError, match=r"row 2: detection must be between 0 and 1, but linear\(\) is 1.25"):
        Observations(Ponds(), visits("linear", (0, 1, 3)))
    assert per_row(Observations(Ponds(), visits("linear", (3,), noise="poisson")), Ponds()) == [1.25]
    with pytest.raises(InputError, match=r"row 0: detection must be between 0 and 1, but rate is 1\.5"):
        Observations(Ponds(), visits("rate", effort=2)).parameters(Ponds())


def test_methods_that_cannot_be_right_are_refused():
    with pytest.raises(ModelError, match="from its own row alone"):
        Observations(Ponds(), visits("centred"))
    with pytest.raises(InputError, match="one number for each row that it is given"):
        Observations(Ponds(), visits("short"))
    with pytest.raises(InputError, match=r"no column 'wind'.*winds"):
        Observations(Ponds(), [Observation(0, 1, detection="p", covariates={"winds": 1})])


FAMILIES = {
    "poisson": ({"detection": 2.5, "background": 0.3}, 4, lambda n: stats.poisson(2 * (2.5 * n + 0.3))),
    "negative_binomial": (
        {"detection": 1.5, "dispersion": 3, "background": 0.5},
        4,
        lambda n: stats.nbinom(3, 3 / (4 + 3 * n)),
    ),
    "presence": (
        {"detection": 0.2, "false_positive": 0.1},
        1,
        lambda n: stats.bernoulli(1 - (0.8**n * 0.9) ** 2),
    ),
    "normal": ({"detection": 0.4, "sd": 0.1}, -0.25, lambda n: stats.norm(0.8 * n, 0.1)),
    "lognormal": (
        {"detection": 0.4, "sd": 0.3, "background": 0.1},
        1.25,
        lambda n: stats.lognorm(0.3, scale=0.8 * n + 0.2),
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_scipys_likelihood_and_draws_from_it(family):
    settings, seen, law = FAMILIES[family]
    survey = Observations(Ponds(), [Observation(0, seen, noise=family, effort=2, **settings)])
    noise, n = survey[0].noise, np.arange(6)
    expected = law(n).logpdf(seen) if isinstance(seen, float) else law(n).logpmf(seen)
    assert noise.log_likelihood(n) == pytest.approx(expected)
    draws = noise.draw(np.full(20_000, 3), rng := np.random.default_rng(1))
    for point in law(3).ppf([0.2, 0.5, 0.9]):
        assert abs((draws <= point).mean() - law(3).cdf(point)) < 4 * 0.5 / np.sqrt(len(draws))
    assert type(survey.redrawn(simulate(Ponds(), 1, rng), rng)[0].noise.count) is type(seen)


def test_the_supports_are_where_the_likelihood_is_positive():
    n = np.arange(5)
    for family, more in (("presence", {}), ("normal", {"sd": 1}), ("lognormal", {"sd": 1})):
        for seen in (0, 1)[family == "lognormal" :]:
            noise = Observation(0, seen, noise=family, **more).noise
            for each in (noise, replace(noise, detection=0.5), replace(noise, background=0.5)):
                lower, upper = each.support()
                assert ((each.log_likelihood(n) > -np.inf) == ((lower <= n) & (n <= upper))).all()


@pytest.mark.parametrize(
    ("count", "settings", "message"),
    [
        (2, {"noise": "presence"}, "must be 0 or 1"),
        (0.0, {"noise": "lognormal", "sd": 1}, "above 0"),
        (np.nan, {"noise": "normal", "sd": 1}, "finite"),
        (1.5, {"noise": "normal"}, "go together"),
        (1.5, {"noise": "normal", "sd": 0}, "sd must be a positive number"),
        (1, {"detection": 1.2}, "between 0 and 1"),
        (1, {"noise": "presence", "detection": 1.2}, "between 0 and 1"),
        (1, {"noise": "poisson", "effort": -1}, "effort must be 0 or more"),
        (1, {"noise": "poisson", "effort": 0}, "an effort of 0"),
        (1, {"covariates": {"wind": [1, 2]}}, "covariate 'wind'"),
    ],
)
def test_bad_observations_are_refused(count, settings, message):
    with pytest.raises(InputError, match=message):
        Observations(Ponds(), [Observation(0, count, **settings)])


@pytest.mark.parametrize("name", ["effort", "sd", "covariates", "false_positive"])
@pytest.mark.parametrize("labels", [[0, 1, 2], ["low", "mid", "high"]])
def test_a_keyword_still_selects_a_coordinate_of_its_name(name, labels):
    @dataclass(frozen=True)
    class Older(Ponds):
        def states(self):
            return {name: labels}

    selections = [*labels, labels[:2], iter(labels[1:]), "*"]
    seen = Observations(Older(), [Observation(0, 1, detection=0.5, **{name: each}) for each in selections])
    assert seen.weights.toarray().tolist() == [*np.eye(3).tolist(), [1, 1, 0], [0, 1, 1], [1, 1, 1]]
    assert {item.noise for item in seen[:]} == {Observation(0, 1, detection=0.5).noise}
    assert seen.to_frame()[name][0] == str(labels[0])
