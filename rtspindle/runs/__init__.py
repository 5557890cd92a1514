"""The run folder: write it, and read it back."""
