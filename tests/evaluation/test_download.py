import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import torch

from deepcord import load
from deepcord.cli.data import main
from deepcord.errors import DeepCordError
from deepcord.evaluation.download import CHECKSUMS, download

GRAPH = b"EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n"
SUM = hashlib.sha256(GRAPH).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        body = self.server.files.get(self.path[1:])
        if body is None:
            return self.send_error(404)
        self.send_response(200)
        self.send_header("Content-Length", len(body) + self.server.withheld)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.asked, server.withheld = {"a": GRAPH, "b": GRAPH}, [], 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_second_call_fetches_only_what_is_missing(server, tmp_path):
    list(download(tmp_path, server.url, {"a": SUM}))
    first, second = download(tmp_path, server.url, {"a": SUM, "b": None})
    assert "already here, checksum correct" in first and "NOT CHECKED" in second
    assert server.asked == ["/a", "/b"]
    assert (tmp_path / "b").read_bytes() == GRAPH


def test_bad_files_are_not_kept_and_do_not_stop_the_rest(server, tmp_path):
    with pytest.raises(DeepCordError, match=r"(?s)a: SHA256 hash.*does not match.*gone: 404"):
        list(download(tmp_path, server.url, {"a": "0" * 64, "gone": SUM, "b": SUM}))
    assert [path.name for path in tmp_path.iterdir()] == ["b"]


def test_a_changed_file_is_never_replaced(server, tmp_path):
    (tmp_path / "a").write_text("mine")
    with pytest.raises(DeepCordError, match="Delete it"):
        list(download(tmp_path, server.url, {"a": SUM}))
    assert (tmp_path / "a").read_text() == "mine"


def test_a_broken_connection_leaves_nothing_and_says_what_to_do(server, tmp_path, capsys):
    server.files, server.withheld = dict.fromkeys(CHECKSUMS, GRAPH), 10
    assert main(["--out", str(tmp_path), "--source", server.url]) == 1
    assert "If you are offline" in capsys.readouterr().err
    assert not list((tmp_path / "benchmarks").iterdir())


def test_checksums_are_those_of_the_benchmarks(data_dir):
    paths = [data_dir / "benchmarks" / name for name, known in CHECKSUMS.items() if known]
    for path in paths:
        assert hashlib.sha256(path.read_bytes()).hexdigest() == CHECKSUMS[path.name]


def test_the_cosmo_graphs_are_made_from_the_logs(data_dir, tmp_path, capsys):
    logs, name = tmp_path / "logs", "cosmo_tuhh_night_wifi"
    logs.mkdir()
    arguments = ["--out", str(tmp_path), "--cosmo", str(logs)]
    assert main(arguments) == 2
    assert "holds no .jrl file" in capsys.readouterr().err
    (logs / "tuhh_night_wifi.jrl").symlink_to(data_dir / f"teams/cosmo/{name}.jrl")
    assert main(arguments) == 0
    made, given = (load(root / f"benchmarks/{name}.g2o") for root in (tmp_path, data_dir))
    assert made.keys.tolist() == given.keys.tolist()
    for field in ("edges", "measurements", "weights"):
        torch.testing.assert_close(getattr(made.factors, field), getattr(given.factors, field))
    assert main(arguments) == 0
    assert "already here" in capsys.readouterr().out
