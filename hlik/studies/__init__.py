"""What `methods` and `scenarios` share, as neither may import the other. The engine never uses it."""
