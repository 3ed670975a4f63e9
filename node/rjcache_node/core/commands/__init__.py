"""Redis commands as a key's home carries them out. Nothing here knows of the cluster.

A command is a function from a `KeyState` and the command's words to a reply. `table` lists them
all, and `runs` carries out one key's commands in one step.
"""
