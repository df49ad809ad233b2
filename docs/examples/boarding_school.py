"""Influenza in a boarding school in 1978: a model in a file of its own. Time is in days."""

import numpyro.distributions as dist

from hivjax import Flow, Model, parameter


class BoardingSchool(Model):
    """One case among 763 boys."""

    compartments = ("susceptible", "infected", "recovered")
    infected = ("infected",)

    beta: float = parameter(2.0, "Infections by one case", unit="per day", plausible=(1, 3))
    gamma: float = parameter(0.4, "Recovery", unit="per day", plausible=(0.2, 0.8))

    def initial_state(self) -> dict:
        return {"susceptible": 762, "infected": 1, "recovered": 0}

    def flows(self, t: float, y: dict) -> list[Flow]:
        S, I, R = y.values()
        return [
            Flow("susceptible", "infected", self.beta * S * I / (S + I + R), counts="infections"),
            Flow("infected", "recovered", self.gamma * I),
        ]

    def priors(self) -> dict:
        return {
            "beta": dist.TruncatedNormal(2, 1, low=0),
            "gamma": dist.TruncatedNormal(0.4, 0.5, low=0),
            "overdispersion": dist.Exponential(5),
        }
