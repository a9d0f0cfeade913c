"""Imports that keep each phase: from another tool's circuit to an unbalanced feeder."""
