"""Epidemics among agents who differ by their covariates (Ju, Heng and Jacob 2021, sections 2 to 4)."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from abm_models.language.model import Model
from abm_models.language.sensors import Sensor
from abm_models.language.spaces import Network
from abm_models.language.starts import OneOf
from abm_models.language.states import Agents
from abm_models.support.errors import InputError
from abm_models.support.vectors import Labelled, dimension_of, labels_of

_ADJACENCY = "_polyabm_adjacency"  # an attribute, which copies and views of a graph do not inherit


class Rates(NamedTuple):
    """Three probabilities for each agent: α₀, λ and γ in the paper."""

    initial: np.ndarray
    infection: np.ndarray
    recovery: np.ndarray


def _finite(name: str, values: Any) -> np.ndarray:
    try:
        array = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must hold only numbers; code any categories as columns of 0 and 1"
        ) from None
    if not np.isfinite(array).all():
        where = f" in row {np.argwhere(~np.isfinite(array))[0, 0]}" if array.ndim == 2 else ""
        raise InputError(f"{name} has a missing or infinite value{where}; put a number there")
    array.flags.writeable = False
    return array


def _coefficients(name: str, given: Any, columns: tuple[Any, ...]) -> np.ndarray:
    """A vector of coefficients, which keeps any labels. They meet the covariates' columns by position."""
    beta = np.atleast_1d(_finite(name, list(given.values()) if isinstance(given, Mapping) else given))
    if (labels := labels_of(given)) is None or labels == tuple(range(len(labels))):
        return beta
    if labels != columns and set(labels) == set(columns):
        raise InputError(f"{name} has its entries in another order than the covariates' columns; sort either")
    return Labelled(beta, labels, dimension_of(given))


class Epidemic(Model):
    """What the static, SIS and SIR models share. Each agent has one status at a time.

    A subclass may override `rates`, for another link from covariates to probabilities, and keep the fast
    filters. One that overrides any method of `Model` is filtered as any other model is.
    """

    statuses: ClassVar[tuple[str, ...]] = ("susceptible", "infected")
    after_recovery: ClassVar[str] = "susceptible"
    _coefficients: ClassVar[tuple[str, ...]] = ()
    covariates: Any
    network: Any = None
    agents: Any = None

    def __post_init__(self) -> None:
        covariates = _finite("covariates", self.covariates)
        columns = tuple(self.covariates.columns) if isinstance(self.covariates, pd.DataFrame) else ()
        if covariates.ndim not in (1, 2) or covariates.size == 0:
            raise InputError(f"covariates must have one row for each agent, not the shape {covariates.shape}")
        covariates = covariates.reshape(len(covariates), -1)
        names, network = self._names(len(covariates)), self.network
        if network is not None:
            network, nodes = numbered(network, len(covariates), names)
            if names is None and nodes is not None and nodes != list(range(len(nodes))):
                names = tuple(nodes if usable_labels(nodes) else map(str, nodes))
            object.__setattr__(self, "network", network)
        object.__setattr__(self, "covariates", covariates)
        object.__setattr__(self, "agents", names)
        for name in self._coefficients:
            beta = _coefficients(name, getattr(self, name), columns)
            if beta.shape != covariates.shape[1:]:
                raise InputError(
                    f"{name} has the shape {beta.shape}; give one number for each of the "
                    f"{covariates.shape[1]} columns of covariates (an intercept needs a column of ones)"
                )
            object.__setattr__(self, name, beta)

    def _names(self, size: int) -> tuple[Any, ...] | None:
        """The agents' labels, or None if they are their row numbers."""
        names = self.agents
        if names is None and isinstance(self.covariates, pd.DataFrame | pd.Series):
            names = self.covariates.index.tolist()
            return tuple(names) if usable_labels(names) and names != list(range(size)) else None
        if names is None:
            return None
        names = tuple(names) if np.ndim(names) == 1 else ()
        if len(names) != size or not usable_labels(names):
            raise InputError(f"agents must be {size} different names, all text or all whole numbers")
        return None if names == tuple(range(size)) else names

    @property
    def n_agents(self) -> int:
        """The size of the population."""
        return len(self.covariates)

    def rates(self) -> Rates:
        """Each agent's probabilities: the logistic function of its covariates times the coefficients."""
        return Rates(*(expit(self.covariates @ getattr(self, name)) for name in self._coefficients))

    def states(self) -> dict[str, Any]:
        return {"agent": self.agents or self.n_agents, "status": self.statuses}

    def actions(self, agents: Agents) -> dict[str, Any]:
        return {
            "stay": agents,
            "infection": agents.replace(status="infected"),
            "recovery": agents.replace(status=self.after_recovery),
        }

    def sensors(self, agents: Agents) -> dict[str, Sensor]:
        if self.network is None:
            sensor = Sensor.total(agents.status == "infected", cap=self.n_agents)
        else:
            network = Network(self.network, "agent")
            network.labels = agents.space.labels["agent"].tolist()
            infected = agents.replace(status="infected")
            sensor = network.count_neighbours(infected, cap=max(network.max_degree, 1))
        return {"infected": sensor.where(agents.status == "susceptible")}

    def degrees(self) -> np.ndarray:
        """Each agent's number of neighbours. On the complete graph, that includes itself."""
        if self.network is None:
            return np.full(self.n_agents, self.n_agents)
        return np.diff(adjacency(self.network).indptr)

    def rule(self, agents: Agents, sensed: Any) -> dict[str, Any]:
        rates, who = self.rates(), agents.codes["agent"]
        share = np.minimum(sensed.infected / np.maximum(self.degrees()[who], 1), 1)
        infection = (agents.status == "susceptible") * rates.infection[who] * share
        recovery = (agents.status == "infected") * rates.recovery[who]
        return {"stay": 1 - infection - recovery, "infection": infection, "recovery": recovery}

    def start(self, agents: Agents) -> OneOf:
        infected = self.rates().initial[agents.codes["agent"]]
        chosen = [agents.status == "infected", agents.status == "susceptible"]
        return OneOf(np.select(chosen, [infected, 1 - infected]), by="agent")


@dataclass(frozen=True, eq=False)
class _Spreading(Epidemic):
    _coefficients = ("beta_initial", "beta_infection", "beta_recovery")

    covariates: Any = field(repr=False)
    beta_initial: Any
    beta_infection: Any
    beta_recovery: Any
    network: Any = None
    agents: Sequence[Any] | None = field(default=None, repr=False)

    def reproduction_numbers(self) -> np.ndarray:
        """Each agent's λ / γ."""
        rates = self.rates()
        with np.errstate(divide="ignore"):
            return rates.infection / rates.recovery


@dataclass(frozen=True, eq=False)
class SIS(_Spreading):
    """Susceptible, infected, and susceptible again (equations 17 to 19).

    Agent n has the covariates w in row n. It starts infected with probability expit(`beta_initial` · w). In
    each step it recovers with probability γ = expit(`beta_recovery` · w) or, if susceptible, is infected with
    probability λ = expit(`beta_infection` · w) times the share of its neighbours who are infected.

    `network=None` is the complete graph with self-loops, so that the share is I / N. In a networkx graph, an
    agent with no neighbours is never infected after the start, weights and repeated edges are ignored, and a
    directed edge lets its source catch the infection from its target. Nodes 0 to N - 1 are row numbers. Other
    nodes are matched with `agents`, the names of the rows (by default a DataFrame's index), or else are taken
    in the graph's order.
    """


@dataclass(frozen=True, eq=False)
class SIR(_Spreading):
    """As `SIS`, but agents who recover are immune for good (equations 45 and 46)."""

    statuses = ("susceptible", "infected", "recovered")
    after_recovery = "recovered"


@dataclass(frozen=True, eq=False)
class Static(Epidemic):
    """Each agent is infected with probability expit(`beta` · w), and nothing changes after (equation 7)."""

    _coefficients = ("beta",)

    covariates: Any = field(repr=False)
    beta: Any
    agents: Sequence[Any] | None = field(default=None, repr=False)

    def rates(self) -> Rates:
        return Rates(expit(self.covariates @ self.beta), np.zeros(self.n_agents), np.zeros(self.n_agents))


def usable_labels(labels: Sequence[Any]) -> bool:
    """Whether these can label a coordinate: all different, and all text or all whole numbers."""
    alike = all(isinstance(v, str) for v in labels) or all(isinstance(v, Integral) for v in labels)
    return alike and len(set(labels)) == len(labels)


def _nodes_by_row(graph: Any, size: int, names: Sequence[Any] | None) -> list[Any]:
    nodes = list(graph)
    if len(nodes) != size:
        raise InputError(
            f"the network has {len(nodes)} nodes and the covariates have {size} rows; give each agent one of "
            "each (add agents without contacts by graph.add_nodes_from)"
        )
    if set(nodes) == set(range(size)):
        if names is not None and set(names) == set(nodes):
            warnings.warn(
                "the nodes 0 to N - 1 are read as positions of rows, though the agents' names are the same "
                "numbers in another order; sort the covariates by agent to be safe",
                stacklevel=5,
            )
        return list(range(size))
    if names is not None:
        if stray := [name for name in names if name not in graph]:
            raise InputError(
                f"the agent {stray[0]!r} is not a node of the network; name the nodes as the agents are "
                "named, or number them from 0 in the order of the rows"
            )
        return list(names)
    if all(isinstance(node, Integral) for node in nodes) and nodes != sorted(nodes):
        warnings.warn(
            "the rows of the covariates are matched with list(network), which is not in increasing order; "
            "name the node of each row with agents=",
            stacklevel=5,
        )
    return nodes


def numbered(graph: Any, size: int, names: Sequence[Any] | None) -> tuple[Any, list[Any] | None]:
    """A frozen copy of a graph whose nodes are row numbers, and the node that each row had.

    A graph that this function made comes back as it is, so that changing a model's parameters costs nothing.
    """
    if hasattr(graph, _ADJACENCY) and len(graph) == size:
        return graph, None
    import networkx

    if not isinstance(graph, networkx.Graph):
        raise InputError(
            f"network must be a networkx graph, or None for the complete graph, not {graph!r:.60}; "
            "read a table of edges with read_edges"
        )
    nodes = _nodes_by_row(graph, size, names)
    row = {node: index for index, node in enumerate(nodes)}
    copy = networkx.DiGraph() if graph.is_directed() else networkx.Graph()
    copy.add_nodes_from(range(size))
    copy.add_edges_from((row[one], row[other]) for one, other in graph.edges())
    setattr(copy, _ADJACENCY, networkx.to_scipy_sparse_array(copy, dtype=np.int64, format="csr"))
    return networkx.freeze(copy), nodes


def adjacency(graph: Any) -> sparse.csr_array:
    """Row n marks the neighbours of agent n, in a graph from `numbered`."""
    return getattr(graph, _ADJACENCY)
