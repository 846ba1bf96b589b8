"""Tokens a second from `klflow serve`, for one client and for eight that ask again as soon as they are answered.

python benchmarks/serving.py --model openai-community/gpt2 [--tokens-per-step 4]
"""

import argparse
import functools
import re
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from openai import OpenAI

from hf_klflow.evaluation.timing import describe_machine, race, time_ratio

CLIENTS, REQUESTS, NEW = 8, 2, 64
PROMPT = "Tom and Lily went to the park to play with their new red ball."

parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to klflow serve.")
parser.add_argument("--model", default="bundled-lanes")
parser.add_argument("--rounds", type=int, default=3)
args, flags = parser.parse_known_args()


def ask(client: OpenAI, seed: int) -> str:
    forced = {"generation_config": {"min_new_tokens": NEW}}
    for _ in range(REQUESTS):
        reply = client.completions.create(model=args.model, prompt=PROMPT, max_tokens=NEW, seed=seed, extra_body=forced)
    return reply.choices[0].text


command = [sys.executable, "-m", "hf_klflow", "serve", "--model", args.model, "--port", "0", *flags]
with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server, ThreadPoolExecutor(CLIENTS) as pool:
    try:
        address = re.search(r"http://\S+", server.stdout.readline())[0]
        one = functools.partial(ask, OpenAI(base_url=address, api_key="unused"))
        answers = {}
        jobs = [lambda: answers.update(alone=one(0)), lambda: answers.update(all=list(pool.map(one, range(CLIENTS))))]
        alone, together = race(jobs, args.rounds, warm_up=jobs[:1])
    finally:
        server.terminate()
print(describe_machine())
print(f"one client: {REQUESTS * NEW / statistics.median(alone):.0f} tokens a second")
print(f"{CLIENTS} clients: {time_ratio([CLIENTS * each for each in alone], together)} times as many")
print(f"the first client's text is the same among the others: {answers['alone'] == answers['all'][0]}")
