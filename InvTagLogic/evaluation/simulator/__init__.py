"""Tagged scans with known truth.

Shares no code with the solver's forward model, so that a mistake in either cannot cancel out.
Arrays are indexed [z, y, x], and points and displacements are (3, ...) arrays in that order, in mm from voxel 0.
"""
