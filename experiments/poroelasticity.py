"""Does a three-field method for Biot's equations keep its rates as the solid gets incompressible?

    mpirun -n 2 python experiments/poroelasticity.py [FOLDER]

It does. With the total pressure as a field of its own, the displacement and the fluid's pressure
converge at 2 in H1, and their errors hardly change from λ = 1 to λ = 10⁶. Crank–Nicolson does as
well as BDF2, though only one of the three equations has a time derivative. The equation and the
method are the 40 lines of docs/examples/biot.py.
"""

import sys
from pathlib import Path

import dgstudy

study = dgstudy.Study(
    problem={
        "equation": "biot",
        "lambda": "lambda",
        # The divergence is of the size 1/λ, so that the total pressure stays bounded.
        "exact": ["exp(x)*cos(y)*cos(2*t) + sin(pi*x*y)*t/lambda", "-exp(x)*sin(y)*cos(2*t)"],
        "exact_p": "cos(pi*x)*sin(2*y)*exp(-t)",
        "final_time": 0.5,
    },
    mesh={"cell": "triangle"},
    sweep={
        "method": "three_field",
        "n": [4, 8, 16],
        "degree": 2,
        "scheme": ["crank-nicolson", "bdf2"],
        "steps": "n",
    },
    parameters={"lambda": [1, 1e6]},
    methods=[Path(__file__).parents[1] / "docs/examples/biot.py"],
    name="poroelasticity",
)
results = study.run(out=sys.argv[1] if len(sys.argv) > 1 else "out/poroelasticity")
results.show()

finest = results.to_pandas().query("n == 16")
assert (finest[["rate_u_H1", "rate_p_H1"]] > 1.9).all(axis=None)
for errors in finest.error_u_H1, finest.error_p_H1:
    assert errors[finest["lambda"] > 1].max() < 1.1 * errors[finest["lambda"] == 1].min()
