"""Tells the expert's prior from what the cases added, for trust, edits and pooling."""
