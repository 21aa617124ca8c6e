"""Runs one notebook through papermill, on this interpreter, in a process of its own.

The notebook client takes over SIGINT, so in the caller's process Ctrl-C would pass for a failed
notebook.
"""

import json
import logging
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from speso.io.writing import write_files
from speso.parallel import ONE_THREAD

_KERNEL = "speso"


def execute(
    notebook: Path, output: Path, parameters: dict[str, Any], label: str, scratch: Path
) -> str:
    """Run `notebook` with a progress bar. Return why it failed, or "" if it did not."""
    kernel = {
        "argv": [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"],
        "display_name": "Python 3",
        "language": "python",
    }
    job = {
        "notebook": str(notebook),
        "output": str(output),
        "parameters": parameters,
        "label": label,
    }
    write_files(
        {
            scratch / "kernels" / _KERNEL / "kernel.json": json.dumps(kernel).encode(),
            scratch / "job.json": json.dumps(job).encode(),
        }
    )
    environment = ONE_THREAD | os.environ | {"JUPYTER_PATH": str(scratch), "PYTHONUTF8": "1"}
    command = [sys.executable, "-m", __name__, str(scratch / "job.json")]
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
        try:
            status = process.wait()
        except KeyboardInterrupt:
            process.terminate()
            process.wait()
            raise
    failure = scratch / "failure.txt"
    if failure.exists():
        return failure.read_text(encoding="utf-8")
    return f"papermill ended with status {status}." if status else ""


def _main(job_file: Path) -> None:
    import papermill

    job = json.loads(job_file.read_bytes())
    logging.disable(logging.CRITICAL)
    try:
        papermill.execute_notebook(
            job["notebook"],
            job["output"],
            parameters=job["parameters"],
            kernel_name=_KERNEL,
            progress_bar={"desc": job["label"], "mininterval": 1},
            request_save_on_cell_execute=False,
            extra_arguments=["--log-level=ERROR"],
        )
    except papermill.PapermillExecutionError as error:
        failure = f"Cell {error.exec_count}: {error.ename}: {error.evalue}"
    except (Exception, KeyboardInterrupt) as error:
        failure = f"The kernel stopped: {error!r}"
    else:
        return
    job_file.with_name("failure.txt").write_text(failure)


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
