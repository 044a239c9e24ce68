"""Motion from the tags alone, for tissue that is not all carried along: blood flows, and tissue leaves a slice.

The unknown is the displacement u of nodes in the reference frame, (axes, *nodes) in steps of their lattice.
`sequential` follows it from frame to frame, `joint` fits all frames at once, and `mechanics` is their prior.
"""
