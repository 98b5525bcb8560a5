#include "symbolic/partials.hpp"

#include <cmath>
#include <stdexcept>

namespace pfm::symbolic {

constexpr double kErfSlope = 1.12837916709551257390;  // at 0

using Op = Operation;

int partial(Graph& g, int f, int side) {
  const Node entry = g[f];
  const auto [x, y] = entry.operand;
  const auto of = [&](Op operation, int a, int b = kNone) { return g.apply(operation, a, b); };
  const auto one = [&] { return g.number(1); };
  const auto inverse_root = [&](int a) { return of(Op::inv, of(Op::sqrt, a)); };
  // clang-format off
  switch (entry.operation) {
    case Op::add: case Op::checked: case Op::surrogate: return one();
    case Op::sub: return g.number(side ? -1 : 1);
    case Op::neg: return g.number(-1);
    case Op::twice: return g.number(2);
    case Op::mul: return entry.operand[1 - side];
    case Op::div: return side ? g.neg(g.mul(f, of(Op::inv, y))) : of(Op::inv, y);
    case Op::sq: return of(Op::twice, x);
    case Op::inv: return g.neg(of(Op::sq, f));
    case Op::sqrt: return of(Op::inv, of(Op::twice, f));
    case Op::fabs: return of(Op::sign, x);
    case Op::copysign: return g.mul(of(Op::sign, x), of(Op::copysign, one(), y));
    case Op::fmin: case Op::fmax: {  // a tie is split evenly
      const int first = of(Op::le, x, y), second = of(Op::le, y, x);
      return g.div((entry.operation == Op::fmin) == (side == 0) ? first : second, g.add(first, second));
    }
    case Op::fmod: case Op::remainder: return side ? g.freeze(g.div(g.sub(f, x), y)) : one();
    case Op::exp: return f;
    case Op::expm1: return of(Op::exp, x);
    case Op::log: return of(Op::inv, x);
    case Op::log1p: return of(Op::inv, g.add(one(), x));
    case Op::pow: return side ? g.mul(of(Op::log, x), f) : g.mul(y, of(Op::pow, x, g.sub(y, one())));
    case Op::sin: return of(Op::cos, x);
    case Op::cos: return g.neg(of(Op::sin, x));
    case Op::tan: return g.add(one(), of(Op::sq, f));
    case Op::asin: return inverse_root(g.sub(one(), of(Op::sq, x)));
    case Op::acos: return g.neg(inverse_root(g.sub(one(), of(Op::sq, x))));
    case Op::atan: return of(Op::inv, g.add(one(), of(Op::sq, x)));
    case Op::atan2: return g.div(side ? g.neg(x) : y, g.add(of(Op::sq, x), of(Op::sq, y)));
    case Op::sinh: return of(Op::cosh, x);
    case Op::cosh: return of(Op::sinh, x);
    case Op::tanh: return g.sub(one(), of(Op::sq, f));
    case Op::asinh: return inverse_root(g.add(one(), of(Op::sq, x)));
    case Op::acosh: return g.mul(inverse_root(g.sub(x, one())), inverse_root(g.add(x, one())));
    case Op::atanh: return of(Op::inv, g.sub(one(), of(Op::sq, x)));
    case Op::erf: return g.mul(g.number(kErfSlope), of(Op::exp, g.neg(of(Op::sq, x))));
    case Op::hypot: return g.div(entry.operand[side], f);
    default: throw std::logic_error("an operation has no derivative");
  }
  // clang-format on
}

int second_partial(Graph& g, int f, int first) {
  // clang-format off
  switch (g[f].operation) {
    case Op::sq: return g.number(2);
    case Op::sin: case Op::cos: return g.neg(f);
    case Op::exp: case Op::expm1: return first;
    case Op::log: case Op::log1p: return g.neg(g.apply(Op::sq, first));
    case Op::tanh: case Op::inv: return g.neg(g.apply(Op::twice, g.mul(f, first)));
    case Op::sqrt: return g.neg(g.apply(Op::twice, g.mul(first, g.apply(Op::sq, first))));
    default: return kNone;
  }
  // clang-format on
}

bool is_piecewise_linear(const Graph& graph, int node) {
  const auto [x, y] = graph[node].operand;
  // clang-format off
  switch (graph[node].operation) {
    case Op::add: case Op::sub: case Op::neg: case Op::twice: case Op::fabs: case Op::fmin:
    case Op::fmax: case Op::if_else_zero: case Op::checked: case Op::surrogate: case Op::result:
      return true;
    case Op::mul: return !graph.is_active(x) || !graph.is_active(y);
    case Op::div: return !graph.is_active(y);
    default: return false;
  }
  // clang-format on
}

}  // namespace pfm::symbolic
