"""The native tables and the manual, against the one declaration of each option.

Run this file to write the manual's tables again.
"""

import itertools
import re
from pathlib import Path

import pytest
from stage_models import swing

import pyfatrop_mu as pf
from pyfatrop_mu._solver.base import engine_of
from pyfatrop_mu._solver.option_table import OPTIONS, RETIRED, SET_UP
from pyfatrop_mu._solver.options import parse_options, unread_options

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "options.md"
GENERATED = re.compile(r"(?<=<!-- From option_table.py -->\n).*(?=<!-- End -->)", re.DOTALL)
NATIVE = {name: option for name, option in OPTIONS.items() if option.section != SET_UP}
DERIVED = {"inactive_margin", "mu_target_gradient"}  # from other options


def declared_in(header):
    entries = re.findall(r"X\((\w+), ([^)]+)\)", (ROOT / "native" / "core" / header).read_text())
    return {name: eval(value, {"kMonotone": 0}) for name, value in entries if name not in DERIVED}


def manual():
    lines = []
    for section, options in itertools.groupby(OPTIONS.values(), lambda option: option.section):
        lines += [
            "",
            f"### {section}",
            "",
            "| Option | Default | Values | Meaning |",
            "|---" * 4 + "|",
        ]
        for option in options:
            others = dict.fromkeys(
                (
                    *option.aliases,
                    *(f"ipopt.{name}" for name in option.ipopt_names if name != option.name),
                )
            )
            names = ", ".join(f"`{name}`" for name in (option.name, *others))
            default = option.default
            shown = f"{default:.4g}" if type(default) in (int, float) else f"`{default!r}`"
            values = option.kind.words.removeprefix("one of ").removeprefix("a number").lstrip(", ")
            lines.append(f"| {names} | {shown} | {values or 'any'} | {option.text} |")
    return "\n".join([*lines, "", ""])


def test_the_manual_has_the_tables():
    assert GENERATED.search(PAGE.read_text())[0] == manual(), "run tests/test_options.py"


def test_the_native_tables_have_the_same_names_and_defaults():
    found = {}
    for header in ("nlp/options.hpp", "kkt/system.hpp", "ipm/options.hpp"):
        found |= declared_in(header)
    assert found == {
        name: option.kind.choices.get(option.default, option.default or 0)
        for name, option in NATIVE.items()
    }


@pytest.mark.parametrize("name", OPTIONS)
def test_a_default_is_valid_under_each_name(name):
    option = OPTIONS[name]
    for spelling in () if option.default is None else (name, *option.aliases):
        parsed = parse_options({spelling: option.default})
        if name in NATIVE:
            assert parsed.native == {name: option.kind.choices.get(option.default, option.default)}
        else:
            assert parsed == parse_options({})


def test_what_fatrop_does_not_read_gets_a_warning():
    engine = engine_of(pf.Solver(swing(), lu="standard"))
    known = engine.set_up(engine.description.bounds).fatrop_options()
    assert known - NATIVE.keys() <= set(RETIRED)
    unread = NATIVE.keys() - known - declared_in("nlp/options.hpp").keys()
    assert unread == unread_options(dict.fromkeys(NATIVE, 1) | {"lu": "standard"}).keys() != set()


@pytest.mark.parametrize("lu", ["auto", "standard"])
def test_options_reach_both_loops(lu):
    def solve(**options):
        return pf.Solver(swing(), lu=lu, **options).solve()

    assert solve(mu_init=0.5).log["mu"][0] == 0.5
    assert solve(tol=1e-2).iterations < solve(tol=1e-10).iterations


if __name__ == "__main__":
    PAGE.write_text(GENERATED.sub(lambda _: manual(), PAGE.read_text()))
