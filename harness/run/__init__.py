"""Plans a study, and fits what is missing in worker processes, here or on a cluster."""
