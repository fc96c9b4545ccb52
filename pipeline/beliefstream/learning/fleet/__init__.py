"""A model for each member of a fleet, all run by one engine."""
