"""Print the project's requirements, each pinned to the lowest version that it declares."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["sklearn"] + extras["excel"]:
    versions, semicolon, marker = requirement.partition(";")
    print(versions.replace(">=", "==") + semicolon + marker)
