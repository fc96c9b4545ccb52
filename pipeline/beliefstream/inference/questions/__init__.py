"""Exact answers beyond one node's posterior, computed in NumPy.

answers.py        joint posteriors and most probable explanations; start here
search.py         the beam search behind both
planning.py       the elimination order and the walk for that search
tensors.py        the network as tables of logarithms, and variable elimination on them
interventions.py  the network in which some nodes are set from outside
"""
