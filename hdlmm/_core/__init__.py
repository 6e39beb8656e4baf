"""The numerical method: functions on arrays, with no labels and no pandas.

Start at ``analyses/method.py``.

Notation: N rows, p columns, M groups, q random effects a group, and Cov(y) = V. Ŝ is the set of
columns that screening selects, and a tilde marks whitened data.
"""
