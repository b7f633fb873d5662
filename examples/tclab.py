"""From the log of a Temperature Control Lab, with two heaters, to a controller in C.

    python examples/tclab.py path/to/tclab.txt firmware

The log is from APMonitor's arduino repository. It is one short run, so nothing is held out but the
folds of `identify`, and the tube is relative to the fit.
"""

import argparse

import pykoopctl as kc

HEATERS, TEMPERATURES = ["Heater 1", "Heater 2"], ["Temperature 1", "Temperature 2"]


def main(path, folder):
    data = kc.read_data(path, inputs=HEATERS, outputs=TEMPERATURES, time="Time")
    fit = kc.identify(data)
    model = kc.tube_optimal(kc.lift(fit.plant, region=fit.region), fit.region, steps=20)
    print(fit, model.certificate, sep="\n\n")

    controller = kc.mpc(
        model,
        horizon=20,
        Q=dict.fromkeys(TEMPERATURES, 1),
        R=0.01,
        input_bounds=(0, 100),
        track=TEMPERATURES,
        offset_free=True,
        estimator=kc.kalman(model, process_noise=1e-3, sensor_noise=0.1**2),
        name="tclab",
    )
    units = dict.fromkeys(HEATERS, "%") | dict.fromkeys(TEMPERATURES, "deg C")
    print("\nWritten:", *kc.export(controller, folder, units=units))
    return fit, model, controller


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="tclab.txt")
    parser.add_argument("folder", help="where to write the C sources")
    main(**vars(parser.parse_args()))
