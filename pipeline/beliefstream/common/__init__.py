"""What every other package may use: errors, options, files, logging and TLS."""
