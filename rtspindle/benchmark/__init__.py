"""Time a file's way from a source, through the service, to a subscriber, beside a bare relay."""
