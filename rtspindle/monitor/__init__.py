"""A web page that shows a live run. It is a client: it knows the bus, and never the engine."""
