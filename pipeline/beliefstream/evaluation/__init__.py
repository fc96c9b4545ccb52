"""Judges the diagnoses against their labels, and the cases against the method's assumptions."""
