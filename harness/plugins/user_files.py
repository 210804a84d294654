"""Which files are a user's own code, as against the system's, an installed library's or a cache's."""

import os
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path

PROJECT = ("hlik", "methods", "scenarios", "harness")
SCRIPT_SUFFIXES = (
    *(".py", ".r", ".jl", ".m", ".do", ".ado", ".sas", ".sh", ".pl"),
    *(".stan", ".bug", ".bugs", ".jags", ".c", ".cpp", ".h", ".hpp", ".f", ".f90"),
)
CODE_SUFFIXES = (*SCRIPT_SUFFIXES, ".so", ".dylib", ".jar")
SYSTEM = ("/usr/bin", "/usr/lib", "/usr/lib64", "/usr/share", "/usr/local/bin", "/usr/local/lib", "/bin", "/lib")
LIBRARY_FOLDERS = {"site-packages", "dist-packages", "site-library", "__pycache__"}
QUOTED = re.compile(r"""["']([^"'\n]+)["']""")


def fingerprint(texts: Iterable[bytes]) -> str:
    """A digest of source code, whatever its line endings."""
    return sha256(b"\0".join(text.replace(b"\r\n", b"\n") for text in texts)).hexdigest()[:16]


def is_users(path: Path) -> bool:
    """Whether an absolute path is outside the system, Python, this project and the libraries' caches."""
    return not str(path).startswith(_not_users()) and LIBRARY_FOLDERS.isdisjoint(path.parts)


def scripts_named_in(script: Path) -> list[Path]:
    """The user's scripts whose names are quoted in this one, as in R's source("helper.R")."""
    found = []
    with suppress(OSError):
        for quoted in QUOTED.findall(script.read_text(errors="replace")):
            for word in dict.fromkeys([quoted, *quoted.split()]):
                if word.lower().endswith(SCRIPT_SUFFIXES):
                    found += [
                        (folder / word).resolve() for folder in (script.parent, Path()) if os.path.isfile(folder / word)
                    ]
    return [path for path in dict.fromkeys(found) if is_users(path)]


def with_named_scripts(paths: Iterable[Path]) -> list[Path]:
    """These files, and the scripts that they name. Python needs no such search: its imports can be followed."""
    found = list(dict.fromkeys(paths))
    for path in found:
        if path.suffix.lower() in SCRIPT_SUFFIXES and path.suffix != ".py":
            found += [script for script in scripts_named_in(path) if script not in found]
    return found


@cache
def _not_users() -> tuple[str, ...]:
    root, home = Path(__file__).parents[2], Path(os.path.expanduser("~"))
    pythons = [Path(prefix, part) for prefix in (sys.prefix, sys.base_prefix) for part in ("bin", "lib", "lib64")]
    caches = [home / name for name in (".cache", ".pytensor", ".cmdstan", "Library/Caches")]
    folders = [*map(Path, SYSTEM), *pythons, *caches, *(root / package for package in PROJECT)]
    return tuple({f"{place}{os.sep}" for folder in folders for place in (folder, folder.resolve())})
