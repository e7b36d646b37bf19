import base64
import html
import io
import json
import re
import shutil
import stat
import subprocess

import numpy as np
import pytest
import tifffile
from PIL import Image

from tntf_torch._files.picture import Page
from tntf_torch._report.page import read_entries, write_page
from tntf_torch._report.previews import Sizes, comparisons

from helpers import BOX, degrade, photo, psnr, tntf

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
MARKUP = "<img src=x onerror=document.title=1>&amp;'\"<!--.png"
PIXELS = (255 * degrade(photo(48, 56, colour=True), BOX, 0.03)[0]).clamp(0, 255).byte().permute(1, 2, 0).numpy()


def decoded(address):
    return np.array(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))))


@pytest.fixture
def run(tmp_path):
    (folder := tmp_path / "in").mkdir()
    Image.fromarray(PIXELS).save(folder / "a.png")
    tifffile.imwrite(folder / "stack.tif", np.stack([PIXELS[..., 0], np.full((48, 56), np.nan)]).astype(np.float32))
    (folder / MARKUP).write_text("no picture")

    def run(*options, report=tmp_path / "report.html"):
        return tntf("restore", folder, "-o", tmp_path / "out", "--kernel", "box:5", "--report", report, *options)

    return run


def test_each_file_is_there_with_the_doubtful_first(run, tmp_path):
    (tmp_path / "in" / "a.png").chmod(0o600)
    assert run().exit_code == 1
    failed, doubtful, restored = read_entries(tmp_path / "report.html")
    assert (failed["name"], failed["state"]) == (MARKUP, "failed")
    assert doubtful["warnings"] == ["page 2: it has no valid pixel, and is left as it was"]
    assert [note.split(":")[0] for note in restored["notes"][1:]] == ["noise", "pixels left out", "method"]
    before, after = map(decoded, restored["comparisons"][0]["pictures"])
    assert psnr(before, PIXELS, 255) > 30 and psnr(after, Image.open(tmp_path / "out" / "a.png"), 255) > 35
    assert decoded(restored["kernel"]["picture"]).tolist() == [[255] * 5] * 5
    assert stat.S_IMODE((tmp_path / "report.html").stat().st_mode) == 0o600


def test_a_second_run_keeps_the_entries_of_the_files_that_it_skips(run, tmp_path):
    run()
    first = read_entries(tmp_path / "report.html")
    assert "2 skipped" in run().output and read_entries(tmp_path / "report.html") == first
    run(report=tmp_path / "other.html")
    assert [entry["state"] for entry in read_entries(tmp_path / "other.html")] == ["failed", "skipped", "skipped"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("mine.html", "is not a report"), ("in/a.png", "ends in .html"), ("mine.html/a.html", "cannot write")],
)
def test_a_bad_place_is_refused_before_any_work(run, tmp_path, name, cause):
    (tmp_path / "mine.html").write_text("mine")
    result = run(report=tmp_path / name)
    assert (result.exit_code, cause in result.output, (tmp_path / "out").exists()) == (2, True, False)
    assert (tmp_path / "mine.html").read_text() == "mine"


def test_the_crop_is_at_full_size_where_the_detail_is_and_counts_are_stretched():
    counts = np.full((600, 900, 1), 1000, np.uint16)
    counts[400:, 700:, 0] += 200 * (np.indices((200, 200))[1] // 8 % 2).astype(np.uint16)
    whole, crop = comparisons(page := Page(counts), page.planes(), Sizes(300, 100))
    assert decoded(whole["pictures"][0]).shape == (200, 300) and "from 1000 to 1200" in whole["title"]
    left, top = map(int, re.findall(r"\d+", crop["title"]))
    shown = (counts[top : top + 100, left : left + 100, 0] - 1000) * 1.275
    assert left >= 700 and top >= 400 and psnr(decoded(crop["pictures"][1]), shown, 255) > 35


def test_pictures_shrink_so_that_ten_thousand_files_stay_small():
    pixels = np.tile((255 * degrade(photo(200, colour=True), None, 0.02)[0]).clamp(0, 255).byte().numpy(), (1, 3, 4))
    found = comparisons(Page(np.moveaxis(pixels, 0, 2)), pixels, Sizes.for_files(10_000))
    assert 10_000 * len(json.dumps(found)) < 2e8


VISIT = """<iframe src="report.html" width="1100" height="800"></iframe><pre></pre><script>
addEventListener("load", () => {
  const page = frames[0].document, seen = {};
  const names = () => [...page.querySelectorAll("article bdi")].map((name) => name.textContent);
  const enter = (input, value) => { input.value = value; input.dispatchEvent(new Event("input")); };
  seen.first = names();
  seen.warning = page.querySelector(".warnings li").textContent;
  seen.widths = [...page.images].map((image) => image.naturalWidth);
  enter(page.querySelector(".comparison input"), 20);
  seen.clip = frames[0].getComputedStyle(page.querySelector(".before")).clipPath;
  page.getElementById("next").click();
  seen.place = page.getElementById("place").textContent;
  enter(page.getElementById("search"), "Z09999");
  seen.found = names();
  seen.title = page.title;
  document.querySelector("pre").textContent = JSON.stringify(seen);
});</script>"""


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium or Chrome")
def test_in_a_browser(run, tmp_path):
    run()
    entries, ending = read_entries(tmp_path / "report.html"), "</script><script>document.title=2</script>"
    entries[0]["warnings"] = [ending]
    entries += [{"name": f"z{index:05}", "state": "skipped"} for index in range(10_000)]
    write_page(tmp_path / "report.html", entries, [ending], None)
    (tmp_path / "visit.html").write_text(VISIT)
    flags = "--headless", "--no-sandbox", "--allow-file-access-from-files", "--disable-background-networking"
    command = [
        BROWSER,
        *flags,
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        (tmp_path / "visit.html").as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    seen = json.loads(html.unescape(re.findall("<pre>(.*)</pre>", shown)[0]))
    assert seen["first"][:4] == [MARKUP, "stack.tif", "a.png", "z00000"] and len(seen["first"]) == 20
    assert (seen["warning"], seen["title"], seen["widths"]) == (ending, "tntf report", [56, 56, 56, 5] * 2)
    assert ("80%" in seen["clip"], seen["place"], seen["found"]) == (True, "21–40 of 10003", ["z09999"])
