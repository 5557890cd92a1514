"""LSL streams: finding them, following them, timing them and offering them."""
