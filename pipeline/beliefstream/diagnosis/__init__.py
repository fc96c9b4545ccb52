"""Answers about one case: what it is, why, what to test next, and what it would teach. Nothing here learns."""
