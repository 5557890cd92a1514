"""Spindles and theta bursts, and the rules that can veto one."""
