"""Build what spark-submit ships: bcc_spark.zip and environment.tar.gz.

Run it where bcc-spark is installed, on the executors' operating system and Python version.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from importlib.metadata import PackageNotFoundError, requires, version
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
#: Stands in for an interpreter, so that the archive works wherever it is unpacked.
LAUNCHER = """#!/bin/sh
lib=$(cd "$(dirname "$0")/../lib" && pwd)
export PYTHONPATH="$lib${{PYTHONPATH:+:$PYTHONPATH}}"
export BCC_SPARK_KERNELS="$lib/bcc_spark_kernels" NUMBA_CPU_NAME=generic
for python in '{path}' {name}; do
    command -v "$python" >/dev/null && exec "$python" "$@"
done
echo "bcc-spark: this environment needs {name} on PATH" >&2
exit 127
"""
#: What no run imports: tests, headers, sources of extensions, and Arrow's RPC library.
UNUSED = (
    *("**/tests", "*/include", "*/_core/include", "pyarrow/src", "pyarrow/*flight*", "bin"),
    *("**/*.pyi", "**/*.pyx", "**/*.pxi", "**/*.pxd", "**/*.a", "**/__pycache__"),
)


def dependencies() -> list[str]:
    """The installed versions, so that driver and executors compute alike. Spark brings PySpark."""
    pinned = []
    for requirement in requires("bcc-spark") or []:
        name = re.split(r"[^\w.-]", requirement)[0]
        marker = requirement.partition(";")[2]
        if name != "pyspark" and "extra" not in marker:
            pinned.append(requirement if marker else f"{name}=={version(name)}")
    return pinned


def build_zip(target: Path) -> None:
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted((ROOT / "bcc_spark").rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                archive.write(path, path.relative_to(ROOT))


def _install(lib: Path) -> None:
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-warn-conflicts"]
    subprocess.run([*install, "--no-compile", "--target", lib, *dependencies()], check=True)
    for pattern in UNUSED:
        for path in sorted(lib.glob(pattern), reverse=True):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def _compile(folder: Path) -> None:
    """Unpacking changes the files' times, so the bytecode must not depend on them."""
    python, lib = folder / "bin" / "python", folder / "lib"
    (lib / "bcc_spark_kernels").mkdir()
    flags = ["-q", "-j0", "--invalidation-mode", "unchecked-hash"]
    subprocess.run([python, "-m", "compileall", *flags, lib], check=True)
    subprocess.run([python, "-m", "scripts.warm_up"], check=True, cwd=ROOT)


def build_environment(target: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        _install(Path(folder, "lib"))
        launcher = Path(folder, "bin", "python")
        launcher.parent.mkdir()
        name = f"python{sys.version_info.major}.{sys.version_info.minor}"
        launcher.write_text(LAUNCHER.format(path=os.path.realpath(sys.executable), name=name))
        launcher.chmod(0o755)
        _compile(Path(folder))
        with tarfile.open(target, "w:gz", compresslevel=4) as archive:
            for part in ("bin", "lib"):
                archive.add(Path(folder, part), part)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=ROOT / "dist")
    out = parser.parse_args().folder
    out.mkdir(parents=True, exist_ok=True)
    try:
        build_environment(out / "environment.tar.gz")
    except PackageNotFoundError as error:
        sys.exit(f"{error}; run scripts/setup, then this script with .venv/bin/python")
    build_zip(out / "bcc_spark.zip")
    print(f"--py-files {out}/bcc_spark.zip --archives {out}/environment.tar.gz#environment")
