"""From the cells of a table to observations, whatever its layout."""
