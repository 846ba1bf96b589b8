"""Runs one program and its tests in a child process. This limits accidents; it is no sandbox.

An exit code proves nothing, since a program can exit before its tests. So the child passes only by writing a word,
new for each run, after the last test.
"""

import contextlib
import json
import os
import secrets
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from hf_klflow.evaluation import program_runner

LARGEST_FILE = 2**24


def compiles(program: str) -> bool:
    """Whether Python accepts the syntax. Nothing runs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            compile(program, "solution", "exec", dont_inherit=True)
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            return False
    return True


def run_tests(program: str, tests: str, timeout: float, memory_mb: int) -> str:
    """One of "passed", "failed" and "timeout"."""
    # The limit on CPU time ends a loop even if this process is killed before it can do so.
    limits = {"AS": memory_mb * 2**20, "CPU": int(timeout) + 2, "FSIZE": LARGEST_FILE, "CORE": 0}
    with tempfile.TemporaryDirectory(prefix="klflow-", ignore_cleanup_errors=True) as folder:
        work = Path(folder, "work")
        proof = Path(folder, "proof")
        job = Path(folder, "job")
        word = secrets.token_hex()
        work.mkdir()
        proof.touch()
        task = {"program": program, "tests": tests, "proof": str(proof), "word": word}
        job.write_text(json.dumps({**task, "limits": {f"RLIMIT_{name}": value for name, value in limits.items()}}))
        # The user's environment may hold keys. Only what finds the interpreter's libraries is passed on.
        environment = {name: os.environ[name] for name in ("LD_LIBRARY_PATH", "PYTHONHOME") if name in os.environ}
        environment |= {"HOME": str(work), "TMPDIR": str(work), "PYTHONHASHSEED": "0", "OMP_NUM_THREADS": "1"}
        with job.open() as source, proof.open("rb") as written:
            job.unlink()
            child = subprocess.Popen(
                [sys.executable, "-s", "-B", "-P", program_runner.__file__],
                stdin=source,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd=work,
                env=environment,
                start_new_session=True,
            )
            try:
                child.wait(timeout)
            except subprocess.TimeoutExpired:
                return "timeout"
            finally:  # also after a clean exit, which may have left children behind
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(child.pid, signal.SIGKILL)
                child.wait()
            return "passed" if written.read(len(word)) == word.encode() else "failed"
