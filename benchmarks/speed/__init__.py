"""The timings behind docs/speed.rst. Peak memory is read from /proc, so they need Linux."""
