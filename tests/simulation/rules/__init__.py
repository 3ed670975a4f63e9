"""One scripted scenario for each rule of docs/internals/consistency.md.

Each runs with its rule, and must be clean. It then runs with the rule taken out, and the checker
must object to a read of the value "old", or for a rule that keeps entries, to a miss. `stage.py`
has the words that scenarios are written in, and `internals.py` the ways of taking a rule out.
"""
