"""What a model and an observation are; forward simulation; the ready-made models."""

from abm_models.catalogue.epidemics import SIR, SIS, Static
from abm_models.catalogue.measles import Measles
from abm_models.catalogue.predation import CatMouse, PredatorPrey
from abm_models.catalogue.series import Autoregression, GammaPoisson, NormalMean, StochasticVolatility
from abm_models.external import from_command, from_mesa, from_runs
from abm_models.language.hazards import competing
from abm_models.language.landscape import Landscape
from abm_models.language.model import Model
from abm_models.language.removals import Removals
from abm_models.language.sensors import Sensor
from abm_models.language.simulation import Trajectory, log_probability, simulate
from abm_models.language.simulator import Simulator
from abm_models.language.spaces import Grid, Network
from abm_models.language.starts import (
    Bernoulli,
    Exactly,
    Fixed,
    NegativeBinomial,
    OneOf,
    Poisson,
    ZeroInflated,
)
from abm_models.language.states import Agents
from abm_models.observations.observations import Observation, Observations, observe
from abm_models.reading import (
    Captures,
    read_captures,
    read_covariates,
    read_edges,
    read_observations,
    write_observations,
)
from abm_models.reading.camtrap import read_camtrap_dp
from abm_models.reading.landscapes import read_landscape
from abm_models.reading.removals import read_removals
from abm_models.runtime.priors import Varying
from abm_models.support.errors import InputError, LimitError, ModelError
from abm_models.support.limits import set_limits
from abm_models.support.vectors import Labelled

__all__ = [
    "SIR",
    "SIS",
    "Agents",
    "Autoregression",
    "Bernoulli",
    "Captures",
    "CatMouse",
    "Exactly",
    "Fixed",
    "GammaPoisson",
    "Grid",
    "InputError",
    "Labelled",
    "Landscape",
    "LimitError",
    "Measles",
    "Model",
    "ModelError",
    "NegativeBinomial",
    "Network",
    "NormalMean",
    "Observation",
    "Observations",
    "OneOf",
    "Poisson",
    "PredatorPrey",
    "Removals",
    "Sensor",
    "Simulator",
    "Static",
    "StochasticVolatility",
    "Trajectory",
    "Varying",
    "ZeroInflated",
    "competing",
    "from_command",
    "from_mesa",
    "from_runs",
    "log_probability",
    "observe",
    "read_camtrap_dp",
    "read_captures",
    "read_covariates",
    "read_edges",
    "read_landscape",
    "read_observations",
    "read_removals",
    "set_limits",
    "simulate",
    "write_observations",
]
