"""requirements.txt: what a reader installs in order to run a folder's study again."""

from pathlib import Path
from typing import Any

from dynopt_jax.core.cells.options import own_code
from dynopt_jax.core.disk import replacing

_HEADING = "# The versions that began this study. To repeat it: dynopt run THIS_FOLDER --out NEW_FOLDER"


def code_named(manifest: dict[str, Any]) -> list[str]:
    """The import paths of the classes and functions that are not built in."""
    configs = (
        record[name] for record in manifest["cells"] for name in ("algorithm_config", "problem_config")
    )
    return list(dict.fromkeys(path for config in configs for path in own_code(config)))


def write_requirements(folder: Path, manifest: dict[str, Any]) -> None:
    """A file of that name that is the user's own is left as it is."""
    path, versions = folder / "requirements.txt", dict(manifest["versions"])
    if path.exists() and not path.read_bytes().startswith(_HEADING.encode()):
        return
    lines = [_HEADING, f"# Python {versions.pop('python', 'unknown')}, on {manifest['device']}"]
    lines += [f"# Code that is not in this folder: {name}" for name in code_named(manifest)]
    lines += [f"{name}=={version}" for name, version in versions.items() if version != "unknown"]
    with replacing(path) as file:
        file.write("".join(f"{' '.join(line.split())}\n" for line in lines).encode())
