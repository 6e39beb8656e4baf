"""Simulated studies with a known truth, and real ones."""

from ._published import load_mice, load_riboflavin71
from ._riboflavin import load_riboflavin
from ._simulate import Simulation, simulate

__all__ = ["Simulation", "load_mice", "load_riboflavin", "load_riboflavin71", "simulate"]
