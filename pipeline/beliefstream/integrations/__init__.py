"""Integrations with other libraries, a module for each. The rest of the package imports none."""
