"""Cases as a scanner's protocol gives them, with points whose true motion is known.

The rest of the simulator follows the paper's model. This part follows the scanner: relaxation by tissue, flowing
blood, displaced fat, a coil that stays put, few phase encodings, and a breath-hold for each series.
Here points are (3, ...) arrays in LPS mm, arrays are indexed [x, y, z], and times are ms since the tags were printed.
"""
