"""Drafts a naive Bayes network from a log, and suggests the arcs that a network lacks."""
