"""Faults on a real local cluster, and the checker that judges what clients saw meanwhile."""
