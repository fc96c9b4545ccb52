"""`CaseBatch`, the one form in which cases travel, with its decoder and its encoder."""
