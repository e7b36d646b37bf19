"""Runs the notebooks, and stores their outputs without anything about the machine or the time."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent

if __name__ == "__main__":
    for path in sorted(FOLDER.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": FOLDER}}).execute()
        del notebook.metadata["language_info"]
        nbformat.write(notebook, path)
