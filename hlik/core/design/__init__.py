"""The random effects' design, sorted into groups and cut into blocks."""
