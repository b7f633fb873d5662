"""Generate the student and solution notebooks from the files in sources/.

A cell tagged "task" goes only to the student notebook, and one tagged "solution" only to the
solution. All other cells go to both, among them the self-checks, which are tagged "check".
"""

from pathlib import Path

import jupytext
import nbformat

KIT = Path(__file__).parent
LEFT_OUT = {"student": "solution", "solutions": "task"}
TAGS = {"task", "solution", "check"}
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


def notebook(source: Path, edition: str) -> nbformat.NotebookNode:
    """Return one edition of an exercise. A cell's id is its position in the source."""
    cells = []
    for position, cell in enumerate(jupytext.read(source, fmt="py:percent").cells):
        tags = cell.metadata.get("tags", [])
        if unknown := set(tags) - TAGS:
            # A misspelt "solution" would hand the answer to the students.
            raise ValueError(f"{source.name}: unknown tags {sorted(unknown)}; use {sorted(TAGS)}.")
        if LEFT_OUT[edition] not in tags:
            cell.id, cell.metadata = f"cell-{position}", {"tags": tags} if tags else {}
            cells.append(cell)
    metadata = {"kernelspec": KERNEL, "language_info": {"name": "python"}}
    return nbformat.v4.new_notebook(cells=cells, metadata=metadata)


def build(sources: Path, target: Path) -> None:
    """Write both editions of every exercise to folders in `target`."""
    for edition in LEFT_OUT:
        (target / edition).mkdir(exist_ok=True)
        for source in sorted(sources.glob("*.py")):
            nbformat.write(notebook(source, edition), target / edition / f"{source.stem}.ipynb")


if __name__ == "__main__":
    build(KIT / "sources", KIT)
