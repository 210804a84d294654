"""One file for each family that has a name. Each lists its families, one for each link, in `FAMILIES`."""
