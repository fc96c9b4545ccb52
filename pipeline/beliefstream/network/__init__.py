"""Variables, tables, gates and priors, as plain data."""
