"""Other numbers of groups for a pilot study, with its design."""
