"""The table of Slicer's API, and the rule that a stand-in offers nothing beyond it."""

import tomllib
from pathlib import Path

TABLE = tomllib.loads(Path(__file__).with_name("slicer_api.toml").read_text(encoding="utf-8"))


def members(*classes):
    return {member for name in classes for member in TABLE[name]["members"]}


def stand_in(*bases, plain=()):
    """For the class of the same name. `bases` are its bases in Slicer, and `plain` its members from Qt or VTK."""

    def checked(kind):
        public = {name for name in vars(kind) if not name.startswith("_")} - {"staticMetaObject", *plain}
        if unlisted := public - members(kind.__name__, *bases):
            raise TypeError(f"{kind.__name__} offers {sorted(unlisted)}. Find each in Slicer's source, and list it.")
        return kind

    return checked
