"""The peptides that could have produced each spectrum."""
