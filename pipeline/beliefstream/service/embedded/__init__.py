"""The service with no broker: SQLite holds the log and the snapshots."""
