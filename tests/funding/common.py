import numpy as np

SMALL = {"years": 4, "draws": 8, "held_out_draws": 16}
UNPROTECTED = {name: {"protected": False} for name in ("art", "child_art", "pmtct")}


def money(future):
    return np.array(list(future.spending.values())).T


def all_deaths(outcomes):
    return outcomes["deaths"].sum(axis=1).mean()
