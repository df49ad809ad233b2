"""Running a model for many scenarios, on every core, device and host."""

from hivjax.scenarios.designs import Grid, LatinHypercube
from hivjax.scenarios.hosts import join_hosts
from hivjax.scenarios.result import Sweep
from hivjax.scenarios.run import sweep

__all__ = ["Grid", "LatinHypercube", "Sweep", "join_hosts", "sweep"]
