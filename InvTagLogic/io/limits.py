"""The most that a study, a label map or a markups file may hold. A header's claim to more is refused at once."""

MAX_AXIS_VOXELS = 2048
MAX_FRAME_VOXELS = 512**3
MAX_EXTENT_MM = 1000
MAX_FRAMES = 1000
MAX_SERIES = 64
MAX_LABEL_VOXELS = 2 * MAX_FRAME_VOXELS
"""In all the layers of a segmentation."""
MAX_MARKUP_BYTES = 64 * 2**20
MAX_POINTS = 100_000
