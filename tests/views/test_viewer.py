"""The viewer's server, and its page in Chromium."""

import gzip
import json
import re
import shutil
import signal
import urllib.error
import urllib.request

import numpy as np
import pytest
import zarr
from PIL import Image

import hmt_dask as hmt

from ..helpers import require_module, stack, until
from ..jobs.test_proofread import share

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.fixture(autouse=True)
def extra():
    require_module("neuroglancer", "zmesh")


@pytest.fixture(scope="module")
def volume(em, model, tmp_path_factory):
    options = {"three_d": True, "tile": "4,64,64", "voxel_size": "40,4,4", "workers": 0}
    return hmt.segment(
        em.images_file, tmp_path_factory.mktemp("v") / "r.zarr", model=model, **options
    )


@pytest.fixture
def own(volume, tmp_path):
    return hmt.Result(shutil.copytree(volume.path, tmp_path / "r.zarr"))


def get(url, body=None, **headers):
    try:
        with DIRECT.open(urllib.request.Request(url, body, headers)) as reply:
            data = reply.read()
            return gzip.decompress(data) if reply.headers["Content-Encoding"] else data
    except urllib.error.HTTPError as error:
        return error.code


def test_chunks_are_those_of_the_images_and_the_result(em, own):
    with hmt.view(own, no_browser=True) as viewer:
        for layer, wanted in (("image/0", em.images), ("objects/0-0.2", stack(own, threshold=0.2))):
            url = f"{viewer.url}data/0/{layer}"
            assert json.loads(get(f"{url}/info"))["scales"][0]["size"] == [128, 128, 8]
            found = np.frombuffer(get(f"{url}/0/0-128_60-68_0-8"), wanted.dtype)
            np.testing.assert_array_equal(found.reshape(8, 8, 128), wanted[:, 60:68])
        mesh = get(f"{viewer.url}data/0/objects/0-0.5/mesh/{own.read(4)[64, 64]}")
        assert int.from_bytes(mesh[:4], "little") > 8


def test_only_our_own_page_is_served(own):
    with hmt.view(own, no_browser=True) as viewer:
        root = viewer.url.rsplit("/", 2)[0]
        assert b"<title>" in get(viewer.url)
        assert get(f"{root}/") == get(f"{root}/{'0' * 40}/") == 404
        assert get(viewer.url, Host="example.org") == 403
        assert get(f"{viewer.url}api/edit", b'{"kind": "undo"}', Origin="http://example.org") == 403
        assert get(f"{viewer.url}v/ng/..%2f..%2f__init__.py") == 403
        assert get(f"{viewer.url}data/3/image/0/info") == 404
        assert get(f"{viewer.url}api/edit", b'{"kind": "join", "a": [0, 0], "b": "x"}') == 400
        with pytest.raises(hmt.InputError, match="another run is writing"):
            hmt.view(own, no_browser=True)


def serve(processes, result):
    run = processes.hmt("view", result.path, "--no-browser")
    return run, until(lambda: re.search(r"http://\S+/", run.log()))[0]


def open_page(page, url):
    page.set_default_timeout(90_000)
    page.goto(url)
    page.wait_for_selector("#same:enabled")


def asked(page):
    question = page.evaluate("question")
    return tuple(question["a"]), tuple(question["b"])


def press(page, key, edits):
    page.keyboard.press(key)
    page.wait_for_selector(f"#edits:text('{edits}')")
    until(lambda: not page.evaluate("busy"))


def click_on(page, point):
    """Put a voxel in the middle of the picture, and click there."""
    page.evaluate(
        "point => { viewer.position.value = Float32Array.from(centreOf(point)); }", list(point)
    )
    box = (
        page.frame_locator("#frame")
        .locator(".neuroglancer-rendered-data-panel")
        .first.bounding_box()
    )
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    until(
        lambda: (
            page.mouse.move(x + 1, y)
            or page.mouse.move(x, y)
            or page.evaluate("viewer.mouseState.updateUnconditionally()")
        )
    )
    page.mouse.click(x, y)


def test_answering_editing_undoing_and_a_killed_server(own, page, processes):
    run, url = serve(processes, own)
    open_page(page, url)
    same = asked(page)
    press(page, "s", "1 joined, 0 separated, 0 skipped")
    different = asked(page)
    press(page, "d", "1 joined, 1 separated, 0 skipped")
    press(page, "f", "1 joined, 1 separated, 1 skipped")
    press(page, "u", "1 joined, 1 separated, 0 skipped")
    by_hand = (4, 20, 20), (4, 100, 100)
    assert not share(own, *by_hand)
    for key, points, edits in (
        ("j", by_hand, "2 joined, 1 separated"),
        ("k", by_hand, "2 joined, 2 separated"),
    ):
        page.keyboard.press(key)
        for point in points:
            click_on(page, point)
        page.wait_for_selector(f"#edits:text('{edits}')")
        until(lambda: not page.evaluate("busy"))
        assert share(own, *by_hand) == (key == "j")
    assert "This overrules: join (4, 20, 20)" in page.inner_text("#message")
    for _ in range(2):
        click_on(page, by_hand[0])
    page.wait_for_selector("#message:text('one superpixel')")
    run.kill()
    run.wait()
    page.keyboard.press("u")
    page.wait_for_selector("#message:text('The server has stopped')")

    run, url = serve(processes, own)
    open_page(page, url)
    press(page, "u", "2 joined, 1 separated, 0 skipped")
    run.send_signal(signal.SIGINT)
    assert (run.wait(60), "Traceback" in run.log()) == (0, False)
    labels = zarr.open_array(f"{own.path}/0", mode="r")[:]
    assert [labels[a] == labels[b] for a, b in (same, different, by_hand)] == [True, False, True]


def test_a_collection_of_photos_is_drawn_and_names_stay_text(em, page, tmp_path):
    (folder := tmp_path / "photos").mkdir()
    for name, image in (("<b>a", em.images[0]), ("b", em.images[1, :90])):
        Image.fromarray(np.dstack([image, image // 2, image // 4])).save(folder / f"{name}.png")
    result = hmt.segment(folder, tmp_path / "r.zarr", model="photo", workers=0)
    with hmt.view(result, no_browser=True) as viewer:
        open_page(page, viewer.url)
        assert page.locator("#stack option").all_inner_texts() == ["<b>a", "b"]
        until(lambda: page.evaluate("viewer.isReady()"))
        page.locator("#frame").screenshot(path=tmp_path / "shot.png")
    shot = np.asarray(Image.open(tmp_path / "shot.png").convert("RGB")).astype(int)
    assert (shot[..., 0] > shot[..., 2] + 40).mean() > 0.1
