"""Spreading stations over threads, devices, worker processes and machines."""
