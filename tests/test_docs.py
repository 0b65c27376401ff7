"""The manual's examples run."""

import re
import runpy

from tests.support import ROOT, cli


def block(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]


def test_the_readmes_files_and_the_python_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "network.yaml").write_text(block("README.md", "yaml"))
    (tmp_path / "demands.csv").write_text(block("README.md", "csv"))
    assert "Admitted 2 of 2 demands" in cli("run", "network.yaml", "demands.csv", "-o", "out", "--on", "model").stdout
    (tmp_path / "example.py").write_text(block("docs/commands.md", "python"))
    runpy.run_path("example.py")
    assert "\nTrue\n['flow add" in capsys.readouterr().out


def test_the_planner_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "network.yaml").write_text(block("README.md", "yaml"))
    (tmp_path / "example.py").write_text(block("docs/planner.md", "python"))
    runpy.run_path("example.py")
    assert capsys.readouterr().out.startswith("True\nlink DC1-DC2 is full")
    assert cli("check", "plan.json").returncode == 0


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\(([\w/.-]+)(?:#([\w-]+))?\)", page.read_text()):
            headings = re.findall(r"^#+ (.*)", (page.parent / name).read_text(), re.MULTILINE)
            anchors = [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]
            assert not anchor or anchor in anchors, (page, anchor)
