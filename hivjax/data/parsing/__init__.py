"""From the text of a cell to a number, a date, a unit, a country or a label."""
