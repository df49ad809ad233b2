"""Spectrum's .PJNZ files."""
