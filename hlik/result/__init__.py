"""A fitted model in the user's own terms: labelled estimates, tests, predictions, curves, files and reports."""
