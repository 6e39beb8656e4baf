"""From what users pass to a checked study. ``containers`` reads tables, and ``formula`` terms."""
