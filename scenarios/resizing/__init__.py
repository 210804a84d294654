"""Other numbers and sizes of groups for a pilot study, with its design."""
