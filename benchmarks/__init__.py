"""hlik against other fitters, on the same data in the same run. See `python -m benchmarks --help`."""
