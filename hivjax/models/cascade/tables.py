"""The fixed numbers of `cascade`, by five-year age. docs/models/cascade.md gives each one's source.

Rates are per year, women come before men, and the CD4 stages run from the highest count down.
"""

from typing import Any, NamedTuple

import numpy as np

CD4 = ("350+", "200-349", "100-199", "<100")


def by_age(rows: dict[int, object]) -> np.ndarray:
    """An array whose last axis is the five-year ages, from the row that holds from each age on."""
    held = [rows[max(first for first in rows if first <= age)] for age in range(0, 70, 5)]
    return np.moveaxis(np.array(held, dtype=float), 0, -1)


# Adults without ART: Spectrum's seven stages (Glaubius et al. 2021), merged by person-time.
# Children's death rates span Spectrum's; their progression is assumed to be that of young adults.
CD4_AT_INFECTION = by_age(
    {
        0: (0.813, 0.144, 0.0371, 0.0059),
        25: (0.7921, 0.1592, 0.042, 0.0067),
        35: (0.7685, 0.176, 0.0478, 0.0077),
        45: (0.7418, 0.1946, 0.0547, 0.0089),
    }
)
PROGRESSION = by_age(
    {
        0: (0.1131, 0.2307, 0.2943, 0),
        25: (0.1343, 0.2629, 0.3348, 0),
        35: (0.1635, 0.3074, 0.3902, 0),
        45: (0.2058, 0.3725, 0.4707, 0),
    }
)
UNTREATED_MORTALITY = by_age(
    {
        0: (0.0245, 0.087, 0.258, 0.857),
        5: (0.026, 0.041, 0.056, 0.071),
        15: (0.00005, 0.0036, 0.0479, 0.4275),
        25: (0.00007, 0.0049, 0.0642, 0.5476),
        35: (0.0001, 0.0061, 0.0805, 0.673),
        45: (0.00012, 0.0074, 0.0967, 0.8101),
    }
)

# Patients who are suppressed and have recovered, by sex: Spectrum's rate in eastern Africa, after a
# year on ART, for those over 45 who began at 350 or more. Its higher rates for younger adults are
# taken to come of their lapses, which are modelled apart. Children's is assumed to be half of that
# of all children on ART.
RECOVERED_MORTALITY = by_age({0: (0.0125, 0.0125), 5: (0.003, 0.003), 15: (0.00159, 0.00264)})
# The share of untreated mortality that is left on ART (Optima).
MORTALITY_ON_ART = {"suppressed": 0.23, "unsuppressed": 0.49}
# Treatment was worse in its first years (Spectrum).
ART_MORTALITY_TREND = {2001: 2.715, 2004: 2.033, 2007: 1.521, 2010: 1.181, 2013: 1.037, 2022: 0.9}
# Further deaths of those who have stopped ART. Tuned to Jewell et al. (2020), and to nothing else.
INTERRUPTION_MORTALITY = 0.012
# The rate of rising one stage while suppressed, after Optima's times of recovery.
RECOVERY = np.array([0, 1 / 1.42, 1 / 1.4, 1 / 1.1])
# The fall in CD4 count relative to `PROGRESSION`. For the never treated it makes up for the floor
# of deaths, so that they survive as in Spectrum. The others are assumed. It is fast once ART stops,
# as in assumption D of Sucharitakul et al. (2018).
CD4_FALL = {"undiagnosed": 0.95, "diagnosed": 0.95, "unsuppressed": 0.4, "interrupted": 2.0}

# Relative to early chronic infection (Optima). Below 100 it is the mean of Optima's two stages.
INFECTIOUSNESS = np.array([1, 1, 3.49, 5.33])
# Optima's acute stage lasts 0.24 years. Its excess infectiousness is spread over half a year, which
# leaves the infections that it causes as they are, and lets a solver take steps of a year.
ACUTE_YEARS = 0.24
MODELLED_ACUTE_YEARS = 0.5
# Assumed: partners repeat, so that nobody's yearly force of infection exceeds this.
MAX_FORCE = 1.0
# Assumed: risk in paid sex was at most this many times its later value, as with no condoms and more
# other infections. Beyond that, most sex workers would have been infected within a year.
MAX_PAID_RISK = 3.0
CONDOM_EFFICACY = 0.8
CONDOM_USE_IN_PAID_SEX = 0.68

# Incidence relative to 25-29, as the mean and SD of its logarithm. These are EPP-ASM's priors at
# 15-49, with means moved to where the fits of 13 countries agreed, since here key
# populations add their own infections. The older ages, and the SD at 25-29, are assumed.
LOG_AGE_RISK = np.array(
    [
        (-0.8, -0.1, 0.1, -0.1, -0.35, -0.75, -0.85, -1.0, -1.4, -1.9, -3.0),
        (-1.75, -0.65, 0, 0.45, 0.3, -0.3, -0.6, -0.8, -1.1, -1.6, -2.7),
    ]
)
LOG_AGE_RISK_SD = np.array(
    [
        (0.3, 0.3, 0.1, 0.2, 0.2, 0.2, 0.2, 0.4, 0.4, 0.4, 0.4),
        (0.5, 0.4, 0.1, 0.23, 0.3, 0.3, 0.3, 0.4, 0.4, 0.4, 0.4),
    ]
)
# Assumed: the years over which risk may move between ages, and the ages between which it does.
AGE_SHIFT_YEARS = (1990, 2025)
# It moves about the age of 30 in women and of 38 in men, whose partners are younger than they.
DECADES_OVER_PIVOT = (np.arange(2.5, 70, 5).clip(15, 45) - np.array([[30], [38]])) / 10

# Assumed: the years over which risk among peers may part from that between women and men.
PEER_TREND_YEARS = (2015, 2025)

# Illness that prompts a test where services are complete (Maheu-Giroux et al. 2019).
TESTS_FOR_ILLNESS = np.array([0, 0.27, 0.9, 0.9])
# Assumed: the share of returns to care, other than through illness, that begin with a routine test.
RETURNS_BY_RETESTING = 0.3
# The years over which each stage became eligible for ART, after WHO's guidelines of 2010 and 2015,
# and the share of it that is assumed to have been eligible before, through pregnancy or illness.
ELIGIBLE_FROM = np.array([2012, 2008, 1998, 1998])
ELIGIBLE_BY = np.array([2017, 2012, 1999, 1999])
ELIGIBLE_BEFORE = np.array([0.03, 0.1, 1, 1])
# Pregnant women became eligible at any stage, as countries took up WHO's Option B+.
PREGNANT_ELIGIBLE = (2011, 2014)
# Interruption relative to women over 25 (Thembisa). Failure is assumed to follow age alike.
INTERRUPTION_BY_SEX = np.array([1, 1.2])
LAPSES_BY_AGE = by_age({0: 2, 25: 1})
DOLUTEGRAVIR_FROM = 2018
DOLUTEGRAVIR_BY = 2021
# Assumed: whom medical circumcision reaches, and the year in which it reached half of its pace.
CIRCUMCISION_BY_AGE = by_age({0: 0, 10: 1, 30: 0.3, 50: 0})
CIRCUMCISION_MIDPOINT = 2012

# Disability weights (Global Burden of Disease 2021), and the age to which a death's years count.
DISABILITY_UNTREATED = np.array([0.012, 0.274, 0.582, 0.582])
DISABILITY_ON_ART = 0.078
LIFESPAN = 80

# Fertility relative to women without HIV (Goals ARM and Spectrum).
FERTILITY_UNTREATED = np.array([[0.98], [0.85], [0.61], [0.35]]) * by_age(
    {0: 1.24, 20: 0.86, 25: 0.83, 30: 0.82, 35: 0.6}
)
FERTILITY_ON_ART = by_age({0: 1.09, 20: 1.01, 25: 0.92, 30: 0.81, 35: 0.64})


class VerticalRisk(NamedTuple):
    """The chance that a mother infects her child (Walters et al. 2025)."""

    by_birth: np.ndarray | float
    a_month_breastfed: np.ndarray | float

    def over(self, months: Any) -> Any:
        """In all, with so many months of breastfeeding."""
        return self.by_birth + months * self.a_month_breastfed


UNTREATED_MOTHER = VerticalRisk(
    np.array([0.166, 0.251, 0.334, 0.334]), np.array([0.0079, 0.009, 0.0102, 0.0102])
)
ART_BEFORE_PREGNANCY = VerticalRisk(0.0033, 0.0002)
ART_IN_PREGNANCY = VerticalRisk(0.01, 0.0013)
IF_INFECTED_IN_PREGNANCY = 0.181
IF_INFECTED_WHILE_BREASTFEEDING = 0.283
PREGNANCY_YEARS = 0.75
NEVIRAPINE_BY_BIRTH = 0.083
MOTHERS_LEAVING_ART_A_MONTH = 0.009
# Assumed: the years in which ART replaced a single dose of nevirapine, and retention to delivery.
NEVIRAPINE_REPLACED = (2008, 2014)
MOTHERS_ON_ART_AT_DELIVERY = 0.9
# Assumed: how fast children start ART and return to it, relative to adults.
CHILD_LINKAGE = 0.7


class KeyPopulation(NamedTuple):
    """People of one sex who are at higher risk for some years.

    Attributes:
        birthdays: Those at which they join, pass into each further age band, and leave.
        share: Of their sex at those ages.
        contacts: A year, beyond ordinary partnerships: paid acts, acts between men, or shared
            injections. Clients have none of their own, since theirs are the sex workers'.
        beta: The risk of one of those, where it is not the risk between women and men.
    """

    sex: str
    birthdays: tuple[int, ...]
    share: float
    contacts: float
    beta: float = 0.0


# The shares give Stevens et al.'s (2024) sizes, and Goals ARM's for clients, in a young population.
# Risks are Optima's. Assumed: the ages, and the contacts of the last two.
KEY_POPULATIONS = {
    "sex_workers": KeyPopulation("women", (20, 40), 0.02, 750),
    "clients": KeyPopulation("men", (15, 25, 30, 40, 65), 0.08, 0),
    "msm": KeyPopulation("men", (20, 30, 50), 0.01, 8, 0.00745),
    "pwid": KeyPopulation("men", (25, 50), 0.009, 10, 0.008),
}
