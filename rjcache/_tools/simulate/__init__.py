"""The paper's experiments, on the live router's placement code."""
