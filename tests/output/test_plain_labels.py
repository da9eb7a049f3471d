from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cls_derivatives import Analysis, count
from cls_derivatives.commands.cli.common import finish
from cls_derivatives.output.labels import plain_label


@pytest.mark.parametrize(
    ("label", "plain"),
    [
        ("$s$", "s"),
        (r"$\mathcal{B}(B_s^0 \to \mu^+\mu^-)$", "B(B_s⁰ → μ⁺μ⁻)"),
        (r"$\sigma \times \mathrm{BR}$ [fb] in MeV/$c^2$", "σ × BR [fb] in MeV/c²"),
        (r"$N_{\rm sig}$, $\Lambda_b$, $\varepsilon$, $10^{-9}$", "N_sig, Λ_b, ε, 10⁻⁹"),
        (r"$\overline{K}{}^0 \bar\nu$", "K\u0304⁰ ν\u0304"),
        (r"$\frac{a+b}{\sqrt{s}}$", "(a+b)/√s"),
        (r"$\log x\,\unknown$", "log x unknown"),
        (r"costs $5 or $6, in C:\to", r"costs $5 or $6, in C:\to"),
    ],
)
def test_a_formula_has_a_plain_form(label, plain):
    assert plain_label(label) == plain


@given(st.lists(st.sampled_from(["\\", "{", "}", "^", "_", "frac", "bar", "var", "mu", "1"]), min_size=1))
def test_broken_latex_leaves_no_markup(pieces):
    assert not set(plain_label(f"${''.join(pieces)}$")) & set("$\\{}")


def test_the_terminal_and_the_report_show_no_dollars(tmp_path, capsys):
    result = replace(count(3, 3), poi="$s$", warnings=["Odd at $s$ = 2."])
    provenance = {"config": {"parameters": {"s": {"label": "$s$"}}}}
    finish(Analysis({"R": result}, title=r"$\tau$ <b>", provenance=provenance), tmp_path, plots=False)
    shown, page = capsys.readouterr(), (tmp_path / "report.html").read_text(encoding="utf-8")
    assert shown.out.startswith("τ <b>\n\ns ")
    assert "<h1>τ &lt;b&gt;</h1>" in page
    assert "$" not in shown.out + shown.err + page
