"""Print the project's requirements, pinned to the lowest versions that it declares.

On the oldest Python that the project supports, all are pinned. Releases as old as those have no
wheels for later Pythons, so there only the requirements that depend on the Python are pinned.
"""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
on_oldest_python = project["requires-python"] == ">={}.{}".format(*sys.version_info)
for requirement in project["dependencies"] + extras["sklearn"] + extras["excel"]:
    versions, semicolon, marker = requirement.partition(";")
    if on_oldest_python or marker:
        versions = versions.replace(">=", "==")
    print(versions + semicolon + marker)
