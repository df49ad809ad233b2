"""`two-sex-art` in summer2. It needs an older JAX, so `sweep` runs this file in another Python.

It reads a request as a line of JSON and answers with one: the seconds that it took to solve the
rows, and each one's final prevalence. summer2 is spared the running totals, since it adds them
up from the output times and not to the solver's accuracy.
"""

import functools
import json
import os
import sys
import time
from collections.abc import Callable
from typing import Any

os.environ["JAX_ENABLE_X64"] = "1"
os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={sys.argv[1]}"

import jax
import jax.numpy as jnp
import numpy as np
from summer2 import CompartmentalModel, Stratification
from summer2.parameters import CompartmentValues, Data, Function, Parameter

GROUPS = ["urban_women", "urban_men", "rural_women", "rural_men"]
NAMES = ["beta_mw", "beta_wm", *(f"tau_{group}" for group in GROUPS)]


def build(c: dict[str, Any], years: float) -> CompartmentalModel:
    def births(g: int, z: Any) -> Any:
        return c["birth_rate"] * z[g::4].sum()

    def force(g: int, z: Any, beta: Any) -> Any:
        partners = z.reshape(4, 4)[:, 1 - g % 2 :: 2]
        return beta * (np.array(c["contacts"][g]) * partners[1]).sum() / partners.sum()

    model = CompartmentalModel((0, years), list("SIAT"), ["I"])
    model.stratify_with(Stratification("group", GROUPS, list("SIAT")))
    model.init_population_with_graphobject(Data(jnp.array(c["start"][:16])))
    for g, group in enumerate(GROUPS):
        own = {"group": group}
        beta = Parameter(NAMES[g % 2])
        tau = Parameter(NAMES[2 + g])
        born = Function(functools.partial(births, g), [CompartmentValues])
        infected = Function(functools.partial(force, g), [CompartmentValues, beta])
        model.add_importation_flow("birth", born, "S", False, own)
        model.add_transition_flow("infection", infected, "S", "I", own, own)
        model.add_transition_flow("progression", c["progression_rate"][g], "I", "A", own, own)
        model.add_transition_flow("early_art", tau, "I", "T", own, own)
        model.add_transition_flow("late_art", tau, "A", "T", own, own)
    model.add_universal_death_flows("death", c["death_rate"])
    model.add_death_flow("hiv_death", c["hiv_death_rate"], "I")
    model.add_death_flow("aids_death", c["aids_death_rate"], "A")
    return model


@functools.cache
def solver(setup: str) -> Callable[[np.ndarray], Any]:
    constants, years, method, every_core = json.loads(setup)
    model = build(constants, years)
    run = model.get_runner(dict.fromkeys(NAMES, 0.0), jit=False, solver=method).function

    def prevalence(row: Any) -> Any:
        z = run(dict(zip(NAMES, row, strict=True)))["outputs"][-1]
        return z[4:].sum() / z.sum()

    if not every_core:
        return jax.jit(jax.vmap(prevalence))
    mapped = jax.pmap(jax.vmap(prevalence))
    return lambda rows: mapped(rows.reshape(jax.device_count(), -1, len(NAMES)))


if __name__ == "__main__":
    for line in sys.stdin:
        request = json.loads(line)
        rows = np.array(request["rows"])
        started = time.perf_counter()
        result = np.ravel(solver(json.dumps(request["setup"]))(rows))
        print(json.dumps([time.perf_counter() - started, result.tolist()]), flush=True)
