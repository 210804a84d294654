"""What a formula says, before there is a table."""
