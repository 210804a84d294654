"""What the methods maximize, and the optimizer that does it."""
