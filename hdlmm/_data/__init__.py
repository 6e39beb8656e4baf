"""From what users pass to a checked study: ``tables`` reads containers, and ``formula`` terms."""
