"""Reads and writes network files, with one module for each format.

Start at `formats`, which chooses among them. `native` is beliefstream's own format. The readers of
other tools' formats share `importing`, and the writers `exporting`. Every reader makes drafts of
the nodes, which `network/assembly.py` checks.
"""
