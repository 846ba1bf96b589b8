import json
import runpy
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import klflow_launcher
from hf_klflow import cli

ROOT = Path(__file__).parents[2]
RECORD = json.loads(klflow_launcher.FLAGS.read_text())
# Stops where the slow imports would begin.
START = """
import sys, time
class Watch:
    def find_spec(self, name, *_):
        if name in ("hf_klflow", "torch", "transformers"):
            print("importing", flush=True)
            try:
                time.sleep(20)
            except BaseException as error:
                raise ImportError from error
sys.meta_path.insert(0, Watch())
from klflow_launcher import main
sys.exit(main())
"""


def start(*words):
    command = [sys.executable, "-c", START, *words]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def comparable(commands):
    """Another version of transformers has other training flags, which the launcher leaves to the real parser."""
    return [name for name in commands if name != "train" or klflow_launcher._is_as_recorded(RECORD)]


def test_recorded_flags_are_current():
    found = json.loads(json.dumps(runpy.run_path(str(ROOT / "tools/record_flags.py"))["flags"]()))
    assert list(found["commands"]) == list(RECORD["commands"]) and found["arguments"] == RECORD["arguments"]
    for name in comparable(cli.COMMANDS):
        assert found["commands"][name] == RECORD["commands"][name], "Run: python tools/record_flags.py"


def test_launcher_says_what_the_real_parser_says(capsys):
    lines = ["", "--help", "--version", "generat", "generate --stesp 3", "generate --steps x", "generate --dtype int"]
    lines += [f"{name} --help" for name in comparable(cli.COMMANDS)]
    lines += [f"eval {name} {flag}" for name in RECORD["commands"]["eval"]["commands"] for flag in ("-h", "--nonsense")]
    for line in lines:
        said = []
        for parse in (klflow_launcher._check, cli._parse):
            with pytest.raises(SystemExit) as stop:
                parse(line.split())
            said.append((stop.value.code, *capsys.readouterr()))
        assert said[0] == said[1], line


@pytest.mark.parametrize(("line", "code"), [("--help", 0), ("train --help", 0), ("generate --stesp 3", 2)])
def test_help_and_mistakes_need_no_slow_import(line, code):
    with start(*line.split()) as child:
        said = "".join(child.communicate())
    assert child.returncode == code and "usage: klflow" in said and "importing" not in said


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_during_the_imports_gives_one_line():
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a child inherits it if it is ignored here
    with start("generate") as child:
        signal.signal(signal.SIGINT, usual)
        assert child.stdout.readline() == "importing\n"
        child.send_signal(signal.SIGINT)
        assert (child.communicate()[1], child.returncode) == ("klflow: interrupted.\n", 130)


def test_command_runs_with_the_usual_ctrl_c_and_warns_in_one_line(monkeypatch):
    def run(args):
        seen.extend(
            [signal.getsignal(signal.SIGINT), warnings.formatwarning("Not\n  trained.", UserWarning, "a.py", 1)]
        )

    seen, before = [], (signal.getsignal(signal.SIGINT), warnings.formatwarning)
    monkeypatch.setattr("hf_klflow.cli.generate.run", run)
    assert klflow_launcher.main(["generate"]) == 0
    assert seen == [before[0], "klflow: warning: Not trained.\n"] and warnings.formatwarning is before[1]
