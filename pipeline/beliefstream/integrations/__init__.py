"""Bridges to other libraries, a module for each. Nothing else in the package imports them."""
