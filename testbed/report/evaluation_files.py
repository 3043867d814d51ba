"""What `evaluate` leaves in `--out`."""

from pathlib import Path

from testbed.analysis.metrics import Evaluation
from testbed.report.evaluation_chart import chart
from testbed.report.figures import save_chart
from testbed.results.files import write_result, write_table
from testbed.scenario.model import Scenario


def write_evaluation(folder: Path, scenario: Scenario, found: Evaluation) -> None:
    write_result(folder / "evaluation.json", found.to_dict(), scenario)
    rows = (
        (name, times.change_slot, trial, slot, int(alarmed))
        for name, times in found.stopping_times.items()
        for trial, (slot, alarmed) in enumerate(zip(times.slots.tolist(), times.alarmed, strict=True))
    )
    write_table(folder / "stopping_times.csv", ("set", "change_slot", "trial", "slot", "alarmed"), rows)
    save_chart(chart(found), folder / "evaluation")
