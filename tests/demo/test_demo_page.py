"""The Space's app, and so `klflow demo`, in headless Chromium. Set KLFLOW_SCREENSHOTS to a folder to see the page."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright
from transformers import pipeline

from hf_klflow.cli import main

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
APP = Path(__file__).parents[2] / "examples" / "space" / "app.py"
MARKUP = '<img src=x onerror="document.title=1"><b>Tom</b> & **Sue** $$x$$'
pytestmark = [
    pytest.mark.xdist_group("page"),
    pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="needs Chromium"),
]
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    settings = {name: value for name, value in os.environ.items() if not name.startswith("GRADIO_")}
    settings |= {"GRADIO_SERVER_PORT": str(port)}
    folder = tmp_path_factory.mktemp("page")
    with subprocess.Popen(
        [sys.executable, APP],
        env=settings,
        cwd=folder,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's background job ignores Ctrl-C
    ) as child:
        try:
            assert f"http://127.0.0.1:{port}/" in child.stdout.readline()
            yield child, port
            child.send_signal(signal.SIGINT)
            assert child.wait(30) == 0
        finally:
            child.kill()


@pytest.fixture(scope="module")
def page(server):
    flags = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]  # nothing else is reached
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=flags)
        page = browser.new_page(viewport={"width": 1200, "height": 860})
        page.goto(f"http://127.0.0.1:{server[1]}/")
        expect(page.locator("#canvas .step")).to_have_text("Ready")
        yield page
        browser.close()


def choose(page, sampler):
    page.get_by_label("Sampler").click()
    page.get_by_role("option", name=sampler).click()


def write(page, text, steps, until):
    page.get_by_label("Your text").fill(text)
    if steps:
        page.get_by_label("number input for Steps").fill(str(steps))
    page.get_by_role("button", name="Write").click()
    expect(page.locator("#canvas .step")).to_contain_text(until)


def photograph(page, name):
    if folder := os.environ.get("KLFLOW_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"))


def test_server_listens_on_loopback_alone_with_analytics_off(server, page):
    sockets = psutil.Process(server[0].pid).net_connections()
    assert {item.laddr.ip for item in sockets} == {"127.0.0.1"}
    assert page.evaluate("window.gradio_config.analytics_enabled") is False


@pytest.mark.parametrize("width", [375, 1200])
def test_lanes_grow_side_by_side_on_a_phone_and_on_a_desk(page, width):
    page.set_viewport_size({"width": width, "height": 860})
    expect(page.get_by_text("It is tiny")).to_be_visible()
    write(page, "One day, a little fox found a shiny key.", None, re.compile(r"Step [12]\d"))
    assert page.locator("#canvas .lane").count() > 1
    photograph(page, f"lanes-{width}")
    expect(page.locator("#canvas .step")).to_have_text(re.compile(r"Done in (\d+ steps|\d blocks, \d+ steps in all)"))
    assert page.locator("#result textarea").input_value().rstrip('"')[-1] in ".!?"
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("#canvas .step").bounding_box()["y"] < 500


def test_text_forms_in_colour_and_ends_as_the_pipeline_writes_it(page):
    page.get_by_label("Seed").fill("5")
    page.get_by_label("number input for Most new tokens").fill("64")
    choose(page, "basic")
    write(page, "One day, Sue", 40, re.compile(r"Step \d\d"))
    shades = page.locator("#canvas .new").evaluate_all("spans => spans.map(span => span.style.background)")
    photograph(page, "forming")
    assert len(set(shades)) > 5
    expect(page.locator("#canvas .step")).to_have_text("Done in 40 steps")
    settings = {"seed": 5, "sampler": "basic", "num_inference_steps": 40, "max_new_tokens": 64}
    [expected] = pipeline("kl-flow-generation")("One day, Sue", **settings)
    expect(page.locator("#result textarea")).to_have_value(expected["generated_text"])
    assert page.locator("#canvas .text").text_content() == expected["generated_text"]
    photograph(page, "continued")


def test_gap_is_filled_and_markup_stays_text(page):
    write(page, f"{MARKUP} Once upon a <mask>, there was a cat.", 7, "Done in 7 steps")
    shown = page.locator("#canvas .text")
    photograph(page, "markup")
    assert shown.text_content().startswith(f"{MARKUP} Once upon a") and "<mask>" not in shown.text_content()
    assert shown.locator(":not(.new)").count() == 0 and page.title() == "KL-Flow"


def test_prompt_that_is_too_long_is_explained_and_kept(page):
    write(page, "word " * 600, 4, "Not written")
    photograph(page, "error")
    expect(page.locator("#canvas .error")).to_contain_text("this model holds")
    expect(page.get_by_label("Your text")).to_have_value("word " * 600)


def test_stop_frees_the_page_for_the_next_text(page):
    write(page, "Tom", 128, "Step ")
    page.get_by_role("button", name="Stop").click()
    expect(page.locator("#canvas .step")).to_contain_text("Stopped at step")
    write(page, "Sue <mask>.", 3, "Done in 3 steps")


@pytest.mark.parametrize("width", [375, 1200])
def test_code_tab_explains_a_missing_gap_and_a_parent_that_cannot_be_downloaded(page, width):
    page.set_viewport_size({"width": width, "height": 860})
    page.get_by_role("tab", name="Code").click()
    for code, cause in (("x = 1", "has no gap"), ("def f():\n<mask>", "could not be downloaded")):
        page.get_by_label("Your Python code").fill(code)
        page.get_by_role("button", name="Fill the gaps").click()
        expect(page.locator("#code-canvas .error")).to_contain_text(cause)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.get_by_role("tab", name="Text").click()


def test_port_in_use_is_explained(server, capsys):
    assert main(["demo", f"--port={server[1]}"]) == 1
    assert "Choose another --port" in capsys.readouterr().err
