"""The dense, sparse and iterative solvers for the columns. `choice` picks one."""
