"""Why pairs are refused, where several entries of the table share the reason."""

from dgstudy.study.compatibility import limitations
from dgstudy.study.compatibility.features import Limitation

LINEAR = Limitation("this needs a linear problem, and the study has none. Remove it")
PARTITION = {
    "discontinuous": Limitation(
        'the spaces must be "DG", and come from `s.arguments` or `s.local`. Take sipg',
        limitations.on_partitions,
        rare=True,
    ),
    "continuous": Limitation(
        "a space that joins cells needs matching facets. Take sipg", limitations.on_partitions
    ),
    "traces": Limitation(
        "a trace may be neither continuous nor that of a multiplier. Take sipg",
        limitations.on_partitions,
        rare=True,
    ),
    "bounds": Limitation(
        "a lower bound holds at nodes, which a partition's cells do not have. Take a conforming "
        "mesh with one degree and its usual space"
    ),
}
ESTIMATOR = dict.fromkeys(
    ["fluxes", "traces"],
    Limitation(
        "a flux needs a discontinuous solution, and a trace the solution's degree. Otherwise bring "
        "an estimator, as `Forms.estimator`",
        limitations.of_estimator,
        rare=True,
    ),
) | {
    "bounds": Limitation(
        "the residual does not vanish on the contact set, so it estimates no error. Refine "
        "uniformly, or bring an estimator, as `Forms.estimator`",
        limitations.of_estimator,
    )
}
ALGEBRAIC = Limitation(
    "an explicit scheme inverts the mass matrix, and a pressure, a flux or a trace has no time "
    "derivative to give it one. Take an implicit scheme, or a method that solves for u alone"
)
ON_SURFACES = {
    "on a surface, a further unknown would have to stay tangential or follow both conormals. Take "
    "sipg or cg": "lifting fluxes traces multipliers",
    "this is built for the cells of a flat domain, and the mesh is a surface. Remove it": (
        "periodicity agglomeration degrees layers bounds conservation limiter dispersion regions"
    ),
    "on a surface, the estimator would miss the geometric error. Refine uniformly, without it": (
        "estimator adaptivity"
    ),
}

STEADY_GOAL = Limitation(
    "the adjoint problem is not solved backwards in time. Remove the goal, or take a steady problem"
)


LAKE = (
    "a bottom is projected cell by cell, so a lake would not stay at rest. Take a conforming mesh "
    "with one degree and its usual space"
)
AFTER_STAGES = (
    "a limiter follows each stage of an explicit scheme for ∂u/∂t alone. Take ssprk3, with "
    "final_time"
)
NO_RESIDUAL_BOUND = (
    "no residual estimator is known to bound a conservation law's error. Refine uniformly, or "
    "bring an estimator, as `Forms.estimator`"
)
ONLY_REAL = Limitation(
    "multipliers, bounds, regions and conservation laws need real fields. State the real and the "
    "imaginary part as two fields of your own equation"
)
OF_BOTH_PARTS = Limitation(
    "with complex data, eigenvalues and constants would be those of the real system for both "
    "parts, and not the complex form's. Remove them, or take real data"
)
OF_LAWS = {
    **dict.fromkeys(
        ["advection", "bounds", "waves"],
        Limitation(
            "a conservation law is of first order in time, and has a flux in place of a wind or an "
            'obstacle. For bounds, take `limiter = "bounds"`'
        ),
    ),
    **dict.fromkeys(["eigenvalues", "constants"], LINEAR),
    **dict.fromkeys(
        ["estimator", "adaptivity"],
        Limitation(
            NO_RESIDUAL_BOUND,
            lambda c: NO_RESIDUAL_BOUND * bool(c.forms and not c.forms.estimator),
        ),
    ),
}


POINT_SOURCES = "a point source may lie outside its field's regions. Give a narrow source instead"
OF_REGIONS = {
    **dict.fromkeys(
        ["lifting", "traces"],
        Limitation(
            "liftings and traces have one value on a facet, and an interface has two sides. Take "
            "an interior penalty, mixed or continuous method"
        ),
    ),
    **dict.fromkeys(
        ["agglomeration", "degrees"],
        Limitation(
            "regions and interfaces are measured on conforming cells. Take a conforming mesh with "
            "one degree and its usual space"
        ),
    ),
    **dict.fromkeys(
        ["eigenvalues", "constants", "estimator", "adaptivity"],
        Limitation(
            "its norms and residuals have no terms on an interface. Leave it out, and refine "
            "uniformly"
        ),
    ),
    **dict.fromkeys(
        ["bounds", "conservation", "limiter", "dispersion"],
        Limitation(
            "bounds, numerical fluxes, limiters and plane waves act on the whole mesh. Leave them "
            "out, or state the equation without regions"
        ),
    ),
}
