"""What the national model takes for granted before it sees a country's data."""

import numpy as np
import numpyro.distributions as dist

from hivjax.models.priors import between

ASSUMPTIONS = (
    "Surveys see only the product of risk per act and the number of acts. How that product splits "
    "into the two comes from the priors, which follow Table 2.4 of Abuelezam (2009).",
    "Everyone aged 15-49 of one sex and residence is alike: there are no ages, risk groups or key "
    "populations, and all transmission is between women and men.",
    "Each group's size is held to the UN's figures, so it matches them by construction, and lives "
    "that a plan saves do not enlarge it. Towns are taken to hold the same share of each sex.",
    "People with AIDS do not transmit, and start treatment at the same rate as others, as in "
    "Abuelezam (2009). People who stop treatment return to the stage before AIDS.",
    "Assumed without a source: the priors for mixing, dropout, infectiousness on treatment, the "
    "ageing of people with HIV, the drift in risk and the differences in uptake between groups; "
    "and the extra death rate on treatment.",
    "Treatment coverage by group is informed only where the data give it by group. Otherwise it "
    "rests on the prior and on what prevalence implies.",
    "The status quo keeps each group's rate of starting treatment at its 2022 level. Risk goes on "
    "drifting at random, which widens projections.",
)


def uptake_by_group() -> dist.Distribution:
    """A shared level of τ, times an effect of sex, of residence and of the group itself."""
    same_sex = np.tile(np.eye(2), (2, 2))
    same_residence = np.kron(np.eye(2), np.ones((2, 2)))
    covariance = 0.7**2 + 0.25**2 * same_sex + 0.15**2 * same_residence + 0.1**2 * np.eye(4)
    logs = dist.MultivariateNormal(
        np.log(np.full(4, 0.4)), scale_tril=np.linalg.cholesky(covariance)
    )
    return dist.TransformedDistribution(logs, dist.transforms.ExpTransform())


def priors() -> dict[str, dist.Distribution]:
    return {
        # Abuelezam (2009), Table 2.4.
        "beta_mw": between(0.0001, 0.01),
        "beta_wm": between(0.0004, 0.008),
        "contacts": between(36, 120),
        # Around Baryarama et al. (2005): from 1987 to 1990, risk falls to a quarter in ten years,
        # and AIDS follows infection by eight years; Table 2.4 has it slower.
        "behaviour_onset": dist.Normal(1988.5, 3.0),
        "behaviour_speed": between(0.1, 0.6),
        "behaviour_floor": dist.Beta(4.0, 10.0),
        "progression_rate": between(0.08, 0.15),
        # Assumed.
        "assortativity": dist.Beta(7.0, 3.0),
        "seed_prevalence": between(0.0005, 0.03),
        "behaviour_drift": dist.Normal(0.0, 0.2),
        "tau": uptake_by_group(),
        "scale_up": dist.Normal(0.4, 0.7),
        "dropout_rate": between(0.02, 0.12),
        "art_infectiousness": between(0.03, 0.25),
        "hiv_ageing_ratio": between(1.2, 3.3),
    }
