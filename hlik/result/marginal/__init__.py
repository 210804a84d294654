"""Marginal means, trends and population averages, and their contrasts."""
