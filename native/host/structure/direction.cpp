#include "structure/direction.hpp"

#include <cmath>

namespace pfm::structure {
namespace {

// How much more often than not the variables' numbers rise along the chain.
constexpr double kSteadyOrder = 0.5;
constexpr double kStiff = 2;

int sign(double value) { return (value > 0) - (value < 0); }
double mean(Span<int> values) {
  return std::accumulate(values.begin(), values.end(), 0.0) / values.size();
}

}  // namespace

Ints fixed_among(Span<int> variables, const Ints& is_fixed) {
  Ints found;
  std::copy_if(variables.begin(), variables.end(), std::back_inserter(found),
               [&](int j) { return is_fixed[j]; });
  return found;
}

// Problems mostly fix their initial state, and users mostly number their variables along time.
double evidence_for_forwards(const Lists& levels, const Ints& is_fixed) {
  const int count = levels.size(), third = std::max(1, count / 3);
  const int first = length(fixed_among(levels.joined(0, third), is_fixed));
  const int last = length(fixed_among(levels.joined(count - third, count), is_fixed));
  const double by_fixing = 2.0 * ((first > 2 * last) - (last > 2 * first));
  // Levels from one variable fan out at first, so their medians say more than their means.
  const auto middle = [&](int k) { return levels[k][levels[k].size() / 2]; };
  int rises = 0;
  for (int k = 1; k < count; ++k) rises += sign(middle(k) - middle(k - 1));
  if (std::abs(rises) > kSteadyOrder * (count - 1)) return by_fixing + 1.5 * sign(rises);
  return by_fixing + 0.1 * sign(mean(levels.back()) - mean(levels[0]));
}

Ints fixed_edge(const Lists& levels, const Ints& is_fixed) {
  int held = 0, last = -1;
  for (int k = 0; k < levels.size(); ++k) {
    if (std::none_of(levels[k].begin(), levels[k].end(), [&](int j) { return is_fixed[j]; })) {
      continue;
    }
    if (held++ && k - last > 2) return {};
    last = k;
  }
  return 2 * held < levels.size() ? Ints{} : fixed_among(levels.items, is_fixed);
}

bool amplifies(const Graph& graph, const Sweep& sweep) {
  const Incidence& incidence = *graph.incidence;
  Reals gains;
  for (const int row : sweep.links()) {
    double of_next = 0, of_rest = 0;
    const auto [begin, end] = std::equal_range(incidence.row.begin(), incidence.row.end(), row);
    for (int e = begin - incidence.row.begin(); e < end - incidence.row.begin(); ++e) {
      const bool is_next = sweep.home(incidence.col[e]) == sweep.stage_of_link(row) + 1;
      (is_next ? of_next : of_rest) += std::abs(incidence.steady_part[e]);
    }
    if (of_next > 0) gains.push_back(of_rest / of_next);
  }
  return median(gains) > kStiff;
}

}  // namespace pfm::structure
