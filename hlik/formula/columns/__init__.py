"""A table's columns as numbers and factors, and the matrices that they make."""
