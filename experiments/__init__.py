"""One script for each paper. `python -m experiments` runs them all."""
