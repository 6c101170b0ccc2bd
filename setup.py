"""Compile each .pyx file under src/cext to a module of pyddbp._kernels.

PYDDBP_CHECKED=1 in the environment turns the bounds checks back on.
"""

import copy
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("src/cext")
COMMON = SOURCES / "common"
# Cython's code for memoryviews is larger than any kernel, so it is compiled once, into this module.
# Cython also enters it in sys.modules by its last name alone, which therefore has to be ours.
SHARED = "pyddbp._kernels._pyddbp_cython"
CHECKED = os.environ.get("PYDDBP_CHECKED") == "1"
DIRECTIVES = f"language_level=3,boundscheck={CHECKED},initializedcheck={CHECKED},wraparound=False,cdivision=True"
# Free-threaded Python has no Limited API.
LIMITED = not sysconfig.get_config_var("Py_GIL_DISABLED")
# Without traps, loops that compare can be vectorised. That changes no result.
FLAGS = ["/O2"] if sys.platform == "win32" else ["-fno-math-errno", "-fno-trapping-math"]
# Without contraction, the vector and the plain version of a kernel round alike. The kernels of these folders are
# mostly polynomials, which fused multiplications make half as long, and nothing rests on their last digit.
FUSED = {"program", "sampling"}
# A sanitizer's build brings its own optimisation level, and needs line numbers for its reports.
if sys.platform != "win32" and "-fsanitize" not in os.environ.get("CFLAGS", ""):
    FLAGS += ["-O3", "-g0"]


class BuildKernels(build_ext):
    """Translate and compile the kernels side by side. The C is always made afresh, in the build folder."""

    def build_extensions(self) -> None:
        # MSVC's wrapper sets itself up on first use, which is not safe from several threads.
        if self.parallel is None and sys.platform != "win32":
            self.parallel = True
        self.force = True
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        generated = Path(self.build_temp, ext.name.rpartition(".")[2] + ".c")
        generated.parent.mkdir(parents=True, exist_ok=True)
        if ext.name == SHARED:
            task = ["--generate-shared", generated]
        else:
            task = ["--shared", SHARED, "--module-name", ext.name, "-I", COMMON, "-o", generated, *ext.sources]
        # A process each, because Cython's compiler holds global state.
        subprocess.run([sys.executable, "-m", "cython", "-X", DIRECTIVES, *task], check=True)
        translated = copy.copy(ext)
        translated.sources = [str(generated)]
        super().build_extension(translated)


def extension(name: str, sources: list[str]) -> Extension:
    contraction = "fast" if any(Path(source).parent.name in FUSED for source in sources) else "off"
    return Extension(
        name,
        sources,
        include_dirs=[COMMON.as_posix(), *(Path(source).parent.as_posix() for source in sources)],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if LIMITED else [],
        libraries=[] if sys.platform == "win32" else ["m"],
        py_limited_api=LIMITED,
        extra_compile_args=FLAGS if sys.platform == "win32" else [*FLAGS, f"-ffp-contract={contraction}"],
    )


kernels = [extension(f"pyddbp._kernels.{path.stem}", [path.as_posix()]) for path in sorted(SOURCES.rglob("*.pyx"))]
setup(
    # Old and new releases of setuptools accept no common spelling of this in pyproject.toml.
    license="BSD-3-Clause",
    ext_modules=[extension(SHARED, []), *kernels],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if LIMITED else {},
)
