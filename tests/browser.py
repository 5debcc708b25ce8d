"""A report in a real headless Chromium, or a skip. HOMER_HEP_BROWSER names one that is not on the PATH."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

_FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
_FLAGS += "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
# The report as it is, at the widths of a desk and of a phone. What the browser laid out goes into <pre>.
_FRAMES = """<!DOCTYPE html><meta charset="utf-8">
<iframe src="report.html" width="1280"></iframe><iframe src="report.html" width="390"></iframe><pre></pre>
<script>
onload = () => document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    pictures: [...page.images].map(one => [one.naturalWidth, one.getBoundingClientRect().width]),
    links: [...page.links].map(one => [one.innerText, page.querySelector(one.hash)?.innerText]),
    text: page.body.innerText,
  })));
</script>
"""


def find_browser():
    if named := os.environ.get("HOMER_HEP_BROWSER"):
        return named
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    return found or pytest.skip("no Chromium: install it as .ci/run does, or set HOMER_HEP_BROWSER")


def laid_out(browser, report, folder):
    """The page is copied without its folder, and the browser can reach no host."""
    shutil.copy(report, folder)
    (folder / "frames.html").write_text(_FRAMES)
    command = [browser, *_FLAGS.split(), "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={folder / 'user'}"]
    command += ["--no-sandbox"] * (os.geteuid() == 0)
    done = subprocess.run([*command, (folder / "frames.html").as_uri()], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return json.loads(html.unescape(re.search(r"<pre>(.*)</pre>", done.stdout, re.DOTALL)[1]))
