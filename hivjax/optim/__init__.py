"""Nonlinear programming on the unit box. Nothing here knows of HIV, models or money."""
