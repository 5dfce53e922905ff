"""Posteriors made without a sampler, from independent simulations, and small models unlike a grid."""

from dataclasses import dataclass

import networkx
import numpy as np

from abm_models import Fixed, Model, Network, OneOf, Poisson, Sensor
from abm_models.language.simulation import advance
from abm_models.language.structure import source_of, structure_of
from polyabm.results import AgentDraws, Posterior, Record, SparseTrajectories
from polyabm.results.record import model_attributes, movement_graph


@dataclass(frozen=True)
class Ward(Model):
    """Each agent dies with probability `death`, and a Poisson number arrive: `rate` × the time."""

    death: float = 0.3
    rate: float = 0.0
    first: int = 6

    def states(self):
        return {"bed": 1}

    def actions(self, agents):
        return {"die": [], "stay": agents}

    def rule(self, agents, sensed):
        return {"die": self.death, "stay": 1 - self.death}

    def start(self, agents):
        return Fixed(self.first)

    def arrivals(self, agents, time):
        return Poisson(self.rate * time)


@dataclass(frozen=True)
class Flu(Model):
    people: int = 30
    statuses: tuple = ("susceptible", "infected")

    def states(self):
        return {"agent": self.people, "status": self.statuses}

    def actions(self, agents):
        other = np.where(agents.status == self.statuses[0], *self.statuses[::-1])
        return {"change": agents.replace(status=other), "stay": agents}

    def sensors(self, agents):
        return {"ill": Sensor.total(agents.status == self.statuses[1])}

    def rule(self, agents, sensed):
        caught = sensed.ill / self.people * (agents.agent + 1) / self.people
        change = np.where(agents.status == self.statuses[0], caught, 0.2)
        return {"change": change, "stay": 1 - change}

    def start(self, agents):
        return OneOf(np.where(agents.status == self.statuses[0], 0.8, 0.2), by="agent")


@dataclass(frozen=True)
class Walkers(Model):
    stops: tuple = ("Zürich", "Genève", "Bern", "Basel", "Luzern", "Chur")

    @property
    def network(self):
        return Network(networkx.relabel_nodes(networkx.wheel_graph(len(self.stops)), self.stops.__getitem__))

    def states(self):
        return self.network.coordinates

    def actions(self, agents):
        return {f"edge {edge}": self.network.move(agents, edge) for edge in range(3)}

    def rule(self, agents, sensed):
        return {f"edge {edge}": 1 / 3 for edge in range(3)}

    def start(self, agents):
        return Poisson(0.7)


def simulated_agents(model, steps, chains=4, draws=250, seed=0, keep=False):
    """Independent draws from the model, which are its posterior given no observations."""
    structure, rng = structure_of(model), np.random.default_rng(seed)
    space = structure.space
    history, entries = [source_of(model, space, 0).draw(chains * draws, rng)], []
    for time in range(steps):
        after, (rows, states, counts) = advance(
            model, structure, history[-1], source_of(model, space, time + 1), rng
        )
        history.append(after)
        event, action = np.nonzero(counts)
        entries.append(
            [*divmod(rows[event], draws), 0 * event + time, states[event], action, counts[event, action]]
        )
    rows, states = np.nonzero(history[-1])
    entries.append([*divmod(rows, draws), 0 * rows + steps, states, 0 * rows - 1, history[-1][rows, states]])
    occupancy = np.stack(history, axis=1).reshape(chains, draws, steps + 1, space.size)
    others = tuple(3 + axis for axis, name in enumerate(space.names) if name != space.kind)
    return AgentDraws(
        space.labels,
        space.kind,
        occupancy[:, :, -1].astype(np.int16),
        occupancy.reshape(chains, draws, steps + 1, *space.shape).sum(axis=others),
        occupancy.mean(axis=(0, 1)),
        occupancy.std(axis=(0, 1)),
        trajectories=SparseTrajectories(structure.actions, *np.hstack(entries)) if keep else None,
        graph=movement_graph(model),
    )


def prior_posterior(model, steps, chains=4, draws=250, seed=0, keep=False, **record):
    agents = simulated_agents(model, steps, chains, draws, seed, keep)
    record.setdefault("attributes", model_attributes(model))
    return Posterior.from_record(Record("forward simulation", agents=agents, **record))


def plain_posterior(**record):
    return Posterior.from_record(Record("test", **record))


def autoregression(rng, correlation, shape):
    """Stationary, of unit variance, along the second axis."""
    series = rng.normal(size=shape)
    for draw in range(1, shape[1]):
        series[:, draw] = correlation * series[:, draw - 1] + np.sqrt(1 - correlation**2) * series[:, draw]
    return series
