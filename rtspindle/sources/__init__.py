"""What any source of samples says of itself, be it a file or a stream."""
