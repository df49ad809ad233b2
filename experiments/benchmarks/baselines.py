"""`two-sex-art` written by hand, as it would be without hivjax: in a SciPy loop, and in Numba.

A scenario is a row of β_MW, β_WM and the four τ. Each solver gives a row of `OUTPUTS` for it.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from scipy.integrate import solve_ivp

OUTPUTS = ("prevalence", "cumulative_infections", "cumulative_hiv_deaths", "art_person_years")


class Constants(NamedTuple):
    """What all scenarios share. `start` is S, I, A and T by group, then the three totals."""

    start: np.ndarray
    contacts: np.ndarray
    progression_rate: np.ndarray
    birth_rate: float
    death_rate: float
    hiv_death_rate: float
    aids_death_rate: float


def constants_of(model: Any) -> Constants:
    start = np.concatenate([*model.first_state().values(), np.zeros(3)])
    return Constants(start, *(getattr(model, name)[()] for name in Constants._fields[1:]))


def by_scipy(rows: np.ndarray, c: Constants, years: float, method: str, rtol: float) -> np.ndarray:
    leaving_infected = c.death_rate + c.hiv_death_rate + c.progression_rate
    mixing = np.zeros((4, 4))
    mixing[0::2, 1::2] = c.contacts[0::2]
    mixing[1::2, 0::2] = c.contacts[1::2]
    other_sex = (mixing > 0).astype(float)

    def slope(_: float, z: np.ndarray, beta_c: np.ndarray, tau: np.ndarray) -> np.ndarray:
        S, I, A, T = z[:16].reshape(4, 4)
        N = S + I + A + T
        infections = beta_c @ I / (other_sex @ N) * S
        deaths = c.hiv_death_rate * I + c.aids_death_rate * A
        return np.concatenate(
            [
                c.birth_rate * N - infections - c.death_rate * S,
                infections - (leaving_infected + tau) * I,
                c.progression_rate * I - (c.death_rate + c.aids_death_rate + tau) * A,
                tau * (I + A) - c.death_rate * T,
                [infections.sum(), deaths.sum(), T.sum()],
            ]
        )

    results = []
    for row in rows:
        inputs = np.tile(row[:2], 2)[:, None] * mixing, row[2:]
        path = solve_ivp(
            slope, (0, years), c.start, method, args=inputs, rtol=rtol, atol=rtol * 1e6
        )
        z = path.y[:, -1]
        results.append([z[4:16].sum() / z[:16].sum(), *z[16:]])
    return np.array(results)


@numba.njit(fastmath=True, inline="always", error_model="numpy")
def _slope(z: np.ndarray, row: np.ndarray, c: Constants, out: np.ndarray) -> None:
    women = men = infected = dead = treated = 0.0
    for i in range(0, 16, 2):
        women += z[i]
        men += z[i + 1]
    for g in range(4):
        S = z[g]
        I = z[4 + g]
        A = z[8 + g]
        T = z[12 + g]
        tau = row[2 + g]
        partner = 1 - g % 2
        exposure = c.contacts[g, 0] * z[4 + partner] + c.contacts[g, 1] * z[6 + partner]
        infections = row[g % 2] * exposure / (men if partner else women) * S
        progressing = c.progression_rate[g] * I
        out[g] = c.birth_rate * (S + I + A + T) - infections - c.death_rate * S
        out[4 + g] = infections - progressing - (c.death_rate + c.hiv_death_rate + tau) * I
        out[8 + g] = progressing - (c.death_rate + c.aids_death_rate + tau) * A
        out[12 + g] = tau * (I + A) - c.death_rate * T
        infected += infections
        dead += c.hiv_death_rate * I + c.aids_death_rate * A
        treated += T
    out[16] = infected
    out[17] = dead
    out[18] = treated


@numba.njit(fastmath=True, parallel=True, error_model="numpy")
def by_numba(rows: np.ndarray, c: Constants, years: float, steps: int) -> np.ndarray:
    """Classical Runge-Kutta, with no check of its error."""
    results = np.empty((len(rows), 4))
    h = years / steps
    for n in numba.prange(len(rows)):
        row = rows[n]
        z = c.start.copy()
        trial = np.empty(19)
        k = np.empty(19)
        total = np.empty(19)
        for _ in range(steps):
            _slope(z, row, c, total)
            for i in range(16):
                trial[i] = z[i] + h / 2 * total[i]
            for along in (0.5, 1.0):
                _slope(trial, row, c, k)
                for i in range(16):
                    trial[i] = z[i] + along * h * k[i]
                for i in range(19):
                    total[i] += 2 * k[i]
            _slope(trial, row, c, k)
            for i in range(19):
                z[i] += h / 6 * (total[i] + k[i])
        results[n, 0] = z[4:16].sum() / z[:16].sum()
        results[n, 1:] = z[16:]
    return results
