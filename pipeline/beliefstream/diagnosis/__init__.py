"""Explains one case: its diagnosis, the reasons, the next tests, and its effect on learning.

Nothing here changes the caller's model.
"""
