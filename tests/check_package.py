"""Install the project as a user would, and run the demo outside the checkout.

With no argument a wheel is built and installed. Otherwise the argument is handed to pip.
"""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    venv.create(folder / "env", with_pip=True)
    programs = folder / "env" / ("Scripts" if sys.platform == "win32" else "bin")

    def run(program, *arguments):
        subprocess.run([programs / program, *arguments], cwd=folder, check=True)

    if not sys.argv[1:]:
        run("pip", "wheel", "--quiet", "--no-deps", ROOT)
    run("pip", "install", "--quiet", "--no-compile", *(sys.argv[1:] or folder.glob("*.whl")))
    run("osu", "--version")
    run("osu-sim", "demo", "--headless", "--count", "900")
