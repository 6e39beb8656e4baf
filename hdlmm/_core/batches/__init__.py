"""A Gaussian model that screens nothing, fitted to many responses at once.

All that depends on a response is the weighted products of Z, X and y. These are stacked, so that
each step is one array operation on a *batch* of B responses. A gap is a row of weight zero.

``products.py`` evaluates the likelihood, ``variances.py`` estimates the variances, ``tests.py``
turns them into tests, and ``moderation.py`` shares information between the responses.
"""
