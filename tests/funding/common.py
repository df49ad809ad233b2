import numpy as np

SMALL = {"years": 4, "draws": 8, "held_out_draws": 16}
PROTECTED = ("art", "child_art", "pmtct", "clinical_testing", "art_delivery", "fixed_costs")
UNPROTECTED = {name: {"protected": False} for name in PROTECTED}


def money(future):
    return np.array(list(future.spending.values())).T


def all_deaths(outcomes):
    return outcomes["deaths"].sum(axis=1).mean()
