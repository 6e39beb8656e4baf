"""Hypotheses about named columns, and their answers."""
