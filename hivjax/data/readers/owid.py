"""Our World in Data: the CSV file behind a chart."""

import re
from functools import partial

from hivjax.data.readers.estimates import read_labelled_columns
from hivjax.data.reading import Layout

NAME = "Our World in Data"

LAYOUT = Layout(
    NAME,
    is_header=lambda keys: tuple(keys[:3]) == ("entity", "code", "year"),
    place=lambda record: (record.text("entity"), record.text("code")),
    read=partial(
        read_labelled_columns,
        year="year",
        source=NAME,
        # The site's files on other diseases have the same layout.
        is_about_hiv=lambda label: bool(re.search("(?i)hiv|aids|antiretroviral", label)),
    ),
)
