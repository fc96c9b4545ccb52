"""The client's side of a service: the HTTP client, and the resumable delivery behind `send`."""
