"""A results folder: its manifest, and its fits in Parquet. docs/storage.md describes the format."""

from harness.store.files import locked, write_atomically
from harness.store.results import RandomEffects, Results

__all__ = ["RandomEffects", "Results", "locked", "write_atomically"]
