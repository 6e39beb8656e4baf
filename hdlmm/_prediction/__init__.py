"""Predictions from the selected model: their rows, their values and their intervals."""
