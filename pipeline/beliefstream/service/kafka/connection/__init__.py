"""How to reach a cluster: client files, security, timeouts and retries."""
