"""What a user asks for: the fit, the scan, signal sets, group tests and the hierarchy."""
