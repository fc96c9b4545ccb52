"""Makes events of other people's records. `mapper.py` has the one call that shells need."""
