"""Signal processing: compiled building blocks, their filter designs, and the ring buffer."""
