"""Strain of the left ventricle's wall in short-axis slices."""
