"""`send`: delivers a case log to a service, and goes on after a failure without repeating a case."""
