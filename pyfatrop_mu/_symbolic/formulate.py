"""From blocks of CasADi functions to a sparse NLP."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.builder import Builder
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.progress import report_step
from pyfatrop_mu._structure.quasi_newton import quasi_newton_blocks
from pyfatrop_mu._structure.sparse_nlp import Evaluation, MemoryPlan, SparseNlp, Terms
from pyfatrop_mu._symbolic.block import Block
from pyfatrop_mu._symbolic.foreign import ForeignParts
from pyfatrop_mu._symbolic.reader import Reader, UnreadableError


def formulate(
    blocks: Sequence[Block],
    variables: int,
    rows: int,
    parameters: int,
    options: Options,
    *,
    may_lift: bool = False,
) -> SparseNlp:
    """`may_lift` lets the states along a chain of calls become variables."""
    sizes, seconds = (variables, rows, parameters), dict[str, float]()
    why = "the option expand asks for it"
    if options.expand or all(block.function.is_a("SXFunction") for block in blocks):
        try:
            return _formulate_natively(blocks, sizes, options, may_lift, seconds)
        except UnreadableError as error:
            why = str(error)
    with _timing("CasADi's derivatives", seconds):
        from pyfatrop_mu._symbolic.opaque import formulate_opaque  # SciPy is slow to import

        nlp = formulate_opaque(blocks, MemoryPlan(*sizes), options, why)
    nlp.evaluation.seconds = seconds
    return nlp


@contextmanager
def _timing(step: str, seconds: dict[str, float]) -> Iterator[None]:
    report_step(step)
    started = time.perf_counter()
    try:
        yield
    finally:
        seconds[step] = time.perf_counter() - started


def _formulate_natively(
    blocks: Sequence[Block],
    sizes: tuple[int, int, int],
    options: Options,
    may_lift: bool,
    seconds: dict[str, float],
) -> SparseNlp:
    foreign, hessian = ForeignParts(), options.hessian
    # Fatrop's loop cannot hide lifted variables, and they would hide the squares of a cost.
    may_lift = may_lift and not options.method.uses_fatrop and hessian != "gauss_newton"
    with Builder(foreign.derive, may_emit=options.compile is not False) as builder:
        with _timing("reading", seconds):
            reader = Reader(builder, foreign, keeps_integrators=options.integrators == "casadi")
            for block in blocks:
                builder.add_block(
                    reader.graph_of(block.function), block.variables, block.parameters, block.rows
                )
        with _timing("differentiating", seconds):
            traits = may_lift, reader.is_vectorised
            if (outcome := builder.finish(sizes, hessian, *traits)) == native.NO_HESSIAN:
                outcome = builder.finish(sizes, hessian := "quasi_newton", *traits)
        if outcome != native.BUILT:
            raise UnreadableError("one of its elements ties too many variables together")

        lifted, size, exchange, elements, shapes = builder.ints("counts").tolist()
        instructions = int(builder.ints("code_sizes").sum())
        evaluation = Evaluation(
            True, reader.parts, lifted, elements, shapes, instructions, 0, seconds
        )
        if options.compile:
            with _timing("compiling", seconds):
                from pyfatrop_mu._symbolic.compiler import compile_kernels

                evaluation.compiled = compile_kernels(builder)
        with _timing("sparsity", seconds):
            plan = MemoryPlan(sizes[0] + lifted, sizes[1] + lifted, sizes[2])
            plan.size, plan.stored = (
                size,
                (builder.ints("stored_places"), builder.reals("stored_values")),
            )
            terms: list[Terms | native.Terms] = list(
                map(builder.terms, ("values", "jacobian", "hessian"))
            )
            updates = None
            if hessian == "quasi_newton":
                row, col, source = (builder.ints(f"jacobian_{n}") for n in ("row", "col", "source"))
                jacobian = Terms(row, col, source, builder.reals("jacobian_weight"))
                terms[2], updates = quasi_newton_blocks(
                    plan, jacobian, builder.ints("elements"), options.max_factor_memory
                )
            evaluator = foreign.evaluator(exchange) if foreign.routines else None
            return SparseNlp(plan, terms, evaluation, evaluator, hessian, updates, builder)
