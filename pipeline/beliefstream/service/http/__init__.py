"""The HTTP routes, which are the same with and without Kafka.

`api.py` builds the application, and `server.py` puts it on a port. The modules named `*_routes` add
groups of routes, with the helpers of `replies.py`. `openapi.py` describes them all.
"""
