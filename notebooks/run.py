"""Execute the notebooks, each in an empty folder, and fail on any error.

python notebooks/run.py           check them all, and write nothing
python notebooks/run.py --save    also store their outputs
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

HERE = Path(__file__).resolve().parent


def execute(notebook: nbformat.NotebookNode) -> list[str]:
    """Fill in a notebook's outputs, and return what is wrong with it."""
    # A backend chosen for scripts, such as Agg, would leave the plots out.
    env = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook,
            timeout=600,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        )
        try:
            client.execute(env=env)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            return [str(error)]
        faults = [f"It left {path.name} behind." for path in Path(folder).iterdir()]
    # A raw warning shows the path of the kernel's temporary file.
    return faults + [
        f"Cell {cell.execution_count} wrote to standard error: {output.text}"
        for cell in notebook.cells
        for output in cell.get("outputs", [])
        if output.get("name") == "stderr" and "Warning" in output.text
    ]


def drop_progress(notebook: nbformat.NotebookNode) -> None:
    """Remove the progress bars that a slow machine leaves on standard error."""
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]


def main() -> int:
    parser = argparse.ArgumentParser(description="Execute the notebooks, and fail on any error.")
    parser.add_argument("paths", nargs="*", type=Path, help="notebooks to run (default: all)")
    parser.add_argument("--save", action="store_true", help="store the outputs of those that pass")
    options = parser.parse_args()
    failed = False
    for path in options.paths or sorted(HERE.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        faults = execute(notebook)
        print(f"{path.name}: {'FAILED' if faults else 'ok'}", *faults, sep="\n", flush=True)
        if faults:
            failed = True
        elif options.save:
            drop_progress(notebook)
            nbformat.write(notebook, path)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
