"""The packages that Slicer installs for the engine alone, in a folder for each kind of Python.

Run as a script, by any Python 3, it describes that Python as JSON.
"""

import json
import os
import platform
import site
import sys

VARIABLE = "INVTAG_PACKAGES"


def folder_name() -> str:
    return f"{sys.implementation.cache_tag}-{platform.machine()}"


def activate() -> None:
    """Put them before all others. PYTHONPATH cannot, because PythonSlicer puts Slicer's packages at its front."""
    folder = os.path.join(os.environ.get(VARIABLE, ""), folder_name())
    if os.environ.get(VARIABLE) and os.path.isdir(folder):
        sys.path.insert(0, folder)
        site.addsitedir(folder)


def description() -> dict:
    system = {
        "os_name": os.name,
        "platform_machine": platform.machine(),
        "platform_system": platform.system(),
        "python_full_version": platform.python_version(),
        "python_version": ".".join(platform.python_version_tuple()[:2]),
        "sys_platform": sys.platform,
    }
    return {"folderName": folder_name(), "system": system, "paths": list(sys.path)}


if __name__ == "__main__":
    print(json.dumps(description()))
