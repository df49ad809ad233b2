"""How far other priors move Uganda's fit, and the advice that follows from it."""

import numpyro.distributions as dist
import pandas as pd

from calibration.headlines import headlines
from experiments.output import Output
from hivjax import Study, calibrate
from hivjax.core.simulation import restart
from hivjax.models.priors import between

VARIANTS = {
    "As bundled": {},
    "Drift in risk halved": {"behaviour_drift": dist.Normal(0, 0.1)},
    "Drift in risk doubled": {"behaviour_drift": dist.Normal(0, 0.4)},
    "Twice the acts": {"contacts": between(72, 240)},
    "ART cuts infectiousness by 50-80%": {"art_infectiousness": between(0.2, 0.5)},
}


def main() -> None:
    out = Output("calibration")
    uganda = Study.read("uganda")
    fits = []
    plans = []
    plan = uganda.settings.plan
    for name, priors in VARIANTS.items():
        posterior = calibrate(uganda.model, uganda.rows, priors=priors)
        beta = posterior.to_pandas()["median"]["beta_mw"].round(4)
        loo = round(posterior.loo["elpd"], 1)
        fits.append({"priors": name, **headlines(posterior), "beta_mw": beta, "elpd_loo": loo})
        best = plan.problem(restart(posterior.ensemble(plan.members), plan.start)).solve()
        share = best.averted["infections"].median / best.status_quo.held_out["infections"].median
        uptake = best.to_pandas().eval("rate / status_quo_rate").round(2)
        plans.append({"priors": name, "averted": round(share, 3), "uptake_times": uptake.tolist()})
    out.table("priors", pd.DataFrame(fits))
    out.table("priors-plans", pd.DataFrame(plans))


if __name__ == "__main__":
    main()
