"""Time a compiled quadrotor, and measure exported controllers on a Cortex-M4.

Run it with OPENBLAS_NUM_THREADS=1, and name ``speed`` or ``sizes`` to run only that. The first
fails if any step takes a tenth of the sampling time, or differs from Python's by 1e-6 of the
input's range. The second needs arm-none-eabi-gcc with newlib.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import pykoopctl as kc

HORIZON, STEPS, DT, REPEATS = 20, 60, 0.05, 5
CORTEX_M4 = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -Os"
FIRMWARE = """#include "controller.h"
static controller_state state;
static double measured[CONTROLLER_MEASUREMENTS], input[CONTROLLER_INPUTS];
int main(void) { return controller_step(&state, measured, 0, 0, input); }
"""


def quadrotor():
    """Return a twelve-state quadrotor in Euler angles, its model at hover, and options for MPC."""
    equations = {
        "x": "vx",
        "y": "vy",
        "z": "vz",
        "vx": "T/m*(cos(ps)*sin(th)*cos(ph) + sin(ps)*sin(ph)) - k/m*vx",
        "vy": "T/m*(sin(ps)*sin(th)*cos(ph) - cos(ps)*sin(ph)) - k/m*vy",
        "vz": "T/m*cos(th)*cos(ph) - g - k/m*vz",
        "ph": "p + (q*sin(ph) + r*cos(ph))*tan(th)",
        "th": "q*cos(ph) - r*sin(ph)",
        "ps": "(q*sin(ph) + r*cos(ph))/cos(th)",
        "p": "((Iy - Iz)*q*r + tx)/Ix",
        "q": "((Iz - Ix)*p*r + ty)/Iy",
        "r": "((Ix - Iy)*p*q + tz)/Iz",
    }
    params = {"m": 0.468, "g": 9.81, "k": 0.25, "Ix": 4.856e-3, "Iy": 4.856e-3, "Iz": 8.801e-3}
    inputs = {"T": (2.5, 7), "tx": (-0.05, 0.05), "ty": (-0.05, 0.05), "tz": (-0.02, 0.02)}
    states = dict.fromkeys(equations, (-2, 2)) | dict.fromkeys(["ph", "th", "ps"], (-0.4, 0.4))
    plant = kc.plant(equations, inputs=list(inputs), dt=0, params=params)
    hover = np.zeros(12), [params["m"] * params["g"], 0, 0, 0]
    lpv = kc.lift(plant, list(states), region=states | inputs, operating_point=hover)
    Q, R = ({name: 4 / np.ptp(ends) ** 2 for name, ends in b.items()} for b in (states, inputs))
    R = {name: weight / 100 for name, weight in R.items()}  # The inputs then saturate.
    sampled = kc.sample(plant, DT, region=states | inputs)
    return sampled, lpv, {"Q": Q, "R": R, "input_bounds": inputs, "dt": DT}


def timed(controller, states):
    """Return the inputs, and the CPU seconds of each step."""
    controller.reset()
    inputs, seconds = [], []
    for x in states:
        start = time.process_time()
        inputs.append(controller.compute(x))
        seconds.append(time.process_time() - start)
    return np.array(inputs), np.array(seconds)


def speed():
    plant, lpv, options = quadrotor()
    ends, passed = np.transpose([*options["input_bounds"].values()]), True
    print(f"Quadrotor, horizon {HORIZON}, sampled every {1e3 * DT:.0f} ms: median and worst ms")
    for warm_start in False, True:
        original = kc.mpc(lpv, HORIZON, warm_start=warm_start, **options)
        compiled, states = original.compile(), [np.r_[1, -1, 0.5, 0, 0, 0, 0.2, 0.2, 0.2, 0, 0, 0]]
        while len(states) < STEPS:
            states.append(plant.dynamics(0, states[-1], compiled.compute(states[-1])))
        expected, slow = timed(original, states)
        runs = [timed(compiled, states) for _ in range(REPEATS)]
        fast = np.median([seconds for _, seconds in runs], axis=0)
        error = np.max(np.abs(runs[0][0] - expected) / np.ptp(ends, axis=0))
        print(
            f"  {warm_start=!s:5}: Python {1e3 * np.median(slow):.1f}, {1e3 * slow.max():.1f}; "
            f"compiled {1e3 * np.median(fast):.2f}, {1e3 * fast.max():.2f}; they differ by "
            f"{error:.0e} of the range, and {np.isclose(expected[:, None], ends).sum()} inputs "
            "are at a bound"
        )
        passed &= fast.max() < DT / 10 and error < 1e-6
    return passed


def footprint(controller):
    """Return the bytes of flash with the libraries, of static RAM, and of all own stack frames."""
    with tempfile.TemporaryDirectory() as scratch:
        kc.export(controller, scratch)
        Path(scratch, "main.c").write_text(FIRMWARE)
        flags = f"-std=c99 -Wall -Wextra -pedantic -Werror {CORTEX_M4} -fstack-usage"
        link = "-lm --specs=nano.specs -nostartfiles -Wl,--gc-sections,-e,main -o firmware"
        command = f"arm-none-eabi-gcc {flags} -ffunction-sections main.c controller.c {link}"
        subprocess.run(command.split(), cwd=scratch, check=True)
        table = subprocess.check_output(["arm-none-eabi-size", "firmware"], cwd=scratch)
        text, data, zeroed = map(int, table.splitlines()[1].split()[:3])
        frames = "".join(path.read_text() for path in Path(scratch).glob("*controller.su"))
    return text + data, data + zeroed, sum(int(row.split()[-2]) for row in frames.splitlines())


def sizes():
    example, (_, flying, options) = kc.gallery.pendulum(), quadrotor()
    lpv, bounded = example.lift(), {"input_bounds": (-2, 2)}
    model = lpv.frozen([0, 0], [0])
    sensor = kc.kalman(lpv, process_noise=1e-4, sensor_noise=1e-4, measured="theta")
    tracking = {"estimator": sensor, "track": "theta", "offset_free": True, **bounded}
    controllers = {
        "Pendulum, feedback": kc.state_feedback(model, kc.lqr(model, 1, 1)[0], **bounded),
        "Pendulum, LTI MPC": kc.mpc(model, HORIZON, 1, 1, **bounded),
        "Pendulum, LPV MPC": kc.mpc(lpv, HORIZON, 1, 1, **bounded),
        "  with a filter, track and offset_free": kc.mpc(lpv, HORIZON, 1, 1, **tracking),
        "Quadrotor, LPV MPC": kc.mpc(flying, HORIZON, **options),
        "  with moves=5": kc.mpc(flying, HORIZON, moves=5, **options),
    }
    print(f"{f'Cortex-M4, horizon {HORIZON}, in KiB':40}{'flash':>8}{'RAM':>8}{'stack':>8}")
    for name, controller in controllers.items():
        print(f"{name:40}" + "".join(f"{size / 1024:8.1f}" for size in footprint(controller)))
    return True


if __name__ == "__main__":
    parts = {"speed": speed, "sizes": sizes}
    results = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(results))
