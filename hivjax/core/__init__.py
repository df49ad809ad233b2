"""What a model is, its time-varying inputs, and the solve."""

from hivjax.core.curves import Curve, Linear, Steps
from hivjax.core.delay import DelayModel
from hivjax.core.ensemble import Ensemble
from hivjax.core.flows import Flow, State
from hivjax.core.model import Model, Programme
from hivjax.core.parameters import Parameter, parameter
from hivjax.core.progress import Progress, no_progress
from hivjax.core.simulation import Simulation, simulate

__all__ = [
    "Curve",
    "DelayModel",
    "Ensemble",
    "Flow",
    "Linear",
    "Model",
    "Parameter",
    "Programme",
    "Progress",
    "Simulation",
    "State",
    "Steps",
    "no_progress",
    "parameter",
    "simulate",
]
