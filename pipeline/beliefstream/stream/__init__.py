"""Events in, results out, and snapshots of everything between. No I/O and no clock."""
