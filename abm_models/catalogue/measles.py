"""Measles in a large city: the SEIR model of He, Ionides and King (2010), J. R. Soc. Interface 7:271-283.

Rates are per year. One step of the simulator is a week, made of seven daily steps with binomial departures
from each class and gamma noise on the force of infection.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from abm_models.language.simulator import Simulator
from abm_models.support.errors import InputError
from abm_models.support.jit import kernel

_DAY = 1 / 365.25
_TERMS = np.array([[7, 100], [115, 199], [252, 300], [308, 356]])  # days of the year
_TERM_SHARE = 0.7589
_ENTRY = 251 / 365  # when the new cohort starts school
_TINY = 1e-18
_SHARES = ("amplitude", "cohort", "rho", "S_0", "E_0", "I_0", "R_0")
_RATES = ("R0", "alpha", "iota", "sigma", "gamma", "mu", "psi", "sigmaSE", "births")


@dataclass(frozen=True, eq=False)
class Measles(Simulator):
    """Weekly case reports. Names follow the paper, and the defaults are its estimates for London.

    `R0` is the reproduction number, `amplitude` the effect of school terms, `alpha` the mixing exponent and
    `iota` the visiting infectives. `sigma`, `gamma` and `mu` are the rates of becoming infectious, recovering
    and dying. A share `cohort` of recruits arrives on the first day of school. `sigmaSE` is the noise in
    transmission, `rho` the share of cases reported and `psi` the reports' overdispersion. `S_0` to `R_0` are
    the shares in each class a week before time 0, which is the year `first_report`.

    `covariates` is a table of `time` in years, `population` (or `pop`) and yearly `births` (or
    `births_lagged`) four years earlier. Without it, the fields `population` and `births` hold throughout.

    A particle's state is (susceptible, exposed, infectious, recoveries in the last week).
    """

    R0: float = 56.8
    amplitude: float = 0.554
    alpha: float = 0.976
    iota: float = 2.9
    sigma: float = 28.9
    gamma: float = 30.4
    mu: float = 0.02
    cohort: float = 0.557
    sigmaSE: float = 0.0878
    rho: float = 0.488
    psi: float = 0.116
    S_0: float = 0.0297
    E_0: float = 5.17e-5
    I_0: float = 5.14e-5
    R_0: float = 0.97
    first_report: float = 1950 + 5 * _DAY
    population: float = 3.3e6
    births: float = 5.2e4
    covariates: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name in _SHARES:
            if not 0 <= getattr(self, name) <= 1:
                hint = "; the reproduction number is R0" if name == "R_0" else ""
                raise InputError(f"{name} must lie from 0 to 1, not {getattr(self, name)}{hint}")
        for name in _RATES:
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} must be 0 or more, not {getattr(self, name)}")
        if not (0 < self.population < math.inf and self.S_0 + self.E_0 + self.I_0 + self.R_0 > 0):
            raise InputError("the population, and at least one of S_0, E_0, I_0 and R_0, must be positive")
        self._demography  # noqa: B018 (a bad table fails now)

    @cached_property
    def _demography(self) -> np.ndarray | None:
        """Rows of times, populations and births."""
        if self.covariates is None:
            return None
        wanted = "covariates must be a table with the columns time, population and births"
        try:
            table = pd.DataFrame(self.covariates).rename(columns=lambda name: str(name).strip().lower())
            table = table.rename(columns={"pop": "population", "births_lagged": "births"})
            rows = table[["time", "population", "births"]].sort_values("time").to_numpy(dtype=float).T
        except (KeyError, TypeError, ValueError):
            raise InputError(wanted) from None
        if len(rows) != 3 or not rows.size or not np.isfinite(rows).all():
            raise InputError(f"{wanted}, each once and without gaps")
        if rows[1].min() <= 0 or rows[2].min() < 0:
            raise InputError("in the covariates, population must be positive and births 0 or more")
        return np.ascontiguousarray(rows)

    def _population_and_births(self, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._demography is None:
            return np.full(len(years), float(self.population)), np.full(len(years), float(self.births))
        times, population, births = self._demography
        if years[0] < times[0] or years[-1] > times[-1]:
            raise InputError(
                f"the covariates cover {times[0]:.2f} to {times[-1]:.2f} but the model needs the week of "
                f"{years[0]:.2f}; extend the table or mend first_report"
            )
        return np.interp(years, times, population), np.interp(years, times, births)

    def start(self, n_particles: int, rng: np.random.Generator) -> np.ndarray:
        population, _ = self._population_and_births(np.array([self.first_report - 7 * _DAY]))
        shares = np.array([self.S_0, self.E_0, self.I_0, 0]) / (self.S_0 + self.E_0 + self.I_0 + self.R_0)
        return self.step(np.tile(np.rint(population * shares).astype(np.int64), (n_particles, 1)), -1, rng)

    def step(self, states: Any, time: int, rng: np.random.Generator) -> np.ndarray:
        years = self.first_report + (7 * time + np.arange(7)) * _DAY
        population, births = self._population_and_births(years)
        fraction = years % 1
        days = (fraction / _DAY)[:, None]
        in_term = ((days >= _TERMS[:, 0]) & (days <= _TERMS[:, 1])).any(axis=1)
        season = np.where(in_term, 1 + self.amplitude * (1 / _TERM_SHARE - 1), 1 - self.amplitude)
        transmission = self.R0 * season * -math.expm1(-(self.gamma + self.mu) * _DAY) / _DAY
        recruits = births * ((1 - self.cohort) * _DAY + self.cohort * (np.abs(fraction - _ENTRY) < _DAY / 2))
        rates = (self.alpha, self.iota, self.sigma, self.gamma, self.mu, self.sigmaSE**2)
        _advance_week(states, transmission / population, recruits, *map(float, rates), rng)
        return states

    def _report_moments(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.rho * states[:, 3]
        return mean, np.sqrt(mean * (1 - self.rho + self.psi**2 * mean)) + _TINY

    def log_density(self, states: Any, observation: Any, time: int) -> np.ndarray:
        if np.size(observation) != 1 or np.min(observation) < 0:
            raise InputError(f"week {time}: a report must be one count, 0 or more, not {observation!r}")
        report = np.asarray(observation, dtype=float).item()
        mean, sd = self._report_moments(states)
        if report == 0:
            return np.log(ndtr((0.5 - mean) / sd) + _TINY)
        distance = np.abs(report - mean)  # by symmetry, work in the lower tail, which keeps its digits
        return np.log(ndtr((0.5 - distance) / sd) - ndtr((-0.5 - distance) / sd) + _TINY)

    def observe(self, states: Any, time: int, rng: np.random.Generator) -> np.ndarray:
        return np.maximum(np.rint(rng.normal(*self._report_moments(states))), 0).astype(np.int64)


@kernel
def _depart(size: int, leaving: float, dying: float, rng: np.random.Generator) -> tuple[int, int]:
    """How many leave a class, and how many of those move on rather than die."""
    if size == 0 or leaving <= 0:
        return 0, 0
    left = rng.binomial(size, leaving)
    return left, left - rng.binomial(left, dying) if left and dying > 0 else left


@kernel
def _advance_week(
    states: np.ndarray,
    contacts: np.ndarray,
    recruits: np.ndarray,
    alpha: float,
    iota: float,
    sigma: float,
    gamma: float,
    mu: float,
    noise: float,
    rng: np.random.Generator,
) -> None:
    """Seven days, in place. `contacts` (transmission per head) and mean `recruits` have one entry a day."""
    leave_exposed, leave_infectious = -math.expm1(-(sigma + mu) * _DAY), -math.expm1(-(gamma + mu) * _DAY)
    for state in states:
        susceptible, exposed, infectious, cases = state[0], state[1], state[2], 0
        for day in range(7):
            jolt = rng.gamma(_DAY / noise, noise) / _DAY if noise > 0 else 1.0
            force = contacts[day] * (infectious + iota) ** alpha * jolt
            left_s, infected = _depart(susceptible, -math.expm1(-(force + mu) * _DAY), mu / (force + mu), rng)
            left_e, onsets = _depart(exposed, leave_exposed, mu / (sigma + mu), rng)
            left_i, recovered = _depart(infectious, leave_infectious, mu / (gamma + mu), rng)
            susceptible += rng.poisson(recruits[day]) - left_s
            exposed += infected - left_e
            infectious += onsets - left_i
            cases += recovered
        state[0], state[1], state[2], state[3] = susceptible, exposed, infectious, cases
