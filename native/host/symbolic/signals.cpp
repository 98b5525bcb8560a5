#include "symbolic/signals.hpp"

#include <cmath>
#include <map>
#include <set>

namespace pfm::symbolic {
namespace {

using Op = Operation;
using namespace evaluation;

constexpr double kHighPower = 16;       // it is as steep as an exponential
constexpr double kLeastLogarithm = -2;  // of its base; below, it has vanished

class Finder {
 public:
  explicit Finder(Graph& graph) : graph_(graph), powers_(graph.size()) {}

  void read(int node) {
    const auto [a, b] = graph_[node].operand;
    powers_[node] = {node, 1};
    // clang-format off
    switch (graph_[node].operation) {
      case Op::lt: case Op::fmin: case Op::fmax: return add(graph_.sub(a, b), kSwitch);
      case Op::le: return add(graph_.sub(b, a), kSwitch);
      case Op::fabs: case Op::atan2: return add(a, kSwitch);
      case Op::sign: return add(a, kSwitch), add(graph_.neg(a), kSwitch);
      case Op::copysign: return add(b, kSwitch);
      case Op::floor: return add(a, kStairs);
      case Op::ceil: return add(graph_.neg(a), kStairs);
      case Op::fmod: return add(graph_.div(a, b), kStairs);
      case Op::remainder: return add(graph_.add(graph_.div(a, b), graph_.number(0.5)), kStairs);
      case Op::div: return add(b, kDivisor);
      case Op::inv: case Op::sqrt: return add(a, kDivisor);
      case Op::hypot: return add(graph_.apply(Op::sq, node), kDivisor);
      case Op::exp: case Op::expm1: case Op::tanh: case Op::erf: case Op::atan: case Op::cosh:
      case Op::sinh: return add(a, kExponent);
      case Op::pow: return read_power(a, b);
      case Op::sq: return multiply(node, a, a);
      case Op::mul: return multiply(node, a, b);
      default: return;
    }
    // clang-format on
  }

  void add(int node, SignalKind kind) {
    if (graph_.is_active(node)) signals.insert({node, kind});
  }

  // CasADi writes an integer power as products.
  void add_high_powers() {
    for (const auto& [base, degree] : highest_) read_power(base, graph_.number(degree));
  }

  // Samples a period apart would hide all that a wave does to a signal.
  void add_angles() {
    Ints nodes;
    for (const Signal& signal : signals) nodes.push_back(signal.node);
    const std::vector<char> is_read = graph_.cone(nodes);
    for (int node = 0; node < length(is_read); ++node) {
      const Op operation = graph_[node].operation;
      if (is_read[node] && (operation == Op::sin || operation == Op::cos || operation == Op::tan))
        add(graph_[node].operand[0], kPace);
    }
  }

  std::set<Signal> signals;

 private:
  struct Power {
    int base;
    double degree;
  };

  void multiply(int node, int a, int b) {
    if (powers_[a].base != powers_[b].base) return;
    const auto [base, degree] =
        powers_[node] = {powers_[a].base, powers_[a].degree + powers_[b].degree};
    if (degree >= kHighPower) highest_[base] = std::max(highest_[base], degree);
  }

  void read_power(int base, int exponent) {
    add(base, kDivisor);
    if (graph_[exponent].level == kNumber && std::abs(graph_.value(exponent)) < kHighPower) return;
    const int logarithm = graph_.apply(Op::log, graph_.apply(Op::fabs, base));
    add(graph_.mul(exponent, graph_.apply(Op::fmax, logarithm, graph_.number(kLeastLogarithm))),
        kExponent);
  }

  Graph& graph_;
  std::vector<Power> powers_;
  std::map<int, double> highest_;
};

}  // namespace

std::vector<Signal> find_signals(Graph& graph, const Ints& outputs,
                                 const std::vector<Signal>& declared) {
  const std::vector<char> is_live = graph.cone(outputs);
  Finder finder(graph);
  for (int node = 0; node < length(is_live); ++node) {
    if (is_live[node]) finder.read(node);
  }
  finder.add_high_powers();
  for (const Signal& signal : declared) {
    if (graph.varies(signal.node)) finder.signals.insert(signal);
  }
  finder.add_angles();
  return {finder.signals.begin(), finder.signals.end()};
}

}  // namespace pfm::symbolic
