#include "structure/sweep.hpp"

#include <cmath>
#include <tuple>

namespace pfm::structure {
namespace {

constexpr int kDeadEndDepth = 3;

}  // namespace

Sweep::Sweep(const Graph& graph)
    : graph_(graph),
      home_(graph.variables, -1),
      link_stage_(graph.members.size(), -1),
      uses_(graph.variables),
      far_end_(graph.variables),
      is_next_(graph.variables),
      is_candidate_(graph.variables),
      leads_on_(graph.members.size()),
      in_group_(graph.members.size()) {}

void Sweep::run(Span<int> start, Span<int> far_end) {
  for (const int j : placed_) home_[j] = -1;
  for (const int link : taken_) link_stage_[link] = -1;
  taken_.clear();
  far_end_.clear();
  for (const int j : far_end) far_end_.add(j);
  states_ = placed_ = copy_of(start);
  for (const int j : start) home_[j] = 0;
  for (stage_ = explicit_states_ = 0; !states_.empty(); ++stage_) take_stage();
}

Assignment Sweep::assignment() const {
  Assignment made;
  for (const int j : placed_) made.variables.emplace_back(j, home_[j]);
  for (const int link : taken_) made.links.emplace_back(link, link_stage_[link]);
  return made;
}

int Sweep::open_links(int variable) const {
  int count = 0;
  for (const int link : graph_.links[variable]) count += is_open(link);
  return count;
}

// Puts the links, and the variables that they bring in, in this stage.
void Sweep::take(const Ints& links) {
  for (const int link : links) {
    link_stage_[link] = stage_;
    taken_.push_back(link);
    for (const int j : graph_.members[link]) {
      if (!is_known(j)) {
        home_[j] = stage_;
        uses_[j] = 0;
        placed_.push_back(j);
      }
      ++uses_[j];
    }
  }
}

void Sweep::take_stage() {
  links_.clear();
  in_group_.clear();
  for (const int j : states_) {
    uses_[j] = 2;  // so that it is no next state
    for (const int link : graph_.links[j]) {
      if (is_open(link) && in_group_.add(link)) links_.push_back(link);
    }
  }
  const int first_new = length(placed_);
  take(links_);
  choose_next_states(links_);
  controls_.clear();
  for (int i = first_new; i < length(placed_); ++i) {
    if (!is_next_.has(placed_[i])) controls_.push_back(placed_[i]);
  }
  absorb_dead_ends();
  pull_back_dynamics();

  for (const int j : next_states_) home_[j] = stage_ + 1;
  states_ = next_states_;
  std::sort(states_.begin(), states_.end());
  for (const int j : controls_) {
    if (open_links(j)) states_.push_back(j);
  }
}

// For each equality, a new variable that it alone gives explicitly.
void Sweep::choose_next_states(const Ints& links) {
  is_candidate_.clear();
  for (const int link : links) {
    const Span<int> members = graph_.members[link];
    for (int i = 0; i < members.size(); ++i) {
      if (uses_[members[i]] == 1 && graph_.explicit_coefficient(link, i) != 0) {
        is_candidate_.add(members[i]);
      }
    }
  }
  next_states_.clear();
  for (const int link : links) {
    std::tuple<int, double, int> best{-1, 0, -1};
    const Span<int> members = graph_.members[link];
    for (int i = 0; i < members.size(); ++i) {
      if (!is_candidate_.has(members[i])) continue;
      int unknown = 0;
      bool needs_this_stage = false;
      for (const int later : graph_.links[members[i]]) {
        if (!is_open(later)) continue;
        for (const int j : graph_.members[later]) {
          unknown += !is_known(j);
          needs_this_stage |= is_known(j) && !is_candidate_.has(j);
        }
      }
      if (needs_this_stage) continue;
      best = std::max(best, {unknown, std::abs(graph_.explicit_coefficient(link, i)), members[i]});
    }
    if (std::get<2>(best) >= 0) next_states_.push_back(std::get<2>(best));
  }
  // One that leads nowhere is a control, unless it ends a run of states.
  const auto lasting_end = std::partition(next_states_.begin(), next_states_.end(),
                                          [&](int j) { return open_links(j) > 0; });
  const int lasting = lasting_end - next_states_.begin();
  if (lasting >= explicit_states_) next_states_.resize(lasting);
  explicit_states_ = lasting;
  is_next_.clear();
  for (const int j : next_states_) is_next_.add(j);
}

// Takes groups of links that hang off this stage and lead no further.
void Sweep::absorb_dead_ends() {
  leads_on_.clear();
  if (is_last_interval()) {
    for (const int j : controls_) {
      for (const int link : graph_.links[j]) {
        if (is_open(link) && !leads_on_.has(link) && defined_by(link) >= 0) leads_on_.add(link);
      }
    }
  }
  for (const int j : controls_) {
    for (const int link : graph_.links[j]) {
      if (!is_open(link) || leads_on_.has(link)) continue;
      if (explore(link)) {
        take(group_);
      } else {
        for (const int member : group_) leads_on_.add(member);
      }
    }
  }
}

// There the final states lead no further either, but they are states all the same.
bool Sweep::is_last_interval() const {
  for (const int control : controls_) {
    for (const int link : graph_.links[control]) {
      if (!is_open(link)) continue;
      for (const int j : graph_.members[link]) {
        if (!is_known(j) && graph_.links[j].size() > 1) return false;
      }
    }
  }
  return true;
}

// Leaves the links near this one in group_, and returns whether they are a dead end.
bool Sweep::explore(int link) {
  group_.assign(1, link);
  in_group_.clear();
  in_group_.add(link);
  is_candidate_.clear();  // here, the variables that were passed
  for (int depth = 0, begin = 0; depth < kDeadEndDepth; ++depth) {
    const int end = length(group_);
    for (int i = begin; i < end; ++i) {
      for (const int j : graph_.members[group_[i]]) {
        if (is_next_.has(j) || (!is_known(j) && far_end_.has(j))) return false;
      }
    }
    bool goes_on = false;
    for (; begin < end; ++begin) {
      for (const int j : graph_.members[group_[begin]]) {
        if (is_known(j) || !is_candidate_.add(j)) continue;
        for (const int near : graph_.links[j]) {
          if (!in_group_.add(near)) continue;
          group_.push_back(near);
          goes_on |= leads_on_.has(near);
        }
      }
    }
    if (length(group_) == end) return true;
    if (goes_on) break;
  }
  return false;
}

// The y of a row y = f(controls), or -1.
int Sweep::defined_by(int link) const {
  const Span<int> members = graph_.members[link];
  int unknown = -1;
  for (int i = 0; i < members.size(); ++i) {
    if (is_next_.has(members[i])) return -1;
    if (is_known(members[i])) continue;
    if (unknown >= 0 || graph_.explicit_coefficient(link, i) == 0) return -1;
    unknown = members[i];
  }
  return unknown;
}

// Takes rows y = f(controls), where that spares carrying one of the controls.
void Sweep::pull_back_dynamics() {
  Ints pulled, defined;
  is_candidate_.clear();
  in_group_.clear();  // here, the links that are known to be definitions
  const auto is_no_obstacle = [&](int link) {
    return !is_open(link) || in_group_.has(link) || (defined_by(link) >= 0 && in_group_.add(link));
  };
  leads_on_.clear();
  for (const int control : controls_) {
    const Span<int> links = graph_.links[control];
    if (!std::all_of(links.begin(), links.end(), is_no_obstacle)) continue;
    for (const int link : links) {
      if (!is_open(link) || !leads_on_.add(link)) continue;
      if (const int y = defined_by(link); is_candidate_.add(y)) {
        pulled.push_back(link);
        defined.push_back(y);
      }
    }
  }
  take(pulled);
  extend(next_states_, defined);
}

}  // namespace pfm::structure
