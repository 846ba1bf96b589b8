"""The Space's app, and so `klflow demo`, in headless Chromium. Set KLFLOW_SCREENSHOTS to a folder to see the page."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright
from transformers import pipeline

from hf_klflow import BUNDLED_FLOW_MODEL, BUNDLED_LANES_MODEL
from hf_klflow.cli import main
from hf_klflow.demo.page import build_page, serve

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
APP = Path(__file__).parents[2] / "examples" / "space" / "app.py"
MARKUP = '<img src=x onerror="document.title=1"><b>Tom</b> & **Sue** $$x$$'
pytestmark = [
    pytest.mark.xdist_group("page"),
    pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="needs Chromium"),
]
expect.set_options(timeout=60_000)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    port = free_port()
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


def write(page, text, until, steps=None):
    page.get_by_label("Your text").fill(text)
    if steps:
        page.get_by_label("number input for Steps").fill(str(steps))
    page.get_by_role("button", name="Write").click()
    expect(page.locator("#canvas .step")).to_contain_text(until)


def shown_sliders(page):
    return page.locator("input[type=range]:visible")


def photograph(page, name):
    if folder := os.environ.get("KLFLOW_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"))


def test_server_listens_on_loopback_alone_with_analytics_off(server, page):
    sockets = psutil.Process(server[0].pid).net_connections()
    assert {item.laddr.ip for item in sockets} == {"127.0.0.1"}
    assert page.evaluate("window.gradio_config.analytics_enabled") is False


def test_page_says_what_it_is_for_and_offers_what_the_model_can_do(page):
    for text in (
        "Watch a language model",
        "How many sentences",
        "The same seed",
        "Put <mask> where",
        "each from left to right",
    ):
        expect(page.get_by_text(text)).to_be_visible()
    page.get_by_label("Sampler").click()
    offered = [text.strip("✓ \n") for text in page.get_by_role("option").all_inner_texts()]
    assert sorted(offered) == ["ancestral", "basic", "hybrid", "jump", "lanes", "sampling"]
    page.get_by_role("option", name="hybrid").click()
    expect(page.get_by_text("The paper's choice")).to_be_visible()


def test_text_forms_in_colour_and_ends_as_the_pipeline_writes_it(page):
    page.get_by_label("Seed").fill("5")
    page.get_by_label("number input for Most new tokens").fill("64")
    choose(page, "basic")
    write(page, "One day, Sue", re.compile(r"Step \d"), steps=32)
    shades = page.locator("#canvas .new").evaluate_all("spans => spans.map(span => span.style.background)")
    photograph(page, "forming")
    assert len(set(shades)) > 5
    expect(page.locator("#canvas .step")).to_have_text("Done in 32 steps")
    settings = {"seed": 5, "sampler": "basic", "num_inference_steps": 32, "max_new_tokens": 64}
    [expected] = pipeline("kl-flow-generation", model=BUNDLED_FLOW_MODEL)("One day, Sue", **settings)
    expect(page.locator("#result textarea")).to_have_value(expected["generated_text"])
    assert page.locator("#canvas .text").text_content() == expected["generated_text"]


def test_gap_is_filled_at_the_shown_pace_and_a_click_takes_another_fill(page):
    choose(page, "lanes")
    page.get_by_label("Your text").fill("<mask>")
    expect(page.get_by_label("Sampler")).to_have_value("sampling")
    write(page, f"{MARKUP} Tom lost his <mask>.", "Done in 4 steps", steps=4)
    expect(page.get_by_label("number input for Most new tokens")).to_be_hidden()
    fills = page.locator("#alternatives label:visible")
    expect(fills).to_have_count(5)
    other = fills.filter(has=page.locator("input:not(:checked)")).last
    fill = re.sub(r"\s+\(\S+\)$", "", other.inner_text().strip()).replace("(nothing)", "")
    other.click()
    expect(page.locator("#result textarea")).to_have_value(re.compile(rf"Tom lost his {re.escape(fill)}\.$"))
    photograph(page, "alternatives")
    shown = page.locator("#canvas .text")
    assert shown.text_content() == page.locator("#result textarea").input_value()
    assert shown.text_content().startswith(MARKUP) and page.title() == "KL-Flow"
    assert shown.locator(":not(.new)").count() == 0


def test_warnings_and_errors_are_shown_and_advise_no_flag(page):
    write(page, "Tom has a [MASK].", "Done", steps=2)
    expect(page.locator("#canvas .warning")).to_have_text("[MASK] is read as text: <mask> marks a gap.")
    write(page, "word " * 600, "Not written")
    expect(page.locator("#canvas .error")).to_have_text(re.compile(r"this model holds \d+\. Shorten it\.$"))
    expect(page.get_by_label("Your text")).to_have_value("word " * 600)


def test_write_replaces_a_run_and_one_stop_ends_all_and_keeps_the_text(page):
    page.get_by_label("number input for Most new tokens").fill("500")
    write(page, "Tom", "Step ", steps=128)
    page.get_by_label("Your text").fill("Sue")
    page.get_by_role("button", name="Write").dblclick()
    expect(page.locator("#canvas .text")).to_have_text(re.compile("^Sue."))
    page.get_by_role("button", name="Stop").click()
    expect(page.locator("#canvas .step")).to_contain_text("Stopped at step")
    page.wait_for_timeout(700)
    assert "Stopped at step" in page.locator("#canvas .step").text_content()
    assert page.locator("#result textarea").input_value() == page.locator("#canvas .text").text_content()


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


@pytest.fixture(scope="module")
def lanes_page(page):
    """On a phone. Its Code tab gets the story model, once the test lets the download end."""
    downloaded = threading.Event()
    for_code = pipeline("kl-flow-generation", model=BUNDLED_FLOW_MODEL)
    lanes = pipeline("kl-flow-generation", model=BUNDLED_LANES_MODEL)
    blocks = build_page(lanes, "bundled-lanes", True, lambda: downloaded.wait(60) and for_code)
    tab = page.context.browser.new_page(viewport={"width": 375, "height": 860})
    tab.goto(serve(blocks, "127.0.0.1", free_port()))
    expect(tab.locator("#canvas .step")).to_have_text("Ready")
    yield tab, downloaded, for_code
    tab.close()
    blocks.close(verbose=False)


def test_lanes_grow_side_by_side_and_their_slider_is_hidden_for_gaps(lanes_page):
    page = lanes_page[0]
    page.get_by_label("number input for Lanes").fill("5")
    write(page, "One day, a little fox found a shiny key.", re.compile(r"Step [12]\d"))
    assert page.locator("#canvas .lane").count() > 1 and not page.locator("#canvas .warning").count()
    photograph(page, "lanes")
    expect(page.locator("#canvas .step")).to_contain_text("Done in")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    expect(page.get_by_label("number input for Lanes")).to_be_visible()
    page.get_by_label("Your text").fill("Tom <mask>.")
    expect(page.get_by_label("number input for Lanes")).to_be_hidden()
    expect(shown_sliders(page)).to_have_count(1)


def test_code_tab_shows_its_download_can_be_stopped_and_marks_an_empty_fill(lanes_page):
    page, downloaded, pipe = lanes_page
    page.get_by_role("tab", name="Code").click()
    page.get_by_label("Your Python code").fill("def f():\n    return " + "one + " * 12 + "<mask>")
    status = page.locator("#code-canvas .step")
    page.get_by_role("button", name="Fill the gaps").click()
    expect(status).to_contain_text("it is downloaded")
    page.get_by_role("button", name="Stop").click()
    expect(status).to_have_text("Stopped before the first step")
    pipe.generation_config.update(suppress_tokens=list(range(1, pipe.model.config.vocab_size)), max_gap_tokens=2)
    downloaded.set()
    page.get_by_role("button", name="Fill the gaps").click()
    expect(status).to_have_text("The model left the text as it is")
    expect(page.locator("#code-canvas .empty")).to_be_visible()
    photograph(page, "code")
    for selector in ("#code-canvas .text", "#code textarea"):  # a long line scrolls, and does not wrap
        assert page.locator(selector).evaluate("each => each.scrollWidth > each.clientWidth")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_port_in_use_is_explained(server, capsys):
    assert main(["demo", f"--port={server[1]}"]) == 1
    assert "Choose another --port" in capsys.readouterr().err
