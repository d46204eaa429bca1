import re
import shlex

import pytest
from helpers import ROOT, coarse_on_purpose, python

from hpcinst.cli.arguments import parse
from hpcinst.cli.main import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def commands(page):
    pattern = r"^    (?:tools/run(?: -n \d+)?|(?:srun )?hpcinst) (.*?)(?: +#.*)?$"
    return [shlex.split(line) for line in re.findall(pattern, page.read_text(), re.MULTILINE)]


@coarse_on_purpose
@pytest.mark.parametrize("name", ["README.md", "docs/python.md", "docs/equations.md"])
def test_the_python_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / name).read_text(), re.DOTALL)), scope)
    assert scope["result"].converged


def test_the_readmes_commands_run_on_a_small_grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube = "--n 8 --nt 16 --no-picture"
    smaller = {
        "solve": "--target -3 --max-error 1e-2 --no-picture",
        "sweep": f"{cube} --targets -4:4:4",
        "dns": f"{cube} --nt 64 --samples 2",
        "axisym": "--nr 16 --nz 16 --nt 32 --no-picture",
        "prefactor": "--accuracy 1",
    }
    examples = commands(PAGES[0])
    assert len(examples) > 5
    for words in examples:
        if words[0] != "plot":  # The tests of the figures draw them all.
            assert main([*words, *smaller.get(words[0], "").split()]) == 0


def test_every_command_in_the_docs_parses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = re.search(r"```toml\n(.*?)```", (ROOT / "docs/settings.md").read_text(), re.DOTALL)
    (tmp_path / "run.toml").write_text(example[1])
    for page in PAGES:
        for words in commands(page):
            assert parse(words)[0].command == words[0]


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_settings_page_is_current():
    program = "import settings_page; print(settings_page.table(), end='')"
    table = python("-c", program, env={"PYTHONPATH": str(ROOT / "tools")}).stdout
    assert (ROOT / "docs/settings.md").read_text().endswith(table)
