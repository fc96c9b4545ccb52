"""Readers and writers of users' files: networks, case logs, and mappings of other people's
records.
"""
