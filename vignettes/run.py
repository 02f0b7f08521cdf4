"""Run the notebooks, each in a fresh kernel and a temporary directory.

    python vignettes/run.py                  # check them all
    python vignettes/run.py --write          # and store the new output
    python vignettes/run.py vignettes/03*    # only some

A notebook fails if a cell raises or writes to stderr. A cell tagged ``warns`` must give one of
dfsurvey's warnings, and write nothing else there. This needs nbclient and ipykernel.
"""

import argparse
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from traitlets.config import Config

import dfsurvey

VIGNETTE_DIRECTORY = Path(__file__).resolve().parent
CELL_TIMEOUT_SECONDS = 600

_WARNING_CLASSES = "|".join(name for name in dfsurvey.__all__ if name.endswith("Warning"))
# Python prints "file:line: Class: message", and then the line of source.
_WARNING_PATTERN = re.compile(rf"^.+?:\d+: ((?:{_WARNING_CLASSES}): .*\n)(?:  .*\n)?", re.MULTILINE)


def execute_notebook(path: Path) -> nbformat.NotebookNode:
    """Execute the notebook at `path`, and return it without machine-specific metadata."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as working_directory:
        shutil.copytree(VIGNETTE_DIRECTORY / "r", Path(working_directory, "r"))
        config = Config()
        if os.name == "posix":
            # Sockets in a private directory, instead of TCP ports that any local user could reach.
            config.KernelManager.update(transport="ipc", ip=str(Path(working_directory, "kernel")))
        client = NotebookClient(
            notebook,
            config=config,
            timeout=CELL_TIMEOUT_SECONDS,
            record_timing=False,
            coalesce_streams=True,
        )
        # A slow machine would draw progress bars, and a script's backend would hide the figures.
        env = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
        client.execute(cwd=working_directory, env=env | {"TQDM_DISABLE": "1"})
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def check_stderr(notebook: nbformat.NotebookNode) -> list[str]:
    """Return a message for each cell of `notebook` with unexpected or missing stderr output."""
    problems = []
    for cell in notebook.cells:
        text = "".join(output.text for output in _get_stderr_outputs(cell))
        if "warns" in cell.metadata.get("tags", []):
            text, count = _WARNING_PATTERN.subn("", text)
            if not count:
                problems.append(f"Cell {cell.execution_count} is tagged 'warns', but did not warn.")
        if text:
            problems.append(f"Cell {cell.execution_count} wrote to stderr:\n{text}")
    return problems


def write_notebook(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Write `notebook` to `path`, removing the temporary file names from its warnings."""
    for cell in notebook.cells:
        for output in _get_stderr_outputs(cell):
            output.text = _WARNING_PATTERN.sub(r"\1", output.text)
    nbformat.write(notebook, path)


def _get_stderr_outputs(cell: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    """Return the outputs of `cell` on the stderr stream."""
    return [output for output in cell.get("outputs", []) if output.get("name") == "stderr"]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--write", action="store_true", help="store the output of those that pass")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(VIGNETTE_DIRECTORY.glob("*.ipynb"))
    if not paths or not all(path.is_file() and path.suffix == ".ipynb" for path in paths):
        parser.error(f"expected notebooks, but got {list(map(str, paths))}")

    failed = False
    for path in paths:
        try:
            notebook = execute_notebook(path)
            problems = check_stderr(notebook)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            problems = [str(error)]
        print(f"{path.name}: {'FAILED' if problems else 'ok'}", *problems, sep="\n", flush=True)
        if problems:
            failed = True
        elif arguments.write:
            write_notebook(notebook, path)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
