"""The dense, sparse and iterative solvers for the levels. `choice` picks one."""
