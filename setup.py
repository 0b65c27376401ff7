"""Compiles the inner loops with mypyc, and stops a build from a checkout without its symbolic links.

All settings are in pyproject.toml.
"""

import os
import re
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError, PlatformError

LINKED = ("bmv2_testbed", "compiler", "p4src", "planner", "templates")
BUILDING = {"bdist_wheel", "build", "build_ext", "editable_wheel"}


class BuildWherePossible(build_ext):
    """Compiles on all cores. With no C compiler or no Python.h, the same modules are left to the interpreter."""

    def build_extensions(self):
        compile_in_turn = self.compiler.compile

        def compile_at_once(sources, **options):
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                by_source = pool.map(lambda source: compile_in_turn([source], **options), sources)
                return [each for objects in by_source for each in objects]

        self.compiler.compile = compile_at_once
        try:
            super().build_extensions()
        except (CCompilerError, ExecError, PlatformError) as error:
            self.warn(f"nothing is compiled, so planning will be slow: {error}")
            self.extensions.clear()


def stop_leaking_arguments(source):
    """Mend the C of mypyc 2.5.0, which takes a reference to each `vec` from interpreted code and never drops it."""
    unboxing = re.compile(r"(arg_\w+|tmp) = Vec(\w+)Api\.unbox\(.*\);$", re.MULTILINE)
    mended = unboxing.sub(
        lambda found: f"{found[0]} VEC_{found[2].upper()}_DECREF({found[1]});", source.read_text("utf-8")
    )
    source.write_text(mended, "utf-8")


def compiled_modules():
    from mypyc.build import mypycify

    names = tomllib.loads(Path("pyproject.toml").read_text())["tool"]["wanloom"]["compiled"]
    os.environ["MYPYPATH"] = "src"
    flags = ["--config-file=", "--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"]
    paths = [f"src/wanloom/{name}" for name in names]
    extensions = mypycify([*flags, *paths], opt_level="2", debug_level="0", multi_file=True, group_name="wanloom")
    for extension in extensions:
        for source in extension.sources:
            stop_leaking_arguments(Path(source))
        if "-Werror" in extension.extra_compile_args:  # A newer compiler's warnings are no reason to go without.
            # Fused multiplications would round otherwise than the interpreter, and so give other plans.
            extension.extra_compile_args = [*extension.extra_compile_args, "-Wno-error", "-ffp-contract=off"]
    return extensions


package = Path(__file__).parent / "src" / "wanloom"
if broken := [name for name in LINKED if not (package / name / "__init__.py").is_file()]:
    raise SystemExit(
        f"error: src/wanloom/{broken[0]} must be a symbolic link to the folder {broken[0]}, and is not, so the wheel "
        "would lack that package. Clone again with `git clone -c core.symlinks=true`; on Windows that needs "
        "Developer Mode. Or install from the sdist, which has no links."
    )
setup(ext_modules=compiled_modules() if BUILDING & set(sys.argv) else [], cmdclass={"build_ext": BuildWherePossible})
