"""The loader, on small files of the real layout served on loopback."""

import functools
import http.server
import threading

import pandas as pd
import pytest

from hdlmm.datasets import _riboflavin, load_riboflavin

MEASUREMENTS = '"","s1","s2","s3"\n"y",-6.5,-7,-8.25\n"YXLD-at",1,2,3\n"AADK_at",4.5,5.5,6.5\n'
STRUCTURE = '"107"\n"1070_"\n"107"\n'
EXPECTED = pd.DataFrame(
    {
        "q_RIBFLV": [-6.5, -7, -8.25],
        "group": ["107", "1070_", "107"],
        "YXLD-at": [1.0, 2, 3],
        "AADK_at": [4.5, 5.5, 6.5],
    },
    pd.Index(["s1", "s2", "s3"], name="sample"),
)


def write(folder, measurements=MEASUREMENTS, structure=STRUCTURE, encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    (folder / "riboflavingrouped.csv").write_bytes(measurements.encode(encoding))
    (folder / "riboflavingrouped_structure.csv").write_bytes(structure.encode(encoding))
    return folder


@pytest.fixture
def requests(tmp_path, monkeypatch):
    """Serve the files, point the loader at them, and record what it asks for."""
    served, seen = write(tmp_path / "served"), []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            seen.append(self.path)

    server = http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=served))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    hashes = {path.name: _riboflavin._git_hash(path.read_bytes()) for path in served.iterdir()}
    monkeypatch.setattr(_riboflavin, "_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(_riboflavin, "_GIT_HASHES", hashes)
    monkeypatch.setenv("HDLMM_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield seen
    server.shutdown()
    server.server_close()


def test_hashes_are_gits():
    assert _riboflavin._git_hash(b"hello\n") == "ce013625030ba8dba906f756967f9e9ca394464a"


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"measurements": MEASUREMENTS.replace(",", ";")},
        {"measurements": MEASUREMENTS.replace(",", "\t")},
        {"measurements": MEASUREMENTS.removeprefix('"",')},
        {"measurements": MEASUREMENTS.replace("\n", ",,\r\n\r\n"), "encoding": "utf-8-sig"},
        {"structure": " 107 \r1070_\r107", "encoding": "utf-16"},
    ],
)
def test_a_folder_gives_one_row_a_sample(tmp_path, change):
    pd.testing.assert_frame_equal(load_riboflavin(write(tmp_path, **change)), EXPECTED)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"structure": "group\n" + STRUCTURE}, "4 labels, but .* 3 samples"),
        ({"measurements": MEASUREMENTS.replace("5.5", "NA")}, "'NA' for AADK_at in sample s2"),
        ({"measurements": MEASUREMENTS.replace(",", "|")}, "separated by commas"),
        ({"measurements": MEASUREMENTS[:-9]}, "of that length"),
        ({"measurements": ""}, "one header"),
        ({"measurements": MEASUREMENTS.split("\n", 1)[1]}, "starts with numbers"),
        ({"measurements": MEASUREMENTS.replace('"y",-6.5,-7,-8.25', "")}, "where the response"),
        ({"measurements": MEASUREMENTS + "Total,1,2,3\n"}, "'Total', which is not a gene"),
        ({"measurements": MEASUREMENTS + "Summe,1,2,3\n"}, "'Summe', which is not a gene"),
        ({"measurements": MEASUREMENTS.replace(",", ";").replace(".", ",")}, "decimal point"),
        ({"structure": "é\né\né", "encoding": "cp1252"}, "Save it as UTF-8"),
    ],
)
def test_a_damaged_file_is_explained(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        load_riboflavin(write(tmp_path, **change))


def test_a_download_is_cached_and_a_damaged_copy_is_replaced(requests, tmp_path):
    pd.testing.assert_frame_equal(load_riboflavin(), EXPECTED)
    load_riboflavin()
    assert len(requests) == 2
    (tmp_path / "cache" / "riboflavingrouped.csv").write_text("damaged")
    pd.testing.assert_frame_equal(load_riboflavin(), EXPECTED)
    assert requests[2:] == ["/riboflavingrouped.csv"]


@pytest.mark.usefixtures("requests")
def test_a_wrong_or_failed_download_is_not_cached(tmp_path):
    served = write(tmp_path / "served", MEASUREMENTS.replace("4.5", "4.6"))
    with pytest.raises(OSError, match="expected hash"):
        load_riboflavin()
    (served / "riboflavingrouped.csv").unlink()
    with pytest.raises(OSError, match="Could not download.*404.*pass their folder"):
        load_riboflavin()
    assert not (tmp_path / "cache" / "riboflavingrouped.csv").exists()
