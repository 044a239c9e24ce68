"""The anatomy a, with tags, blur and motion fixed."""

from ...moved import released_names

__getattr__ = released_names(__name__)
