#include "structure/best_sweep.hpp"

#include <cmath>

#include "structure/direction.hpp"

namespace pfm::structure {
namespace {

constexpr int kLastStages = 3;
constexpr int kCutBand = 16;            // levels
constexpr double kRequiredGain = 0.75;  // for a later starting point to replace an earlier one
constexpr double kAllowedLoss = 1.2;    // if it completes that one
constexpr double kAgainstTime = 50;     // times the work: a sweep that way is a last resort

struct Measure {
  Ints sizes;
  double states, copied;  // the usual numbers of states, and of states that are copies
};

Measure measure(const Graph& graph, const Sweep& sweep) {
  int stages = 0;
  for (const int j : sweep.variables()) stages = std::max(stages, sweep.home(j) + 1);
  for (const int link : sweep.links()) stages = std::max(stages, sweep.stage_of_link(link));
  Ints sizes(stages + 2), states(stages + 2), copied(stages + 2);
  const auto add = [](Ints& changes, int first, int last) {
    if (first <= last) ++changes[first], --changes[last + 1];
  };
  for (const int j : sweep.variables()) {
    int first = stages, last = 0;
    for (const int link : graph.links[j]) {
      first = std::min(first, sweep.stage_of_link(link));
      last = std::max(last, sweep.stage_of_link(link));
    }
    const int home = sweep.home(j);
    add(sizes, home, std::max(home, last));
    add(states, first + 1, std::max(home, last));
    add(copied, home + 1, last);
  }
  for (Ints* changes : {&sizes, &states, &copied}) {
    changes->pop_back();
    std::partial_sum(changes->begin(), changes->end(), changes->begin());
  }
  return {sizes, median(copy_of(Span<int>(states).from(1))),
          median(copy_of(Span<int>(copied).from(1)))};
}

// On a ring, the variables that are furthest from the start need not be in the last stages.
void run_to_true_end(Sweep& sweep, Span<int> start, Span<int> far_end) {
  sweep.run(start, far_end);
  const int last = sweep.home(sweep.variables().back());
  const auto is_late = [&](int j) { return sweep.home(j) + kLastStages > last; };
  if (!std::all_of(far_end.begin(), far_end.end(), is_late)) sweep.run(start, {});
}

Ints sorted(Span<int> items) {
  Ints all = copy_of(items);
  std::sort(all.begin(), all.end());
  return all;
}

// Offers likely initial states, each with the variables at the other end, until one is ideal.
//
// Levels that grow from one variable lie slantwise across a chain of subsystems. The narrowest cut
// is a slice in time, so the levels that grow from it are upright.
template <typename Try>
void offer_starts(const Graph& graph, const Lists& levels, const Cut& cut, const Ints& is_fixed,
                  Try is_ideal) {
  const int count = levels.size(), third = std::max(1, count / 3), most = 2 * length(cut.variables);
  for (const bool is_forwards : {true, false}) {
    Ints start;
    for (int k = 0; k < third; ++k)
      extend(start, fixed_among(levels[is_forwards ? k : count - 1 - k], is_fixed));
    start.resize(std::min(length(start), most));
    if (is_ideal(start, levels[is_forwards ? count - 1 : 0])) return;
  }
  // On a mesh that is wider than it is long, or a tree, the initial state is at neither end.
  if (const Ints all = fixed_among(levels.items, is_fixed); length(all) <= most) {
    if (is_ideal(all, {})) return;
  }
  Ints after;
  for (const int j : cut.variables) {
    for (const int link : graph.links[j]) {
      if (!std::binary_search(cut.links_before.begin(), cut.links_before.end(), link)) {
        after.push_back(link);
      }
    }
  }
  const Lists sides[] = {graph.levels(cut.variables, after),
                         graph.levels(cut.variables, cut.links_before)};
  for (const int side : {0, 1}) {
    for (const int depth : {1, 2}) {
      const int end = sides[side].size();
      if (is_ideal(sides[side].joined(std::max(0, end - depth), end), sides[1 - side].back()))
        return;
    }
  }
}

}  // namespace

double work_of(const Ints& stage_sizes) {
  double work = 0;
  for (const double size : stage_sizes) work += size * size * size;
  return work;
}

Assignment best_sweep(const Graph& graph, Sweep& sweep, Span<int> part, const Ints& is_fixed) {
  Lists levels = graph.lengthwise_levels(part);
  const double evidence = evidence_for_forwards(levels, is_fixed);
  if (evidence < 0) levels = graph.levels(levels.back().part(0, 1));
  const int middle = levels.size() / 2, reach = std::min(kCutBand / 2, levels.size() / 4);
  const Cut cut = narrowest_cut(graph, levels, middle - reach, middle + reach);
  const Ints early = sorted(levels.joined(0, middle));

  std::vector<Ints> tried;
  Assignment best;
  double best_work = INFINITY;
  Ints best_start;
  bool must_be_ideal = true;
  const auto attempt = [&](Span<int> start, Span<int> far_end) {
    const Ints set = sorted(start);
    if (set.empty() || std::find(tried.begin(), tried.end(), set) != tried.end()) return false;
    if (!must_be_ideal) tried.push_back(set);
    run_to_true_end(sweep, start, far_end);
    const Measure found = measure(graph, sweep);
    const int in_first_half = std::count_if(set.begin(), set.end(), [&](int j) {
      return std::binary_search(early.begin(), early.end(), j);
    });
    const bool is_against_time =
        std::abs(evidence) >= 1 ? 2 * in_first_half < length(set) : amplifies(graph, sweep);
    const double work = work_of(found.sizes) * (is_against_time ? kAgainstTime : 1);
    // From a part of the initial state, a sweep slants through space, which is unstable.
    const bool is_completion =
        std::includes(set.begin(), set.end(), best_start.begin(), best_start.end()) &&
        fixed_among(set, is_fixed) == set;
    // Explicit dynamics through the narrowest cut cannot be bettered.
    const bool is_ideal = found.states <= length(cut.variables) && found.copied == 0 &&
                          largest(found.sizes) <= 2 * median(found.sizes) && !is_against_time;
    if (work >= (is_completion ? kAllowedLoss : kRequiredGain) * best_work ||
        (must_be_ideal && !is_ideal))
      return false;
    best = sweep.assignment();
    best_work = work;
    best_start = set;
    return is_ideal;
  };
  // Users mostly write the initial state first, whether or not it is fixed.
  if (!attempt(part.part(0, length(cut.variables)), levels.back())) {
    must_be_ideal = false;
    offer_starts(graph, levels, cut, is_fixed, attempt);
  }

  if (const Ints edge = fixed_edge(levels, is_fixed); !edge.empty() && sorted(edge) != best_start) {
    // Across such a mesh the stages are smaller, but a PDE is unstable along space.
    sweep.run(edge, {});
    const Measure found = measure(graph, sweep);
    const bool is_time = length(found.sizes) >= kFewestStages &&
                         std::abs(found.states - length(edge)) <= length(edge) / 10.0;
    if (is_time && work_of(found.sizes) < kAgainstTime * best_work) return sweep.assignment();
  }
  return best;
}

}  // namespace pfm::structure
