"""How time and memory grow with the mixtures, the classes and the populations, at α = 0.9."""

import jax
from timing import case, compiled, mixtures, publish, start

import jaxtraffic as jt

CLASSES = [(4, 3), (8, 6), (16, 12), (32, 24), (64, 48)]
POPULATIONS = [tuple(range(9, 9 - count, -1)) for count in (1, 2, 4, 8)]

out, records = start(__doc__), []
for count in (10**6, 10**7):
    model = case()
    density = mixtures(model, count)
    compile_s, run_s, result = compiled(jt.equilibrium, model, density, repeats=3)
    # No chunk divides an odd count, which is the worst case for memory.
    memory, odd_memory = (
        jax.jit(jt.equilibrium).lower(model, x).compile().memory_analysis().temp_size_in_bytes
        for x in (density, density[1:])
    )
    records.append(
        {
            "mixtures": count,
            "compile_s": compile_s,
            "run_s": run_s,
            "ratio": run_s / (records[0]["run_s"] if records else run_s),
            "working_mb": memory / 1e6,
            "working_mb_odd_count": odd_memory / 1e6,
            "converged": float(result.converged.mean()),
        }
    )
    del result, density
publish(records, out / "mixtures.csv")

records = []
for classes in CLASSES + POPULATIONS:
    model = case(classes)
    compile_s, run_s, result = compiled(jt.equilibrium, model, mixtures(model, 20_000), repeats=5)
    records.append(
        {
            "classes": str(classes),
            "compile_s": compile_s,
            "microseconds_each": run_s / 20_000 * 1e6,
            "converged": float(result.converged.mean()),
        }
    )
publish(records, out / "classes.csv")
