"""The parts of a fit that every report shows, under the names that the user knows."""
