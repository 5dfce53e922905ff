"""Small epidemics that use time, real weights and a start with a quota."""

from dataclasses import dataclass

import numpy as np

from abm_models import Exactly, Model, Sensor, competing

PLACES = np.array([0.0, 1.0, 2.0, 3.5])
DISTANCE = np.abs(PLACES[:, None] - PLACES) + np.diag(np.full(4, np.inf))


@dataclass(frozen=True)
class Row(Model):
    """Four plants, of which one starts ill. The disease spreads by distance, and less with each step."""

    alpha: float = 0.9
    power: float = 1.5
    recovery: float = 0.2

    def states(self):
        return {"plant": 4, "status": ["S", "I"]}

    def actions(self, agents):
        return {"stay": agents, "infection": agents.replace(status="I"), "cure": agents.replace(status="S")}

    def sensors(self, agents):
        return {"near": Sensor.weighted(agents.status == "I", DISTANCE**-self.power, over="plant")}

    def rule(self, agents, sensed, time):
        hazard = self.alpha * 0.6**time * sensed.near
        return competing(
            infection=np.where(agents.status == "S", hazard, 0), cure=(agents.status == "I") * self.recovery
        )

    def start(self, agents):
        return Exactly(1, agents.status == "I", rest=agents.status == "S", among="plant")


@dataclass(frozen=True)
class Rota(Row):
    """In each step, each plant meets another one."""

    def sensors(self, agents, time):
        contacts = np.roll(np.eye(4, dtype=int), 1 + time % 3, axis=1)
        return {"near": Sensor.weighted(agents.status == "I", contacts, over="plant")}

    def rule(self, agents, sensed):
        return super().rule(agents, sensed, 0)


@dataclass(frozen=True)
class Pairs(Row):
    """Tables describe this one: two of the plants start ill, and all mix."""

    def sensors(self, agents):
        return {"near": Sensor.total(agents.status == "I")}

    def rule(self, agents, sensed):
        return super().rule(agents, sensed, 2)

    def start(self, agents):
        return Exactly(2, agents.status == "I", rest=agents.status == "S", among="plant")


def with_rule(rule):
    """`Row`, with the chance of infection given by `rule(model, agents, reading, time)`."""

    @dataclass(frozen=True)
    class Custom(Row):
        slopes: tuple = (0.1, 0.2, 0.3, 0.4)

        def rule(self, agents, sensed, time):
            chance = np.where(agents.status == "S", rule(self, agents, sensed.near, time), 0)
            return {"infection": chance, "stay": 1 - chance}

    return Custom()


def with_sensor(sensor):
    """`Row`, with the sensor given by `sensor(model, ill)`."""

    @dataclass(frozen=True)
    class Custom(Row):
        def sensors(self, agents):
            return {"near": sensor(self, agents.status == "I")}

    return Custom()
