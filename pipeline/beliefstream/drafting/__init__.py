"""Drafts a network from a log."""
