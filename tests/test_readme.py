import re
import shlex
import sys

import pytest
from processes import CRJAX, REPOSITORY, run

README = (REPOSITORY / "README.md").read_text()


def test_the_readmes_python_gives_the_full_batch_gradient(tmp_path):
    check = """
import jax
np.testing.assert_allclose(grads["w"], jax.grad(loss_fn)(params, (x, y))["w"], atol=1e-4)
np.testing.assert_allclose(result.params["w"], np.arange(4), atol=0.01)
print("checked")
"""
    code = "\n".join(re.findall(r"```python\n(.*?)```", README, re.DOTALL))
    (tmp_path / "readme.py").write_text(code + check)
    assert "checked" in run([sys.executable, "readme.py"], cwd=tmp_path)


@pytest.mark.slow
def test_the_replay_in_the_docs_ends_on_the_clusters_bits(tmp_path):
    page = (REPOSITORY / "docs" / "same-bits.md").read_text()
    (commands,) = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    assert commands.splitlines()[-1].startswith("cmp ")
    for program, *arguments in map(shlex.split, commands.splitlines()):
        run([*(CRJAX if program == "crjax" else [program]), *arguments], cwd=tmp_path)


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^.*pytest$", README, re.MULTILINE)
    assert command in (REPOSITORY / ".ci" / "run").read_text().splitlines()


def test_ci_runs_the_recipes_for_mpi4jax_and_mpich():
    page = (REPOSITORY / "docs" / "install.md").read_text()
    script = [line.strip() for line in (REPOSITORY / ".ci" / "installs").read_text().splitlines()]
    for heading in ("Building mpi4jax", "Another MPI"):
        recipe = page.split(f"## {heading}\n")[1].split("```sh\n")[1].split("```")[0]
        assert recipe in "\n".join(script)


def test_links_between_pages_lead_somewhere():
    for page in [REPOSITORY / "README.md", *(REPOSITORY / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
