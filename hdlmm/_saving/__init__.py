"""Models and results as versioned plain data, and the files that hold it."""
