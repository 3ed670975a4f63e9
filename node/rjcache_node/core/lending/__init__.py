"""Spreading the reads of hot keys over other nodes."""
