"""Bayesian averaging over the sets of columns that may matter.

The screened columns X are standardised, and the kept ones have flat priors. Every column has a
small effect, which together form the *background*. A few *signals* S have a larger one as well, and
a few rows O are outliers. With V₀ the covariance of the random effects and the errors,

    V/σ² = V₀/σ² + h·XXᵀ/p + s·(1 + h)·X_S·X_Sᵀ + 25·E_O·E_Oᵀ,

where E_O holds the indicators of those rows. Each of N/3 *slots* is empty or holds one signal, and
each of N/20 further slots is empty or holds one outlier. A Gibbs sampler draws each slot's content
in turn, with all the effects and σ² integrated out. One such pass is a *sweep*.

Read ``prior.py`` first, and then ``chain.py``. ``sampling.py`` runs chains until they agree.
"""
