"""Simulation from a fit, and what refits the simulated data."""
