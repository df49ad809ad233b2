"""What to fund: programmes, budgets and cuts, in money and people."""

from hivjax.core.services import Service, ServiceModel
from hivjax.funding.planner import Planner
from hivjax.funding.results import Future, Plan

__all__ = ["Future", "Plan", "Planner", "Service", "ServiceModel"]
