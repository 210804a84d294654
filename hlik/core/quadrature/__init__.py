"""The likelihood by quadrature, with its exact gradient."""
