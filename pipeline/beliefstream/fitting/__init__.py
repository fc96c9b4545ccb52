"""Fits a network to a whole log by EM, and audits the σs of one pass against that fit."""
