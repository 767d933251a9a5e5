import re
import sys

from processes import REPOSITORY, run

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


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^.*pytest$", README, re.MULTILINE)
    assert command in (REPOSITORY / ".ci" / "run").read_text().splitlines()


def test_links_between_pages_lead_somewhere():
    for page in [REPOSITORY / "README.md", *(REPOSITORY / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
