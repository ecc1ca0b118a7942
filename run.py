"""Run petrecon from a clone, setting up a private environment in .venv the first time.

python run.py demo    (or any other petrecon command)
python run.py test    (further arguments go to pytest)
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str) -> None:
    """Install the project, unless this version of its requirements is there already."""
    stamp = ENVIRONMENT / f"installed{extras}-{hashlib.sha256((ROOT / 'pyproject.toml').read_bytes()).hexdigest()[:12]}"
    if stamp.exists():
        return
    print(f"Installing into {ENVIRONMENT} ...", flush=True)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    if subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", "--no-compile", "--editable", f"{ROOT}{extras}"]):
        sys.exit("error: pip could not install petrecon; see its message above")
    stamp.touch()


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("error: petrecon needs Python 3.11 or later")
    if arguments[:1] == ["test"]:
        install("[test]")
        return subprocess.call(
            [PYTHON, "-m", "pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal", *arguments[1:]],
            cwd=ROOT,
        )
    install("")
    process = subprocess.Popen([PYTHON, "-m", "petrecon", *arguments])
    while True:
        try:
            return process.wait()
        except KeyboardInterrupt:  # petrecon has it too, and may still be writing its checkpoint
            continue


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
