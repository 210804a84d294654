"""What compiled code stands on: the compiler, its cache, threads and small linear algebra. It knows no statistics."""
