"""Exact inference: a network is compiled once, and each case runs forward and backward."""
