"""Each recursion and LU mode against a dense solve of the same KKT system."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg

import pyfatrop_mu as pf
from pyfatrop_mu._binding.linear import NativeLq
from pyfatrop_mu._linear.lq import LqBlocks, pack

PATHS = [(lu, False) for lu in ("standard", "dense", "structured", "auto")]
PATHS += [(lu, True) for lu in ("dense", "structured", "auto")]


def random_stages(rng, *, most=9, density=1.0, shift=1.0, spread=0.0, coupling=0.0):
    """Uneven stages, some of them empty, whose G_u has any rank."""
    count = rng.integers(1, 6)
    states = np.r_[rng.integers(0, most + 1, count), 0]
    stages = []
    for k in range(count):
        nu, nx = rng.integers(0, most + 1), states[k]
        n = nu + nx

        def matrix(rows, cols=n):
            return rng.normal(size=(rows, cols)) * (rng.random((rows, cols)) < density)

        rows, inequalities = rng.integers(0, min(n, nu + 2) + 1), rng.integers(0, 4)
        block = rng.integers(rows + 1), rng.integers(nu + 1)
        equality = matrix(rows)
        if rng.random() < 0.3:
            rank = rng.integers(min(rows, nu) + 1)
            equality[:, :nu] = matrix(rows, rank) @ matrix(rank, nu) + coupling * matrix(rows, nu)
        equality[: block[0], nu - block[1] : nu] = 0
        root, scale = matrix(n), 10.0 ** rng.uniform(-spread, spread, n)
        heights = rows, states[k + 1], inequalities
        stages.append(
            LqBlocks(
                controls=nu,
                hessian=(root @ root.T / max(n, 1) + shift * np.eye(n)) * np.outer(scale, scale),
                gradient=rng.normal(size=n),
                equality=equality * 10.0 ** rng.uniform(-spread / 2, spread / 2, (rows, 1)),
                dynamics=matrix(states[k + 1]),
                inequality=matrix(inequalities),
                residuals=tuple(rng.normal(size=height) for height in heights),
                damping=10.0 ** rng.uniform(-1, 1, inequalities),
                zero_block=block,
            )
        )
    return stages


def dense_system(stages, data):
    """The KKT matrix, and its equality and dynamics rows."""
    parts = ("equality", "dynamics", "inequality")
    G, F, C = (scipy.linalg.block_diag(*(getattr(s, part) for s in stages)) for part in parts)
    starts = np.cumsum([len(s.gradient) for s in stages])
    next_states = [
        j
        for start, s in zip(starts, stages[1:], strict=False)
        for j in start + np.arange(s.controls, len(s.gradient))
    ]
    F[np.arange(len(F)), np.array(next_states, int)] -= 1
    J = np.vstack([G, F, C])
    damping = np.zeros(len(G)) if data.equality_damping is None else data.equality_damping
    of_dynamics = np.zeros(len(F)) if data.dynamics_damping is None else data.dynamics_damping
    W = scipy.linalg.block_diag(*(s.hessian for s in stages)) + np.diag(data.primal_damping)
    D = np.diag(np.r_[damping, of_dynamics, data.inequality_damping])
    return np.block([[W, J.T], [J, -D]]), np.vstack([G, F])


def smallest_singular_value(matrix):
    if len(matrix) > matrix.shape[1]:
        return 0.0
    return np.linalg.svd(matrix, compute_uv=False).min() if matrix.size else 1.0


def solvable_systems(seed, count, *, damped=False, relaxed=0.0, **options):
    """`relaxed` is the share of dynamics rows that are damped."""
    rng = np.random.default_rng(seed)
    while count:
        stages = random_stages(rng, **options)
        structure, data = pack(stages)
        data = dataclasses.replace(
            data,
            primal_damping=rng.choice([0, 0.3]) * rng.random(len(data.gradient)),
            equality_damping=rng.uniform(0.1, 1, structure.sizes[:, 2].sum()) if damped else None,
        )
        if relaxed:
            rows = structure.sizes[1:, 1].sum()
            damping = 10.0 ** rng.uniform(-6, 2, rows) * (rng.random(rows) < relaxed)
            data = dataclasses.replace(data, dynamics_damping=damping)
        kkt, constraints = dense_system(stages, data)
        if len(data.gradient) and (damped or smallest_singular_value(constraints) > 1e-2):
            count -= 1
            yield structure, data, kkt


def residual(kkt, data, outcome):
    solution = np.r_[outcome.step, outcome.multipliers]
    error = kkt @ solution + np.r_[data.gradient, data.residuals]
    return np.abs(error).max() / (np.abs(kkt) @ np.abs(solution)).max(initial=1)


@pytest.mark.parametrize(("lu", "own"), PATHS)
@pytest.mark.parametrize(
    "options",
    [{}, {"density": 0.35}, {"damped": True}, {"most": 26}, {"most": 26, "density": 0.15}],
)
def test_step_matches_dense_solve(lu, own, options):
    rng = np.random.default_rng(0)
    for structure, data, kkt in solvable_systems(1, 12 if "most" in options else 40, **options):
        solver = NativeLq(structure, lu=lu, own_recursion=own)
        for reuse in ("nothing", "factorisation", "jacobian", "nothing"):
            data = dataclasses.replace(data, gradient=rng.normal(size=len(data.gradient)))
            outcome = solver.solve(data, reuse)
            assert outcome.verdict == "solved"
            expected = np.linalg.solve(kkt, -np.r_[data.gradient, data.residuals])
            found = np.r_[outcome.step, outcome.multipliers]
            assert np.abs(found - expected).max() <= 1e-6 * np.abs(expected).max()
            assert residual(kkt, data, outcome) < 1e-9


@pytest.mark.parametrize("lu", ["dense", "structured", "auto"])
@pytest.mark.parametrize(
    "options", [{}, {"spread": 2}, {"coupling": 1e-7}, {"density": 0.3, "spread": 1}]
)
def test_residual_stays_within_ten_times_fatrops(lu, options):
    residuals = []
    for structure, data, kkt in solvable_systems(2, 100, **options):
        fatrops = NativeLq(structure, lu="standard", own_recursion=False).solve(data)
        ours = NativeLq(structure, lu=lu, own_recursion=True).solve(data)
        if fatrops.verdict == ours.verdict == "solved":
            residuals.append([residual(kkt, data, outcome) for outcome in (ours, fatrops)])
    assert len(residuals) > 60
    ours, fatrops = np.quantile(residuals, [0.5, 0.9, 1.0], axis=0).T
    assert (ours <= 10 * fatrops).all()


@pytest.mark.parametrize(("lu", "own"), PATHS)
def test_inertia_verdict_away_from_the_threshold(lu, own):
    verdicts = set()
    for structure, data, kkt in solvable_systems(3, 120, shift=-0.35):
        eigenvalues = np.linalg.eigvalsh(kkt)
        if np.abs(eigenvalues).min() > 1e-3:
            is_minimum = (eigenvalues > 0).sum() == len(data.gradient)
            verdict = NativeLq(structure, lu=lu, own_recursion=own).solve(data).verdict
            assert verdict == ("solved" if is_minimum else "indefinite")
            verdicts.add(verdict)
    assert len(verdicts) == 2


@pytest.mark.parametrize("relaxed", [0.5, 1.0])
@pytest.mark.parametrize("options", [{}, {"most": 26, "density": 0.15}, {"shift": -0.35}], ids=str)
def test_damped_dynamics_match_a_dense_solve(options, relaxed):
    verdicts = []
    for structure, data, kkt in solvable_systems(4, 70, damped=True, relaxed=relaxed, **options):
        eigenvalues = np.linalg.eigvalsh(kkt)
        if np.abs(eigenvalues).min() < 1e-3:
            continue
        solver = NativeLq(structure, lu="auto", own_recursion=True)
        verdicts.append(solver.solve(data).verdict)
        is_minimum = (eigenvalues > 0).sum() == len(data.gradient)
        assert verdicts[-1] == ("solved" if is_minimum else "indefinite")
        if is_minimum:
            data = dataclasses.replace(data, gradient=1 - data.gradient)
            outcome = solver.solve(data, "factorisation")
            expected = np.linalg.solve(kkt, -np.r_[data.gradient, data.residuals])
            found = np.r_[outcome.step, outcome.multipliers]
            assert np.abs(found - expected).max() <= 1e-7 * np.abs(expected).max()
    assert verdicts.count("solved") >= 10 and ("indefinite" in verdicts) == ("shift" in options)


def test_an_inertia_retry_does_not_eliminate_again():
    stage = {"R": np.eye(3), "Gu": np.ones((1, 3))}
    blocks = pf._linear.lq._assemble(0, *pf._linear.lq._read_sizes(0, stage), None)
    structure, data = pack([blocks])
    solver = NativeLq(structure, lu="dense", own_recursion=True)
    assert solver.solve(data).counts["lu_dense"] == 1
    assert solver.solve(data, "jacobian").counts["lu_dense"] == 0


def double_integrator():
    stage = {"R": [[1.0]], "Q": np.eye(2), "A": [[1, 1], [0, 1]], "B": [[0], [1]]}
    return [stage | {"Gx": np.eye(2), "g": [-1, 0]}, stage, {"Gx": np.eye(2)}]


@pytest.mark.parametrize(("lu", "own"), PATHS)
def test_solve_lq_carries_terminal_rows_back(lu, own):
    solution = pf.solve_lq(double_integrator(), lu=lu, riccati="fast" if own else "fatrop")
    assert np.allclose(solution.x, [[1, 0], [1, -1], [0, 0]])
    assert np.allclose(solution.u[:2], [[-1], [1]])
    assert np.allclose(solution.dynamics_multipliers, [[4, 1], [3, -1]])
    assert np.allclose(solution.equality_multipliers[2], [3, -1])
    ran = {name for name, count in solution.counters.items() if name.startswith("lu_") and count}
    # For blocks this small, "auto" takes Fatrop's LU in its recursion, and the dense one in ours.
    expected = lu if lu != "auto" else "dense" if own else "standard"
    assert ran == {f"lu_{expected}"}


@pytest.mark.parametrize("riccati", ["fast", "fatrop"])
def test_solve_lq_says_why_there_is_no_solution(riccati):
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        pf.solve_lq([{"R": [[-1.0]]}], riccati=riccati)
    with pytest.raises(np.linalg.LinAlgError, match="dependent"):
        pf.solve_lq([{"R": np.eye(2), "Gu": np.ones((2, 2))}], riccati=riccati)


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([], "at least one stage"),
        ([{"R": np.eye(2), "r": [1, 2, 3]}], r"r of stage 0 must have shape \(2,\)"),
        ([{"Q": np.eye(2), "A": np.eye(2)}], "2 rows, but 0 states follow"),
        ([{"GU": np.eye(2)}], "did you mean 'Gu'"),
        ([{"R": [[np.inf]]}], "finite"),
        ([{"R": np.eye(2), "Gu": np.ones((1, 2)), "zero_block": (1, 1)}], "declared zero"),
    ],
)
def test_solve_lq_refuses_bad_input(stages, message):
    with pytest.raises(ValueError, match=message):
        pf.solve_lq(stages)
