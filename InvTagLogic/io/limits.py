"""The most that a study may hold. A header that claims more is refused before any voxel is read."""

MAX_AXIS_VOXELS = 2048
MAX_FRAME_VOXELS = 512**3
MAX_EXTENT_MM = 1000
MAX_FRAMES = 1000
MAX_SERIES = 64
