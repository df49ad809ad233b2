"""Evidence on how far a calibration can be trusted. docs/evidence.md has the results."""
