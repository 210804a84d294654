"""The figures of the simulation study."""
