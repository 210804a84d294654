"""One file for each method, under its name."""
