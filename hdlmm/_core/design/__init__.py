"""Prepare the columns: which are estimable, which are kept, and their units and coding."""
