"""The distributions of a response, and the search for the mode of a mixed model."""
