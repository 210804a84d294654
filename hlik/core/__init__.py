"""The numerical core: the only layer that holds compiled loops over rows."""
