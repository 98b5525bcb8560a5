#include "structure/time_steps.hpp"

namespace pfm::structure {
namespace {

// Pairs the places of neighbouring stages that have the same role, in order.
Moves pair_stages(const Stages& stages) {
  enum Role { kDynamics = kInequality + 1, kControl, kState, kLeaf, kRoles };
  Ints role(stages.kinds.begin(), stages.kinds.begin() + stages.rows());
  for (const int row : stages.dynamics_rows) role[row] = kDynamics;
  for (int j = 0; j < stages.variables(); ++j) {
    const bool is_global = stages.last[j] > stages.first[j] + 1;
    const Role its_role = stages.is_leaf[j] ? kLeaf : stages.enters_as_state[j] ? kState : kControl;
    role.push_back(is_global ? int{kFree} : its_role);
  }
  const Lists alike = group(kRoles * stages.count, length(role), [&](int place) {
    return role[place] == kFree ? -1 : role[place] * stages.count + stages.stage_of[place];
  });
  Moves moves;
  for (int k = 0; k < alike.size(); ++k) {
    if ((k + 1) % stages.count == 0 || alike[k].size() != alike[k + 1].size()) continue;
    extend(moves.to, alike[k]);
    extend(moves.from, alike[k + 1]);
  }
  return moves;
}

class Matcher {
 public:
  // Rows are paired within a group. The first holds the dynamics, which are followed first.
  enum Group { kLinks, kFixings, kLimits, kSimpleLimits, kGroups };

  Matcher(const Incidence& incidence, const Ints& kinds)
      : successor(length(kinds), -1),
        predecessor(successor),
        incidence_(incidence),
        kinds_(kinds),
        rows_(incidence.rows),
        entries_(group(rows_, incidence.size(), [&](int e) { return incidence.row[e]; })),
        rows_of_(group(
            kGroups * incidence.variables, incidence.size(),
            [&](int e) {
              const int row = incidence.row[e];
              return kinds[row] == kFree ? -1 : kGroups * incidence.col[e] + group_of(row);
            },
            [&](int e) { return incidence.row[e]; })) {}

  void suggest(int place, int later) {
    if (place >= rows_ || group_of(place) != kLinks || !are_alike(place, later)) return;
    for (pair_rows(place, later); followed_ < length(paired_); ++followed_)
      follow(paired_[followed_], kLinks);
  }

  // In shuffled steps, a few rows match by chance.
  void forget_chance_matches() {
    int surplus = 0;
    for (int row = 0; row < rows_; ++row) {
      if (group_of(row) == kLinks) surplus += successor[row] >= 0 ? 1 : -1;
    }
    if (surplus >= 0) return;
    std::fill(successor.begin(), successor.end(), -1);
    predecessor = successor;
    paired_.clear();
  }

  void follow_other_rows() {
    for (int i = 0; i < length(paired_); ++i) {
      for (const Group others : {kFixings, kLimits, kSimpleLimits}) follow(paired_[i], others);
    }
  }

  Ints successor, predecessor;

 private:
  Group group_of(int row) const {
    const bool is_simple = entries_[row].size() < 2;
    if (kinds_[row] == kEquality) return is_simple ? kFixings : kLinks;
    return is_simple ? kSimpleLimits : kLimits;
  }

  bool are_alike(int row, int later) const {
    const Span<int> a = entries_[row], b = entries_[later];
    return std::equal(a.begin(), a.end(), b.begin(), b.end(), [&](int e, int f) {
      return (incidence_.coefficient[e] == 0) == (incidence_.coefficient[f] == 0);
    });
  }

  bool is_open(int place, int later) const {
    return successor[place] < 0 && predecessor[later] < 0;
  }

  // Unless that contradicts what is known.
  void pair_rows(int row, int later) {
    if (row == later || !is_open(row, later)) return;
    const Span<int> a = entries_[row], b = entries_[later];
    const auto fits = [&](int e, int f) {
      const int variable = rows_ + incidence_.col[e], next = rows_ + incidence_.col[f];
      return successor[variable] == next || is_open(variable, next);
    };
    if (!std::equal(a.begin(), a.end(), b.begin(), fits)) return;
    successor[row] = later, predecessor[later] = row;
    for (int k = 0; k < a.size(); ++k) {
      const int variable = rows_ + incidence_.col[a[k]], next = rows_ + incidence_.col[b[k]];
      if (successor[variable] == next) continue;
      successor[variable] = next, predecessor[next] = variable;
      if (variable != next) paired_.push_back(variable);
    }
  }

  // At an end of the horizon or of a phase, the two variables' rows differ.
  void follow(int variable, Group which) {
    const Span<int> a = rows_of_[kGroups * (variable - rows_) + which],
                    b = rows_of_[kGroups * (successor[variable] - rows_) + which];
    const auto match = [&](int row, int later) {
      return row == later || successor[row] == later || are_alike(row, later);
    };
    if (!std::equal(a.begin(), a.end(), b.begin(), b.end(), match)) return;
    for (int k = 0; k < a.size(); ++k) pair_rows(a[k], b[k]);
  }

  const Incidence& incidence_;
  const Ints& kinds_;
  const int rows_;
  const Lists entries_, rows_of_;
  Ints paired_;  // variables, in the order in which they found a successor
  int followed_ = 0;
};

}  // namespace

TimeSteps find_time_steps(const Incidence& incidence, const Stages& stages) {
  const Moves suggested = pair_stages(stages);
  Matcher matcher(incidence, stages.kinds);
  // The first stages are the least regular, so they come last.
  for (const bool is_early : {false, true}) {
    for (int i = 0; i < length(suggested.to); ++i) {
      if ((stages.stage_of[suggested.to[i]] < stages.count / 2) == is_early)
        matcher.suggest(suggested.to[i], suggested.from[i]);
    }
  }
  matcher.forget_chance_matches();
  matcher.follow_other_rows();

  TimeSteps found{matcher.successor, {}};
  Ints source = matcher.successor;
  for (int i = 0; i < length(suggested.to); ++i) {
    const int to = suggested.to[i], from = suggested.from[i];
    if (source[to] < 0 && matcher.predecessor[from] < 0) source[to] = from;
  }
  for (int place = 0; place < length(source); ++place) {
    if (source[place] < 0 || source[place] == place) continue;
    found.moves.to.push_back(place);
    found.moves.from.push_back(source[place]);
  }
  return found;
}

}  // namespace pfm::structure
