"""Simulated studies with a known truth, and the paper's real one."""

from ._riboflavin import load_riboflavin
from ._simulate import Simulation, simulate

__all__ = ["Simulation", "load_riboflavin", "simulate"]
