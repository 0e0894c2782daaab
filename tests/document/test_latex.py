import shutil
import subprocess

import pytest

from sdsim.document import Table, latex_text, to_latex

LABELS = {
    "θ κ Δ Α ω Ω": r"$\theta$ $\kappa$ $\Delta$ $\mathrm{A}$ $\omega$ $\Omega$",
    "θ̂₀ ≤ √n − σ²": r"$\hat{\theta}$\textsubscript{0} $\leq$ $\surd$n $-$ $\sigma$\textsuperscript{2}",  # noqa: E501
    "ŵ e\u0301 ß": "ŵ é ß",
    "--a ''b !`": r"-\/-a '\/'b !\textasciigrave{}",
    '"q"': r"\texttt{\char34}q\texttt{\char34}",
    "[-1, -.5] kappa-0.02": "{[}$-$1, $-$.5{]} kappa-0.02",
}
NUMBERS = {
    "-0.5 (0.1)": "$-$0.5 (0.1)",
    "-2.00e-12 (1.0e+08)": r"$-$2.00${}\times10^{-12}$ (1.0${}\times10^{8}$)",
    "-inf": r"$-\infty$",
}


def test_labels_and_numbers_read_as_they_were_written():
    assert {label: latex_text.text(label) for label in LABELS} == LABELS
    assert {number: latex_text.number(number) for number in NUMBERS} == NUMBERS


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is not installed")
def test_a_table_compiles(tmp_path):
    if subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True, check=False).returncode:
        pytest.skip("booktabs is not installed")
    every = [*LABELS, "".join(map(chr, range(32, 127))), "".join(latex_text._MATHS)]
    body = [[label, number] for label in every for number in NUMBERS]
    with pytest.warns(UserWarning, match="wider than a portrait page"):
        tabular = to_latex([Table(["a_b", "c"], body)])
    document = (
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{tabular}"
        r"\end{document}"
    )
    (tmp_path / "t.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "-draftmode", "t.tex"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    log = (tmp_path / "t.log").read_text(encoding="latin-1")
    assert ran.returncode == 0, log
    assert "Missing character" not in log
