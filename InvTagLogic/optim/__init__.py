"""Numerical methods. Nothing here knows of MRI."""
