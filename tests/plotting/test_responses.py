import pickle

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import pykoopctl as kc

STATE, INPUT = r"$\frac$", "_$u^$"
T = np.arange(4)
PLANT = kc.plant({STATE: f"0.5*`{STATE}` + (1 + `{STATE}`)*`{INPUT}`"}, inputs=[INPUT], dt=True)
LPV = kc.lift(PLANT)
MODEL = LPV.frozen([0], [0])
REGION = kc.box({STATE: (-1, 1), INPUT: (-0.1, 0.1)})


def logged(folder, **options):
    path = folder / "log.csv"
    path.write_text(f"t,{INPUT},{STATE}\n" + "".join(f"{k},{k % 2},{k / 2}\n" for k in range(8)))
    return kc.read_data(path, time="t", inputs=INPUT, outputs=STATE, **options)


def drawn(plot):
    """Return the texts of a figure as a reader sees them."""
    plot.figure.canvas.draw()
    texts = [text.get_text() for text in plot.figure.findobj(Text)]
    plt.close(plot.figure)
    return " ".join(texts).replace(r"\$", "$")


RESPONSES = {
    "predict": lambda _: kc.predict(LPV, T, 0.1, [0]),
    "plan": lambda _: kc.mpc(MODEL, 3, 1, 1, name="$^$").plan([1]),
    "worst case": lambda _: kc.worst_case(kc.error_system(LPV, MODEL, REGION), steps=4).response,
    "data": logged,
    "episodes": lambda folder: logged(folder, split=True),
    "pickled": lambda _: pickle.loads(pickle.dumps(kc.predict(LPV, T, 0.1, [0])(squeeze=False))),
}


@pytest.mark.parametrize("source", RESPONSES)
def test_names_are_drawn_as_text_and_stay_as_they_were(source, tmp_path):
    response = RESPONSES[source](tmp_path)
    texts = drawn(response.plot(plot_inputs=True))
    assert STATE in texts
    assert INPUT in texts
    one = response[0] if source == "episodes" else response
    assert isinstance(one, ct.TimeResponseData)
    assert (one.output_labels, one.input_labels) == ([STATE], [INPUT])


def test_names_in_a_legend_are_text_and_a_title_that_is_asked_for_is_typeset():
    plot = kc.predict(LPV, T, 0.1, [0]).plot(plot_inputs="overlay", title="$x^2$")
    assert plot.figure.get_suptitle() == "$x^2$"
    assert INPUT in drawn(plot)


def test_names_in_a_comparison_of_controllers():
    table = kc.compare_controllers(PLANT, {"$_$": kc.mpc(MODEL, 3, 1, 1)}, T, [0.1], 1, 1)
    texts = drawn(table.plot())
    assert all(name in texts for name in (STATE, INPUT, "$_$"))
