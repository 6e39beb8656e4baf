"""Long simulations and timings. Run each from the repository root with ``python -m``."""
