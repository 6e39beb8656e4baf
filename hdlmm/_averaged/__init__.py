"""The results of ``fit_averaged``: probabilities, sets, groups, predictions and their summary."""
