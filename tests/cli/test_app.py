import signal
import subprocess
import sys
from json import loads

import testbed


def test_help_loads_nothing_heavy():
    code = (
        "import sys; from testbed.cli.app import build_app; build_app()(['--help'], standalone_mode=False);"
        "print(sorted({'numpy', 'scipy', 'ray', 'grpc', 'pydantic', 'matplotlib'} & set(sys.modules)))"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "replay" in shown
    assert shown.splitlines()[-1] == "[]"


def test_a_printed_example_runs_as_the_bundled_one_does(cli, tmp_path):
    assert all(name in cli("examples").stdout for name in ("paper", "mixed", "large"))
    (tmp_path / "mine.toml").write_text(cli("examples", "paper").stdout)
    result = cli("run", "mine.toml", "--runtime", "local", "--json").json
    assert result["alarms"] == testbed.run("paper", runtime="local").alarms == [result["slots"]]
    assert result["send_rate"] == result["packets"]["sent"] / (3 * result["slots"])
    assert result["latency_ms"] is None


def test_bad_input_is_one_line_and_exit_code_2(cli, tmp_path):
    (tmp_path / "bad.toml").write_text(testbed.examples()["paper"].replace("count", '"cont\\u001b[2J"'))
    done = cli("run", "bad.toml", "--json", code=2)
    assert done.stdout == ""
    (line,) = done.stderr.splitlines()
    assert "bad.toml" in line
    assert "\x1b" not in line


def test_ctrl_c_gives_the_result_so_far(tmp_path):
    words = ["run", "paper", "--runtime", "local", "--slots", "1000000000", "--json", "--out", str(tmp_path)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-m", "testbed", *words], **pipes) as process:
        assert "of 1,000,000,000 slots" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        result = loads(process.communicate()[0])
    assert (process.returncode, result["interrupted"]) == (0, True)
    assert len((tmp_path / "trace.csv").read_text().splitlines()) == result["slots"] + 1 > 1
