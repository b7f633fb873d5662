"""From the log of a Temperature Control Lab, with two heaters, to a certified LTI model.

    python examples/tclab.py path/to/tclab.txt

The log is from APMonitor's arduino repository. It is one short run, so nothing is held out, and
the errors that are printed are those on the training data.
"""

import argparse

import pykoopctl as kc

HEATERS, TEMPERATURES = ["Heater 1", "Heater 2"], ["Temperature 1", "Temperature 2"]


def main(path):
    data = kc.read_data(path, inputs=HEATERS, outputs=TEMPERATURES, time="Time")
    # The heaters' effect may vary with the temperatures. A certificate needs a stable A.
    lpv = kc.fit_lpv(
        data, scheduling=kc.monomials(1, states=TEMPERATURES), delays=1, max_radius=0.99, refine=50
    )
    region = kc.data_region(data, model=lpv)
    model = kc.l2_optimal(lpv, region, data=data, slack=0.3)
    print(model.certificate, f"Checked without the solver: {model.certificate.verify()}", sep="\n")

    plain = kc.edmd(data, delays=1, max_radius=0.99, refine=50)
    for title, candidate in ("LPV", lpv), ("Certified LTI", model), ("EDMD, uncertified", plain):
        print(f"\n{title}\n{kc.validate(candidate, data)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="tclab.txt")
    main(parser.parse_args().path)
