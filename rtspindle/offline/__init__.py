"""Drive the engine from files."""
