"""A report full of awkward names, as a file and in a real browser, which opens local files only."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import pandas as pd
import pytest

from tests.report.helpers import AWKWARD, SCRIPT, Page, awkward_results
from wgtcsp.evaluation import Failure, select
from wgtcsp.report import write_report

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    *("--headless", "--disable-gpu", "--no-first-run", "--allow-file-access-from-files"),
    *("--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"),
    "--host-resolver-rules=MAP * ~NOTFOUND",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
# The report allows no script, so a second page measures it through a frame as narrow as a phone.
PROBE = """<!DOCTYPE html><pre></pre><iframe src="report.html" width="400" onload="measure(this)"></iframe>
<script>
async function measure(frame) {
  const page = frame.contentDocument, images = [...page.images];
  const folded = [...page.querySelectorAll("details:not([open]) > summary")];
  folded.forEach(summary => summary.click());
  images.forEach(image => image.loading = "eager");
  const settled = image => image.complete || new Promise(done => image.onload = image.onerror = done);
  await Promise.all(images.map(settled));
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.title,
    text: page.body.innerText,
    injected: page.querySelectorAll("b, script").length,
    drawn: images.filter(image => image.naturalWidth > 0 && image.checkVisibility()).length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    navigation: frame.contentWindow.getComputedStyle(page.querySelector("nav")).position,
  });
}
</script>"""


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    results = awkward_results([Failure("<i>", "", "<img src=x>")])
    # Only what draws users' text, and of the second subject just enough to need files of its own.
    first, second = (key for key in results.diagnostics if key[1] == "good")
    results = replace(
        select(results, pipeline="good"),
        diagnostics={
            first: replace(results.diagnostics[first], view_weights=None, loss_curve=None),
            second: results.diagnostics[second[0], "poor"],
        },
        **dict.fromkeys(["learning_curve", "regions", "time_frequency"], pd.DataFrame()),
    )
    return Page(write_report(results, tmp_path_factory.mktemp("awkward") / "out"))


def test_users_text_stays_text(page):
    assert not {"b", "i", "script"} & {tag for tag, _ in page.tags}
    assert ["data", SCRIPT] in page.rows
    assert ["<i>", "all", "<img src=x>"] in page.rows
    words = {name: set(page.words_in(name)) for name in page.figures}  # each figure is well-formed XML
    labelled = [name for name in words if re.search(r"confusion|pairs|weights|donors|erd\.", name)]
    assert len(labelled) == 3 + 3 + 1  # subjects whose names differ only in unsafe letters keep their own
    assert all(set(AWKWARD) <= words[name] for name in labelled)
    assert all(re.fullmatch(r"[\w-]+\.svg", name) for name in words)
    assert [path.name for path in page.folder.parent.iterdir()] == ["out"]


def test_the_page_embeds_exactly_the_saved_figures_and_each_says_that_its_data_is_synthetic(page):
    embedded = [base64.b64decode(attrs["src"].partition(",")[2]) for tag, attrs in page.tags if tag == "img"]
    saved = [(page.folder / "figures" / name).read_bytes() for name in page.figures]
    assert sorted(embedded) == sorted(saved)
    assert "Synthetic data" in page.text
    assert all("Synthetic data" in " ".join(page.words_in(name)) for name in page.figures)


@pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH (Debian: apt-get install chromium)")
def test_the_report_renders_alone_and_shows_labels_as_text(page, tmp_path):
    shutil.copy(page.folder / "report.html", tmp_path)
    probe = tmp_path / "probe.html"
    probe.write_text(PROBE)
    command = [CHROMIUM, *FLAGS, f"--user-data-dir={tmp_path / 'profile'}", "--virtual-time-budget=30000"]
    home = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"), str(tmp_path))
    dom = subprocess.run(
        [*command, "--dump-dom", probe.as_uri()],
        capture_output=True,
        check=True,
        timeout=180,
        env=os.environ | home,
    ).stdout.decode()
    seen = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom, re.DOTALL)[1]))
    assert seen["title"] == f"wgtcsp report: {SCRIPT}"
    assert all(label in seen["text"] for label in ("../<b>", "=1+1", "Synthetic data"))
    assert (seen["injected"], seen["drawn"], seen["overflow"]) == (0, len(page.figures), 0)
    assert seen["navigation"] == "sticky"  # the page's own policy lets its style through
