"""A model for each member of a fleet, all run by one engine.

members.py      the members' names, slots and standings
member_rows.py  the kernels that load a member's parameters and store what it learned
"""
