"""Examine the findings before anyone reports them."""
