"""The paper's own algorithm: π and λ messages with local conditioning, sharing no arithmetic with the engine."""

# The table entries that one propagation may need in all: a few seconds and a few hundred MiB.
DEFAULT_MAX_ENTRIES = 10_000_000
