"""The built wheel, installed into a new environment outside the checkout."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pandas as pd
import pytest

from speso.reproduce.papers import PAPERS


def new_environment(folder, *, with_pip):
    venv.create(folder / "env", with_pip=with_pip, symlinks=True)
    # A registered kernel that cannot start shows that speso brings its own.
    kernel = folder / "jupyter/kernels/python3/kernel.json"
    kernel.parent.mkdir(parents=True)
    kernel.write_text(json.dumps({"argv": ["false"], "display_name": "x", "language": "python"}))
    variables = os.environ | {"JUPYTER_PATH": str(folder / "jupyter")}

    def run(program, *words):
        command = [folder / "env/bin" / program, *map(str, words)]
        done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def assert_it_works(run, folder):
    code = "from speso.resources import resource; print(resource('julia_src', 'src', 'Speso.jl'))"
    julia = Path(run("python", "-c", code).strip())
    assert julia.is_file() and julia.resolve().is_relative_to(folder.resolve())
    run("speso", "cases", "--notebooks", "mine")
    assert {path.stem for path in (folder / "mine").iterdir()} == {
        p.notebook for p in PAPERS.values()
    }
    run("speso", "reproduce", "equilibrium")
    assert set(pd.read_csv(folder / "out/comparison.csv").status) == {
        "match",
        "differs",
        "stand-in",
    }


def test_the_wheel(root, tmp_path, no_authors_data):
    """Built from the source archive. The dependencies are borrowed, to keep this quick."""
    subprocess.run([sys.executable, "-m", "build", "-n", "-o", tmp_path / "dist", root], check=True)
    run = new_environment(tmp_path, with_pip=False)
    python, wheel = tmp_path / "env/bin/python", next((tmp_path / "dist").glob("*.whl"))
    install = ["--python", python, "install", "--no-deps", "--no-index", wheel]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    packages = next((tmp_path / "env/lib").glob("*/site-packages"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert_it_works(run, tmp_path)


@pytest.mark.long
def test_a_git_url_with_the_latest_dependencies(root, tmp_path, no_authors_data):
    run = new_environment(tmp_path, with_pip=True)
    run("pip", "install", f"git+{root.as_uri()}")
    assert_it_works(run, tmp_path)
    run("speso", "reproduce")
