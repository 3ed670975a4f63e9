"""Runs the Lua scripts of EVAL, within limits on time and memory. Start at `sandbox.py`."""
