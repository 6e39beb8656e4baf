"""Simulated studies with a known truth."""

from ._simulate import Simulation, simulate

__all__ = ["Simulation", "simulate"]
