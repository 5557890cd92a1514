"""ZeroMQ: the wire format, the publisher and the client. Nothing here loads NumPy."""

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5790"
