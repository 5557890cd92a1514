"""Blocks in, messages out."""

from rtspindle.engine.engine import Engine, compile_engine

__all__ = ["Engine", "compile_engine"]
