"""Turns an unbalanced feeder as the user wrote it into each bus's `Wiring`."""
