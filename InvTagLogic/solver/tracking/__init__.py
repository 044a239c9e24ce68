"""The fading f(β) and the motion φ(θ) of each frame, with the anatomy fixed."""

from ...moved import released_names

__getattr__ = released_names(__name__)
