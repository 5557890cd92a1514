"""Settings: frozen models, and the TOML files that fill them."""

from rtspindle.config.load import load_config
from rtspindle.config.model import Config

__all__ = ["Config", "load_config"]
