"""Learning from a whole log at once, by EM, and the audit that is centred on its result."""
