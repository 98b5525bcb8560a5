"""From blocks of CasADi functions to a sparse NLP."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.builder import Builder
from pyfatrop_mu._casadi.proof import pass_on_interrupt
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.progress import report_step
from pyfatrop_mu._structure.quasi_newton import quasi_newton_blocks
from pyfatrop_mu._structure.sparse_nlp import (
    Call,
    Evaluation,
    MemoryPlan,
    SparseNlp,
    TermList,
    Terms,
)
from pyfatrop_mu._symbolic.block import Block
from pyfatrop_mu._symbolic.foreign import ForeignParts, Substitute
from pyfatrop_mu._symbolic.given import Given, hessian_call
from pyfatrop_mu._symbolic.opaque_sweep import sweep_by_casadi
from pyfatrop_mu._symbolic.reader import Reader, UnreadableError
from pyfatrop_mu._symbolic.referee import WHOLE_MODEL, Referee


def formulate(
    blocks: Sequence[Block],
    variables: int,
    rows: int,
    parameters: int,
    options: Options,
    *,
    may_lift: bool = False,
    given: Given | None = None,
) -> SparseNlp:
    """`may_lift` lets the states along a chain of calls become variables."""
    sizes = variables, rows, parameters
    return _with_helpers(blocks, sizes, may_lift, given or {}, options)


def _with_helpers(
    blocks: Sequence[Block],
    sizes: tuple[int, int, int],
    may_lift: bool,
    given: Given,
    options: Options,
    substitute: Substitute | None = None,
) -> SparseNlp:
    nlp = _formulate(blocks, sizes, options, may_lift, given, ForeignParts(substitute))
    nlp.find_products = partial(_formulate_products, blocks, options)
    if nlp.evaluation.is_native:
        again = partial(_with_helpers, blocks, sizes, may_lift, given)
        nlp.referee = Referee(blocks, options, again)
    return nlp


def _formulate(
    blocks: Sequence[Block],
    sizes: tuple[int, int, int],
    options: Options,
    may_lift: bool,
    given: Given,
    foreign: ForeignParts,
) -> SparseNlp:
    seconds: dict[str, float] = {}
    if options.hessian != "given":
        given = {name: function for name, function in given.items() if name != "hess_lag"}
    if given.keys() - {"hess_lag"}:
        why = "its derivatives are given"
    elif WHOLE_MODEL in options.distrusted:
        why = "our evaluation of it differed"
    elif not options.expand and not all(block.function.is_a("SXFunction") for block in blocks):
        why = "the option expand asks for it"
    else:
        try:
            return _formulate_natively(blocks, sizes, options, may_lift, given, foreign, seconds)
        except UnreadableError as error:
            why = str(error)
    with _timing("CasADi's derivatives", seconds):
        from pyfatrop_mu._symbolic.opaque import formulate_opaque  # SciPy is slow to import

        nlp = formulate_opaque(blocks, MemoryPlan(*sizes), options, why, given)
    nlp.evaluation.seconds = seconds
    return nlp


def _formulate_products(
    blocks: Sequence[Block], options: Options, nlp: SparseNlp
) -> SparseNlp | None:
    plan, lifted = nlp.plan, nlp.evaluation.lifted
    sizes = plan.variables - lifted, plan.rows - lifted, plan.parameters
    nothing, foreign = [TermList().finish()] * 3, ForeignParts()
    report_step("differentiating by the parameters")
    if nlp.evaluation.is_native:
        with Builder(foreign.derive, may_emit=options.compile is not False) as builder:
            _read(builder, foreign, blocks, options)
            outcome = builder.finish(
                sizes, None, may_lift=lifted > 0, is_vectorised=False, will_sweep=True
            )
            if outcome == native.BUILT and (sweep := _try_sweep(builder, 2)):
                sweep_plan, calls = _plan_of(builder, foreign, sizes)
                return SparseNlp(
                    sweep_plan,
                    nothing,
                    Evaluation(lifted=lifted),
                    kernels=builder,
                    calls=calls,
                    sweep=sweep,
                )
    if lifted:
        return None
    sweep, calls = sweep_by_casadi(blocks, sweep_plan := MemoryPlan(*sizes), 0, order=2)
    return SparseNlp(sweep_plan, nothing, Evaluation(), calls=calls, sweep=sweep) if sweep else None


def _read(
    builder: Builder, foreign: ForeignParts, blocks: Sequence[Block], options: Options
) -> Reader:
    reader = Reader(builder, foreign, options)
    for block in blocks:
        builder.add_block(
            reader.graph_of(block.function), block.variables, block.parameters, block.rows
        )
    return reader


def _try_sweep(builder: Builder, order: int) -> native.Sweep | None:
    try:
        return builder.add_sweep(order)
    except RuntimeError as error:  # some function of the parameters has no derivative
        pass_on_interrupt(error)
        return None


def _plan_of(
    builder: Builder, foreign: ForeignParts, sizes: tuple[int, int, int]
) -> tuple[MemoryPlan, list[Call]]:
    lifted, size, exchange = builder.ints("counts")[:3].tolist()
    plan = MemoryPlan(sizes[0] + lifted, sizes[1] + lifted, sizes[2])
    plan.size, plan.stored = size, (builder.ints("stored_places"), builder.reals("stored_values"))
    return plan, foreign.calls(exchange)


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
    given: Given,
    foreign: ForeignParts,
    seconds: dict[str, float],
) -> SparseNlp:
    hessian = options.hessian
    will_sweep = options.finds_lam_p and sizes[2] > 0
    # Fatrop's loop cannot hide lifted variables, and a Hessian of the user's NLP knows of none.
    may_lift = may_lift and not options.method.uses_fatrop and hessian in ("exact", "quasi_newton")
    may_emit = options.compile is not False
    with Builder(foreign.derive, may_emit=may_emit, is_for_export=options.is_for_export) as builder:
        with _timing("reading", seconds):
            reader = _read(builder, foreign, blocks, options)
        with _timing("differentiating", seconds):
            traits = {
                "may_lift": may_lift,
                "is_vectorised": reader.is_vectorised,
                "will_sweep": will_sweep,
            }
            if (
                outcome := builder.finish(sizes, "quasi_newton" if given else hessian, **traits)
            ) == native.NO_HESSIAN:
                outcome = builder.finish(sizes, hessian := "quasi_newton", **traits)
        if outcome != native.BUILT:
            raise UnreadableError("one of its elements ties too many variables together")

        lifted, _, _, elements, shapes = builder.ints("counts").tolist()
        instructions = int(builder.ints("code_sizes").sum())
        evaluation = Evaluation(
            True, reader.parts, lifted, elements, shapes, instructions, 0, seconds
        )
        evaluation.stand_ins = tuple(reader.stand_ins)
        evaluation.loosest_tolerance = reader.loosest_tolerance
        if options.is_for_export:
            from pyfatrop_mu._codegen.codegen import chosen_listings

            evaluation.listings = chosen_listings(builder)
        if options.compile:
            with _timing("compiling", seconds):
                from pyfatrop_mu._codegen.compiler import compile_kernels

                evaluation.compiled = compile_kernels(builder)
        with _timing("sparsity", seconds):
            sweep = _try_sweep(builder, 1) if will_sweep else None
            plan, calls = _plan_of(builder, foreign, sizes)
            if will_sweep and not sweep:
                sweep, further = sweep_by_casadi(blocks, plan, lifted, order=1)
                calls += further
            terms: list[Terms | native.Terms] = list(
                map(builder.terms, ("values", "jacobian", "hessian"))
            )
            updates = None
            if given:
                terms[2], call = hessian_call(given, plan)
                calls.append(call)
                evaluation.parts["the Hessian"] = "CasADi, as it is given"
            elif hessian == "quasi_newton":
                row, col, source = (builder.ints(f"jacobian_{n}") for n in ("row", "col", "source"))
                jacobian = Terms(row, col, source, builder.reals("jacobian_weight"))
                terms[2], updates = quasi_newton_blocks(
                    plan, jacobian, builder.ints("elements"), options.max_factor_memory
                )
            return SparseNlp(
                plan,
                terms,
                evaluation,
                None,
                hessian,
                updates,
                kernels=builder,
                calls=calls,
                sweep=sweep,
            )
