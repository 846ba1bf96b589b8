import fcntl
import os
import sys
import time

import pytest

from hf_klflow.evaluation.execution import run_tests
from hf_klflow.evaluation.mbpp import fill_problems, make_problem

GOOD, WRONG, BROKEN, TEST = "def f(): return 1", "def f(): return 2", "def f(:", "assert f() == 1"
PROBLEM = {
    "task_id": 11,
    "text": "Add.",
    "code": "def f(a):\r\n\tb = a + 1\r\n\treturn b",
    "test_setup_code": "one = f(0)",
    "test_list": ["assert f(one) == 2"],
}
TEN_LINES = {**PROBLEM, "task_id": 12, "code": "".join(f"x{index} = 0\n" for index in range(9)) + "f = lambda a: a + 1"}


@pytest.fixture
def score(metric):
    return lambda programs, **options: metric("infilling").compute(
        predictions=programs, references=[TEST] * len(programs), **{"allow_code_execution": True, **options}
    )


def test_pass_at_k_is_the_share_of_subsets_with_a_good_sample(score):
    result = score([[GOOD, WRONG, BROKEN, None], [WRONG] * 4], k=[1, 2], workers=2)
    # Of the six pairs from the first problem, three hold the good sample and five hold one that compiles.
    assert (result["pass@1"], result["pass@2"]) == pytest.approx((25 / 2, 50 / 2))
    assert (result["compiles@1"], result["compiles@2"]) == pytest.approx(((50 + 100) / 2, (500 / 6 + 100) / 2))


def test_nothing_runs_without_the_flag(score, klflow_eval, jsonl, tmp_path):
    program = f"open({str(tmp_path / 'ran')!r}, 'w')"
    with pytest.raises(ValueError, match="allow_code_execution=True"):
        score([program], allow_code_execution=False)
    data = jsonl([{**PROBLEM, "code": program}])
    assert "--allow-code-execution" in klflow_eval("infilling", "--data", data, "--fill", "true", fails=True)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("ending", ["import sys; sys.exit(0)", "import os; os._exit(0)", "input()"])
def test_a_program_that_stops_before_its_tests_fails(score, ending):
    result = score([f"{GOOD}\n{ending}"])
    assert (result["pass@1"], result["compiles@1"], result["timeouts"]) == (0, 100, 0)


UNITTEST = "import unittest\nclass Mine(unittest.TestCase):\n def test_f(self): self.assertEqual(f(), 1)\n"


@pytest.mark.parametrize(
    "tests",
    [
        f"def test_a(): pass\ndef test_b(): {TEST}",
        f"async def test_f(): {TEST}",
        f"if __name__ == '__main__': {TEST}",
        f"class TestF:\n def test_f(self): {TEST}",
        UNITTEST,
        f"{UNITTEST}if __name__ == '__main__': unittest.main()",
        "calls = []\ndef test_f():\n calls.append(1)\n assert f() == len(calls)\ntest_f()",
        f"{UNITTEST}from unittest import main\nmain()",
        f"import sys\ndef main(): {TEST}\nif __name__ == '__main__': sys.exit(main())",
        "class TestF:\n def setup_method(self, method): self.n = 1\n def test_f(self): assert f() == self.n",
        "import pytest\n@pytest.mark.parametrize('a, b', [(0, 3), (1, 2)])\ndef test_f(a, b): assert a * f() < b",
        f"try: {TEST}\nexcept AssertionError: print('failed')",
        "def test_f(): return f() == 1",
    ],
)
def test_tests_run_in_whatever_form_they_have(tests):
    right = f"{GOOD}\nif __name__ == '__main__': input()"
    assert [run_tests(program, tests, 10, 1024) for program in (right, WRONG)] == ["passed", "failed"]


@pytest.mark.parametrize(
    "tests",
    [
        f"if False: {TEST}",
        UNITTEST.replace("self.assertEqual", "self.skipTest('later'); self.assertEqual"),
        f"import sys\nassert callable(f)\nsys.exit(0)\n{TEST}",
    ],
)
def test_tests_that_never_run_are_no_pass(tests):
    assert run_tests(GOOD, tests, 10, 1024) == "failed"


def test_program_cannot_pass_by_ending_its_tests():
    assert run_tests("def f(): raise SystemExit(0)", TEST, 10, 1024) == "failed"


@pytest.mark.parametrize(
    "tests",
    [
        "METADATA = {}\nassert callable(f)\ndef check(candidate): assert candidate() == 1",
        "'Tests.'\ndef main():\n if f() != 1: raise AssertionError",
        f"def test_f(fixture): {TEST}",
        UNITTEST.replace("test_f", "check_f") + "unittest.main()",
        UNITTEST.replace("class", "@unittest.skip('slow')\nclass"),
        "'>>> f()\\n1'",
    ],
)
def test_tests_that_cannot_run_are_refused(metric, tests):
    with pytest.raises(ValueError, match="would never run"):
        metric("infilling").compute(predictions=[GOOD], references=[tests], allow_code_execution=True)


def test_an_endless_loop_fails_only_its_own_sample(score):
    result = score([["while True: pass", GOOD]], timeout=1.5)
    assert (result["pass@1"], result["timeouts"]) == (50, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_memory_is_limited(score):
    hungry = f"{GOOD}\nblock = bytes(200 * 2**20)"
    assert (score([hungry], memory_mb=128)["pass@1"], score([hungry], memory_mb=512)["pass@1"]) == (0, 100)


def test_a_program_leaves_no_process_file_or_output_behind(score, tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("PRIVATE", "1")
    program = f"""{GOOD}
import fcntl, os, time
assert "PRIVATE" not in os.environ
print("noise", flush=True)
note = open({str(tmp_path / "note")!r}, "w")
print(os.getcwd(), end="", file=note, flush=True)
fcntl.flock(note, fcntl.LOCK_EX)
if not os.fork():
    time.sleep(20)
    os._exit(0)
"""
    assert score([program])["pass@1"] == 100
    started = time.monotonic()
    with open(tmp_path / "note") as note:
        fcntl.flock(note, fcntl.LOCK_EX)  # the forked process holds the lock for as long as it lives
        assert time.monotonic() - started < 10 and not os.path.exists(note.read())
    assert "noise" not in capfd.readouterr().out


def test_k_cannot_exceed_the_samples(score):
    with pytest.raises(ValueError, match="With 2 samples"):
        score([[GOOD, GOOD]], k=3)


def test_a_larger_share_hides_the_same_lines_and_more():
    few, half, most = (make_problem(TEN_LINES, share, seed=0) for share in (0.01, 0.5, 0.9))
    assert [len(problem.lines) for problem in (few, half, most)] == [1, 5, 9]
    assert set(few.lines) < set(half.lines) < set(most.lines)
    assert half.filled(half.lines) == TEN_LINES["code"] and half != make_problem(TEN_LINES, 0.5, seed=1)


def test_pass_keeps_the_indentation_and_the_line_endings():
    assert make_problem(PROBLEM, 1, seed=0).filled_with_pass() == "pass\r\n\tpass\r\n\tpass"


def test_the_model_fills_as_the_pipeline_does_and_a_long_problem_fails(make_flow):
    pipe, problems = make_flow(length=48, gap_tokens=4), [make_problem(row, 0.1, 0) for row in (PROBLEM, TEN_LINES)]
    programs, counts = fill_problems(pipe, problems, 3, num_return_sequences=2)
    expected = pipe("<mask>".join(problems[0].pieces), description="Add.", seed=3, num_return_sequences=2)
    assert programs == [[record["generated_text"] for record in expected], [None, None]]
    assert counts == {"too_long": 1, "narrow_gaps": 1}


def test_the_command_reports_the_true_lines_pass_and_the_model_on_the_test_ids(klflow_eval, make_flow, saved, jsonl):
    data = jsonl([{**PROBLEM, "task_id": 601, "code": WRONG}, PROBLEM, TEN_LINES])
    model = saved(make_flow(length=8, gap_tokens=2))
    command = ["infilling", "--model", model, "--data", data, "--allow-code-execution", "--hidden", 1]
    true, passes, written = klflow_eval(*command, "--json")["results"]
    assert (true["problems"], true["pass@1"]) == (2, 100)
    assert (passes["pass@1"], passes["compiles@1"]) == (0, 50)  # an indented `pass` cannot follow a `pass`
    assert (written["pass@10"], written["compiles@10"], written["too_long"]) == (0, 0, 2)
    assert klflow_eval(*command, "--fill", "model").split()[:4] == ["fill", "hidden", "pass@1", "pass@10"]


@pytest.mark.parametrize(
    ("row", "flags", "message"),
    [
        ({"text": "Hi."}, [], "--task-ids all"),
        ({"text": "Hi."}, ["--task-ids", "all"], "'test_list'"),
        (PROBLEM, ["--hidden", 50], "share of hidden lines"),
        (PROBLEM, ["-k", 11], "--samples 10"),
    ],
)
def test_bad_problems_and_flags_are_named(klflow_eval, jsonl, row, flags, message):
    assert message in klflow_eval("infilling", "--data", jsonl([row]), "--allow-code-execution", *flags, fails=True)
