"""On random NLPs, we evaluate what CasADi does, and it confirms every success."""

import functools

import casadi as ca
import numpy as np
import pytest
from model_values import evaluate, formulated
from mx_nodes import NODES
from random_nlps import FAMILIES, faults, random_nlp

import pyfatrop_mu as pf

SEEDS = range(3 * len(NODES))
case_of = functools.cache(random_nlp)


def operations_in(function):
    graphs = [own for own in (function, *function.find_functions()) if own.is_a("MXFunction")]
    return {own.instruction_id(i) for own in graphs for i in range(own.n_instructions())}


def test_the_cases_have_every_kind_of_node_that_casadi_can_evaluate():
    found = set()
    for case in map(case_of, SEEDS):
        nlp = case.nlp
        found |= operations_in(ca.Function("nlp", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]]))
    names = [name for name in dir(ca) if name.startswith("OP_")]
    missing = {name[3:] for name in names if getattr(ca, name) not in found}
    # A symbol is an INPUT in a function, and no MX expression gives the others.
    missing -= {"PARAMETER", "ASSIGN", "MAP", "NORM2", "SUBREF", "SUBASSIGN"}
    matrix, others = ca.MX.sym("matrix", 2, 2), {"INVERSE": ca.inv_node, "DETERMINANT": ca.det}
    assert missing <= others.keys()
    for name in missing:
        with pytest.raises(RuntimeError, match="'eval' not defined"):
            ca.Function("try", [matrix], [others[name](matrix)])(np.eye(2))
    assert {case_of(seed).family for seed in SEEDS} == set(FAMILIES)


@pytest.mark.parametrize("expand", [True, False])
def test_values_and_derivatives_are_casadis(expand):
    for seed in SEEDS:
        case, rng = case_of(seed), np.random.default_rng(seed)
        if case.node == "custom directions" and not expand:
            continue  # CasADi then decides where they count
        nlp = formulated(pf.Nlp(case.nlp), expand=expand)
        for _ in range(2):
            point = case.random_point(rng)
            for ours, theirs in zip(evaluate(nlp, *point), case.reference(*point), strict=True):
                theirs = theirs.full().reshape(ours.shape)
                slack = 1e-13 * np.abs(theirs).max(axis=-1, keepdims=True)
                assert np.allclose(ours, theirs, rtol=1e-10, atol=1e-12 + slack), (seed, case.node)


@pytest.mark.parametrize("lu", ["auto", "standard"])
def test_casadi_confirms_every_success(lu):
    successes, wrong = 0, {}
    for seed in SEEDS:
        case = case_of(seed)
        solver = pf.nlpsol("s", case.nlp, {"compile": False, "lu": lu, "max_iter": 200})
        solution = solver(**case.arguments)
        if solver.stats()["success"]:
            successes += 1
            values = case.reference(solution["x"], case.arguments["p"], 0)[0]
            assert np.allclose(ca.vertcat(solution["g"], solution["f"]), values, 1e-9, 1e-9), seed
            if found := faults(case, solution):
                wrong[seed] = case.family, case.node, found
    assert not wrong
    assert successes > 0.7 * len(SEEDS)


def test_a_point_that_is_no_solution_has_faults():
    case = case_of(0)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solution = ca.nlpsol("s", "ipopt", case.nlp, options)(**case.arguments)
    assert not faults(case, solution)
    assert "stationarity" in faults(case, solution | {"x": solution["x"] + 0.01 * case.unit})
    assert "complementarity" in faults(case, solution | {"lam_x": solution["lam_x"] + 0.01})
    tightened = case._replace(arguments=case.arguments | {"lbx": solution["x"].full()[:, 0] + 0.01})
    assert "violation" in faults(tightened, solution)


@pytest.mark.parametrize("seed", [5463, 9348])
def test_the_objective_has_its_custom_derivative_in_a_map(seed):
    case = random_nlp(seed)
    assert case.node == "custom directions"
    assert faults(case, pf.nlpsol("s", case.nlp)(**case.arguments)) == {}
