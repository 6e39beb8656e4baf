"""Fit many responses on one design."""
