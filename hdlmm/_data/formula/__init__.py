"""Formulas with thousands of terms.

patsy's parser recurses once for each term and has no ``.``, so the formula is split here. Plain
numeric columns come straight from the frame, and patsy chooses the coding of the rest.
"""
