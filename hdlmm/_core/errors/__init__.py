"""Small-sample and robust errors. Each has one file, and is an ``Errors`` of ``estimates``."""
