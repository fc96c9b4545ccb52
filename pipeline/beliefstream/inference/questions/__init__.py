"""Exact questions beyond one node's posterior: joints, the most probable explanations, and interventions."""
