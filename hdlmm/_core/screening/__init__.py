"""Choose the columns Ŝ on which the variances and the initial estimate are computed."""
