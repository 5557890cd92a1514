"""Whether a channel's signal can be used."""
