"""Facility profiles: each level's outcomes, against those that its case mix leads one to expect."""
