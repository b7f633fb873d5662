"""A message offers only what its reader can do."""

import ast
import inspect
import pickle
import re
from pathlib import Path

import control as ct
import pytest

import pykoopctl as kc
from pykoopctl.__main__ import main
from pykoopctl.advice import public_calls, python_spelling, reworded
from pykoopctl.study.data.data_tables import DELAY_TABLES, IDENTIFIED_TABLES
from pykoopctl.study.flags import parser
from pykoopctl.study.spelling import for_the_command
from pykoopctl.study.toml_file import PLANT_TABLES

REGION = kc.box(x=(-1, 1), u=(-1, 1))
PARAMETERS = {
    name: tuple(inspect.signature(getattr(kc, name)).parameters) for name in public_calls()
}
OPTIONS = {option for names in PARAMETERS.values() for option in names}


def literals(node):
    """Yield the strings under a node, docstrings aside, with a 3 for each value put in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(v.value if isinstance(v, ast.Constant) else "3" for v in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from literals(child)


@pytest.fixture(scope="module")
def advice():
    """Every sentence of the package that follows a cause and names an option."""
    files = Path(kc.__file__).parent.rglob("*.py")
    texts = [text for file in files for text in literals(ast.parse(file.read_text("utf-8")))]
    found = {s for text in texts for s in text.split(". ")[1:] if re.search(r" [a-z_]{2,}=", s)}
    assert len(found) > 40
    return sorted(f"It failed. {sentence.removesuffix('.')}." for sentence in found)


def offered(text):
    return set(re.findall(r" ([a-z_]{2,})=(?=[ ,.;\"])", re.sub(r"\w\(.*\)", "", text))) & OPTIONS


def is_prose(text):
    return text.isprintable() and not re.search(r"  | [,;]|,[,.]|\b(or|and|[Pp]ass|with)\.$", text)


@pytest.mark.parametrize("call", PARAMETERS)
def test_no_message_offers_a_call_what_it_lacks(call, advice):
    for message in advice:
        text = reworded(message, python_spelling(PARAMETERS[call]))
        named = set(re.findall(r"\w+", text.lower())) & set(PARAMETERS)
        assert offered(text) <= {o for name in {call} | named for o in PARAMETERS[name]}, text
        assert is_prose(text), text


@pytest.mark.parametrize("tables", [PLANT_TABLES, DELAY_TABLES, IDENTIFIED_TABLES])
@pytest.mark.parametrize("from_toml", [False, True])
def test_no_message_offers_the_command_python(tables, from_toml, advice):
    flags = set(parser()._option_string_actions)
    flags = flags if "data" in tables and not from_toml else {"--time-limit"}
    for message in advice:
        text = for_the_command(message, None, tables, from_toml=from_toml)
        assert not offered(text), text
        assert not set(re.findall(r"(?<!\.)\b(\w+)\(", text)) & set(PARAMETERS), text
        assert set(re.findall(r"--[\w-]+", text)) <= flags, text
        assert is_prose(text), text


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("Say where, with ridge= or steps=.", " Say where, with steps=."),
        ('Move it; a grid() or method="grid" can.', " Move it; a grid() can."),
        ("Pass ridge= or rank=.", ""),
        ("Pass ridge=, or record more.", " Record more."),
        ("Wait, use less, or pass ridge= or rank=.", " Wait, or use less."),
        ("If it is stable, pass max_radius=0.9 or use less.", " If it is stable, use less."),
        ('Shrink it; if it cancels, use method="grid".', " Shrink it."),
        ("Pass discount= below 1.", " Pass discount= (in error_system) below 1."),
        ("Lift again with this region=.", " Lift again with this region=."),
        (
            "Not at rank=3, ridge=2, nor in 'or rank= '.",
            " Not at rank=3, ridge=2, nor in 'or rank= '.",
        ),
    ],
)
def test_what_is_left_of_a_sentence(given, expected):
    assert reworded(f"Bad. {given}", python_spelling(("error", "steps"))) == f"Bad.{expected}"


def refusal(call, *arguments):
    with pytest.raises(kc.KoopmanError) as caught:
        call(*arguments)
    assert pickle.loads(pickle.dumps(caught.value)).args == caught.value.args
    return str(caught.value)


def test_one_refusal_reads_differently_in_each_call():
    lpv = kc.lift(kc.plant({"x": "1.5*x + x*u"}, inputs=["u"], dt=True))
    assert "Pass discount= below 0.6667" in refusal(kc.l2_optimal, lpv, REGION)
    error = kc.error_system(lpv, [[0]], REGION)
    assert "discount= (in error_system) below" in refusal(kc.certify, error, "inf")

    broken = ct.nlsys(lambda t, x, u, params: x[3], None, states=1, inputs=1, dt=True)
    assert refusal(kc.lift, broken).endswith("numbers; region= says where it is tried.")
    assert refusal(kc.linearize, broken).endswith("return numbers.")

    pole = kc.lift(kc.plant({"x": "0.5*x + u/(x - 0.3)"}, inputs=["u"], dt=True))
    assert 'method="grid"' in refusal(kc.l2_optimal, pole, REGION)
    assert "method" not in refusal(kc.error_tube, kc.error_system(pole, [[0]], REGION), 2)


def test_the_command_advises_what_can_be_typed(tmp_path, monkeypatch, capsys):
    def advised(*arguments):
        assert main(list(arguments)) == 1
        return capsys.readouterr().err

    monkeypatch.chdir(tmp_path)
    rows = [f"{t},{t % 3},{t % 5}" for t in range(30) if t != 20]
    Path("log.csv").write_text("\n".join(["t,u,y", *rows]))
    flags = ["log.csv", "--inputs", "u", "--outputs", "y", "--time", "t"]
    assert "--split to get" in advised(*flags)
    assert "With --delays 40, an episode" in advised(*flags, "--split", "--delays", "40")
    Path("a.toml").write_text('[data]\npath = "log.csv"\ninputs = "u"\noutputs = "y"\ntime = "t"')
    assert "split = true (under [data]) to get" in advised("a.toml")
    plant = 'inputs = ["u"]\ndt = true\nequations.x = "1.5*x + x*u"\n'
    Path("b.toml").write_text(plant + "region = { x = [-1, 1], u = [-1, 1] }")
    assert "discount (under [synthesis]) below" in advised("b.toml")


def test_the_cause_outlives_the_offers_in_its_sentence():
    message = "To do this, it needs more, and discount= allows too little. Give it more."
    assert reworded(message, lambda offer: None) == "To do this, it needs more. Give it more."


def test_a_warning_points_at_the_users_line():
    plant = kc.plant({"x": "0.5*x + 0.1*x**3 + u"}, inputs="u", dt=True)
    error = kc.error_system(kc.lift(plant, ["x"], region=REGION), [[1]], REGION)
    with pytest.warns(kc.KoopmanWarning) as caught:
        kc.norm(error, "inf")
    assert [warning.filename for warning in caught] == [__file__]
