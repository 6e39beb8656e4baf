"""The loaders of real data: the download on loopback, and the files where they are present."""

import functools
import hashlib
import http.server
import threading

import numpy as np
import pandas as pd
import pytest
import rdata

from hdlmm.datasets import _published, load_mice, load_riboflavin71

from .studies import SHARED

UPSTREAM = SHARED / "data" / "upstream"
needs_data = pytest.mark.skipif(not UPSTREAM.exists(), reason="needs the published files")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Serve a small R file in the place of the mice. Yield its path, and the requests for it."""
    path, seen = tmp_path / "served" / "commit" / "data" / "mice.RData", []
    path.parent.mkdir(parents=True)
    pheno = pd.DataFrame({"SUBJECT.NAME": ["a", "b"], "HDL": [1.5, 2.5]})
    places = pd.DataFrame({"snp_id": ["rs1"], "chr": ["X"], "mbp": [3.5]})
    rdata.write_rda(
        path, {"mice.pheno": pheno, "mice.map": places, "mice.X": np.array([[0.0], [2]])}
    )

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            seen.append(self.path)

    handler = functools.partial(Handler, directory=tmp_path / "served")
    server = http.server.HTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    sha256 = hashlib.sha256(path.read_bytes()).hexdigest()
    monkeypatch.setattr(_published, "_HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(_published, "_FILES", {"mice.RData": ("commit", sha256)})
    monkeypatch.setenv("HDLMM_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield path, seen
    server.shutdown()
    server.server_close()


def test_a_download_happens_once_for_each_folder(served, tmp_path):
    for folder in (None, None, tmp_path / "own", str(tmp_path / "own")):
        traits, markers = load_mice(folder)
    assert served[1] == ["/commit/data/mice.RData"] * 2
    assert traits.HDL.to_dict() == {"a": 1.5, "b": 2.5}
    assert markers.values.rs1.to_dict() == {"a": 0, "b": 2}
    assert markers.info.loc["rs1"].to_dict() == {"chromosome": "X", "position": 3.5}


def test_a_failed_download_says_what_to_fetch_and_where_to_put_it(served, tmp_path):
    served[0].write_bytes(b"changed")
    with pytest.raises(OSError, match="wrong hash"):
        load_mice()
    served[0].unlink()
    with pytest.raises(OSError, match="Fetch http://.*/mice.RData yourself, and put it in .*cache"):
        load_mice()
    assert not list((tmp_path / "cache").iterdir())


def test_another_file_of_that_name_is_left_alone(served, tmp_path):
    (tmp_path / "mice.RData").write_text("my own")
    with pytest.raises(OSError, match="damaged, or is another file"):
        load_mice(tmp_path)
    assert (tmp_path / "mice.RData").read_text() == "my own"
    assert served[1] == []


@needs_data
def test_the_riboflavin_study_is_as_r_exports_it():
    expected = pd.read_csv(SHARED / "data/riboflavin71.csv.xz", index_col="sample")
    pd.testing.assert_frame_equal(load_riboflavin71(UPSTREAM), expected, check_dtype=False)


@needs_data
@pytest.mark.slow
def test_the_mice_are_as_r_exports_them():
    expected, (traits, markers) = pd.read_csv(SHARED / "data/mice.csv.xz"), load_mice(UPSTREAM)
    np.testing.assert_array_equal(markers.values, expected.iloc[:, -10_346:])
    assert all(
        a.startswith(b) for a, b in zip(expected.columns[-10_346:], markers.values, strict=True)
    )
    np.testing.assert_allclose(traits["Biochem.HDL"], expected["Biochem.HDL"])
    assert list(traits.cage) == list(expected.cage)
