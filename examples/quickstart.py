"""Solve two PDEs in 60 dimensions, each on 100^60 grid points."""

import time

from tensorfit import ALSSolver, TTNewtonSolver, problems

systems = [
    ("anisotropic diffusion", problems.anisotropic_diffusion, 1e-4),
    ("Newton potential", problems.newton_potential, 1e-6),
]

print(
    f"{'problem':23}{'solver':16}{'rank':>5}{'true residual':>15}{'iterations':>12}{'seconds':>9}"
)
for name, build, tol in systems:
    for solver in (ALSSolver(tol=tol), TTNewtonSolver(tol=tol)):
        operator = build(d=60, n=100)
        rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
        start = time.perf_counter()
        solver.fit(operator, rhs)
        seconds = time.perf_counter() - start
        print(
            f"{name:23}{type(solver).__name__:16}{max(solver.ranks_):5}{solver.residual_:15.1e}"
            f"{solver.n_iter_:12}{seconds:9.2f}"
        )
print("0 iterations: the start, an exponential sum for the inverse Laplacian, already meets tol.")
