"""The likelihood of a model with two random intercepts, by quadrature over both."""
