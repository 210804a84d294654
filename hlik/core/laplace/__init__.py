"""The mode of h, and Laplace's approximation there with its derivatives."""
