"""The seeded validation study behind docs/validation.rst."""
