"""From estimates, a factor F with Cov = FᵀF and allowances to p-values and intervals."""
