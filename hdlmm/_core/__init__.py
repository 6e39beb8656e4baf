"""The numerical method: functions on arrays, with no labels and no pandas.

Notation: N rows, p columns, M groups, q random effects a group. Cov(y) = V is block
diagonal, with blocks σ²I + Z_m Ψ Z_mᵀ. Ŝ is the set of columns that screening selects.
"""
