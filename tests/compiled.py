"""The modules that an install compiles."""

import tomllib

from tests.support import ROOT

SOURCES = [
    ROOT / "src/wanloom" / name
    for name in tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["wanloom"]["compiled"]
]


def stale_modules():
    """The sources that are newer than the code that Python would run in their place."""
    built = [path.stat().st_mtime for path in (ROOT / "src").glob("wanloom__mypyc.*")]
    return [source for source in SOURCES if built and source.stat().st_mtime > max(built)]
