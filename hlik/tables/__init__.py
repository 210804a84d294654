"""Read a table from a file as people really save one."""

from hlik.tables.read import read_table

__all__ = ["read_table"]
