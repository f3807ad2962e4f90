"""The code in the README, the manual and the docstrings runs, and the manual is complete."""

import doctest
import inspect
import re
import shlex

import jax
import numpy as np
import pytest
from probes import TESTS

import kqjax
from benchmarks.support import yardsticks
from kqjax import cli

ROOT = TESTS.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "docs/tutorials").glob("*.md"))

pytestmark = pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")


def text(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text(page), re.DOTALL)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(kqjax, "tune_cpu", lambda *_, **__: None)  # JAX has started


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if blocks(p, "python") and p.name != "formats.md"],
    ids=lambda p: p.name,
)
def test_python(page):
    exec("\n".join(blocks(page, "python")), {"__name__": __name__})


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda p: p.name)
def test_a_tutorial_works_as_typed_and_draws_its_picture(page, tmp_path):
    names = {"__name__": __name__}
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", text(page), re.DOTALL):
        exec(block, names) if language == "python" else run_commands([block])
    assert list(tmp_path.rglob("*.png"))


def run_commands(scripts):
    commands = [shlex.split(part) for block in scripts for part in re.split(r"&&|\n", block)]
    ours = [words[1:] for words in commands if words and words[0].endswith("kqjax")]
    assert ours
    for words in ours:
        assert cli.main(words) == 0, words


@pytest.mark.slow
def test_the_manuals_commands():
    run_commands(blocks("docs/command-line.md", "sh"))


@pytest.mark.slow
def test_the_first_command_solves_pendulum_and_numpy_can_run_the_result(tmp_path):
    run_commands(blocks("README.md", "sh"))
    assert (tmp_path / "runs/pendulum/maps.png").exists()
    policy = kqjax.load_policy("runs/pendulum")
    original = yardsticks.pendulum_returns(policy).mean()
    assert original > -160

    kqjax.save_policy(policy, "policy.npz")
    code, names = blocks("docs/formats.md", "python")[0], {}
    exec(code, names)

    def act(batch):
        return np.stack([names["act"](obs) for obs in np.asarray(batch)])

    exported = yardsticks.pendulum_returns(
        lambda obs: jax.pure_callback(act, jax.ShapeDtypeStruct((500, 1), "f"), obs)
    )
    assert abs(exported.mean() / original - 1) < 0.01


def test_the_example_config(tmp_path):
    (tmp_path / "a.toml").write_text(blocks("docs/settings.md", "toml")[0])
    assert kqjax.configure("a.toml").task.params.g == 9.81


@pytest.mark.parametrize(
    "name", ["configure", "KernelExpansion", "komp", "read_log", "train", "Plant"]
)
def test_docstrings(name):
    result = doctest.testmod(inspect.getmodule(getattr(kqjax, name)))
    assert result.attempted > 0
    assert result.failed == 0


def test_everything_public_is_documented():
    config = kqjax.configure("Pendulum-v1", track={0: 1})
    settings = {*vars(config), *config.task.description} - {"task", "chosen", "varied"}
    assert len(settings) > 50
    assert [name for name in settings if f"`{name}`" not in text("docs/settings.md")] == []
    assert [
        name for name in kqjax.__all__ if not re.search(rf"[`.]{name}\b", text("docs/api.md"))
    ] == []
    assert [
        name for name in kqjax.__all__ if f"kqjax.{name}" not in text("docs/reference.rst")
    ] == []
    flags = set(re.findall(r'"(--[a-z-]+)"', text("kqjax/cli/arguments.py")))
    assert len(flags) > 20
    assert [flag for flag in flags if flag not in text("docs/command-line.md")] == []


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda p: p.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", text(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", text(page)):
        headings = re.findall(r"(?m)^#+ (.*)", text(page.parent / (target or page.name)))
        assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
