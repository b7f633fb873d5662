import pytest

import pykoopctl as kc


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("x1", "x_{1}"),
        ("theta2", r"\theta_{2}"),
        ("alarm", r"\mathrm{alarm}"),
        ("x_1", r"\mathrm{x\_1}"),
        ("a b%&#", r"\mathrm{a\ b\%\&\#}"),
        ("x'^~", r"\mathrm{x\text{'}{\hat{\ }}{\sim}}"),
        ("∫e", r"\mathrm{{∫}e}"),
        ("T/°C", r"\mathrm{T\text{/}\text{°}C}"),
        ("e\u0301\x07", r"\mathrm{\text{é}\text{[U+0007]}}"),
    ],
)
def test_names_are_spelled_for_katex_and_mathjax(name, expected):
    plant = kc.plant({"z": f"0.5*z + `{name}`"}, inputs=[name], dt=True)
    assert rf"\begin{{bmatrix}} {expected} \end{{bmatrix}}" in kc.lift(plant)._repr_latex_()
