"""Runs the device tests and the benchmarks on the best device there is: python tools/gpu_check.py REPORT.md

Without a GPU, the tests that need one are skipped, and the first benchmark runs one round on the CPU, in about five
minutes. Further arguments, such as --rounds 5, go to the benchmarks.
"""

import subprocess
import sys
from pathlib import Path

import torch
import transformers

from hf_klflow.common.hardware import default_device

report, options, device = Path(sys.argv[1]), sys.argv[2:], default_device()
name = torch.cuda.get_device_name() if device.type == "cuda" else device.type
sections = [f"# hf_klflow on {name}\n\ntorch {torch.__version__}, transformers {transformers.__version__}"]
jobs = {
    "Device tests": ["-m", "pytest", "-q", "-rs", "tests/model/test_devices.py"],
    "Answering a prompt": ["benchmarks/answering.py", "--rounds", "1" if device.type == "cpu" else "3", *options],
}
if device.type != "cpu":
    jobs["Answering in batches"] = ["benchmarks/answering.py", "table", "--batch", "8", *options]
    jobs["The paper's backbone"] = ["benchmarks/speed.py", *options]
failed = False
for title, arguments in jobs.items():
    print(f"{title}...", flush=True)
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=Path(__file__).parents[1])
    failed |= bool(done.returncode)
    output = done.stdout + (done.stderr if done.returncode else "")
    sections.append(f"## {title}: {'FAILED' if done.returncode else 'ran'}\n\n```\n{output.strip()}\n```")
    report.write_text("\n\n".join(sections) + "\n", encoding="utf-8")
print(f"{'Something failed' if failed else 'All ran'}. The report is {report}.")
sys.exit(failed)
