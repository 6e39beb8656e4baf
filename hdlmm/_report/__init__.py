"""Words, tables and plots about a fit."""
