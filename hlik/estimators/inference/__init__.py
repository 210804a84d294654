"""What follows from an estimate: random effects, standard errors, the status and profiles."""
