"""The tables of a paper: Type III tests, marginal means, shares of variance and the like."""
