"""The examples, and every Python block of the README and the docs, run without a warning from the library."""

import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import torch_fbgvi as fbgvi

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_a_pages_code_runs(page, float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)
    pyplot.close("all")
    assert names["fbgvi"] is fbgvi


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*fbgvi.__all__, *fbgvi.estimators.__all__, *fbgvi.geometry.__all__]
    assert [name for name in names if f"`{name}" not in text] == []


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("diabetes", "Reliable"),
        ("hierarchical", "Shop 2"),
        ("training_loop", "true"),
        ("last_layer", "converged"),
        ("wide", "low_rank"),
    ],
)
def test_an_example_runs(script, expected, float32, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"))
    assert expected in capsys.readouterr().out


def test_the_torchrun_example(loopback):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *options, ROOT / "examples" / "distributed.py"]
    output = subprocess.run(command, capture_output=True, text=True, timeout=200, check=True).stdout
    assert "FB-GVI, converged" in output
    assert "Under DDP" in output
