"""Models with several predictors, as families that the passes can treat like any other."""
