"""The report in a real browser, which opens local files only."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from tests.report.helpers import SCRIPT, awkward_results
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


@pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH (Debian: apt-get install chromium)")
def test_the_report_renders_alone_and_shows_labels_as_text(tmp_path):
    write_report(awkward_results(), tmp_path)
    n_figures = len(list((tmp_path / "figures").iterdir()))
    shutil.rmtree(tmp_path / "figures")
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
    assert (seen["injected"], seen["drawn"], seen["overflow"]) == (0, n_figures, 0)
    assert seen["navigation"] == "sticky"  # the page's own policy lets its style through
