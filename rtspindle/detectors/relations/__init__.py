"""Events in relation to each other. These work on messages, in plain Python."""
