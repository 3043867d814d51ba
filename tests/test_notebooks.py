"""The example notebooks, run in a real kernel."""

import nbformat
from nbclient import NotebookClient

from tests.manual import ROOT


def outputs(name, folder, *more_cells):
    """What each cell shows, by its last line."""
    notebook = nbformat.read(ROOT / "docs" / "examples" / "notebooks" / f"{name}.ipynb", 4)
    notebook.cells += map(nbformat.v4.new_code_cell, more_cells)
    NotebookClient(notebook, resources={"metadata": {"path": folder}}, startup_timeout=120).execute()
    code = [cell for cell in notebook.cells if cell.cell_type == "code" and cell.outputs]
    return {cell.source.splitlines()[-1]: cell.outputs[-1].get("data", {}) for cell in code}


def is_short_table(shown):
    return "<table" in shown["text/html"] and len(shown["text/plain"]) < 400


def test_the_experiment_shows_tables_and_saves_a_figure(tmp_path):
    check = "[row['scheme'] for row in sorted(contest.rows, key=lambda r: r['delay']) if row['arlfa'] > 250]"
    shown = outputs("own-scheme", tmp_path, check)
    assert all(is_short_table(shown[name]) for name in ("run", "contest", "wrong"))
    assert all("image/png" in shown[name] for name in ("run.plot()", "figure", "wrong.plot()"))
    assert (tmp_path / "delay.pdf").read_bytes().startswith(b"%PDF")
    assert shown[check]["text/plain"] == "['cusum', 'on-delta', 'censored']"


def test_the_data_frame_gives_a_detector_that_finds_the_leak(tmp_path):
    check = "[sorted(one.directions.items()) for one in result.episodes if leak[one.first - 1]]"
    shown = outputs("data-frame", tmp_path, check)
    assert all(is_short_table(shown[name]) for name in ("fitted", "result"))
    assert all("image/png" in shown[name] for name in ("fitted.plot()", "result.plot()"))
    assert shown[check]["text/plain"] == "[[('pressure', 'down'), ('temperature', 'up')]]"
    assert (tmp_path / "pump.toml").exists()
