// Walks along the incidence graph from a set of initial states, one stage at a time.
#pragma once

#include "structure/graph.hpp"

namespace pfm::structure {

// Pairs of a variable or a link, and its stage.
struct Assignment {
  std::vector<std::pair<int, int>> variables, links;
};

// A stage takes every link of its states, and then whatever else narrows the cut after it.
class Sweep {
 public:
  explicit Sweep(const Graph& graph);

  // Forgets the last run.
  void run(Span<int> start, Span<int> far_end);
  Assignment assignment() const;

  const Ints& variables() const { return placed_; }
  const Ints& links() const { return taken_; }
  int home(int variable) const { return home_[variable]; }  // these are -1 if not reached
  int stage_of_link(int link) const { return link_stage_[link]; }

 private:
  bool is_open(int link) const { return link_stage_[link] < 0; }
  bool is_known(int variable) const { return home_[variable] >= 0; }
  int open_links(int variable) const;
  void take(const Ints& links);
  void take_stage();
  void choose_next_states(const Ints& links);
  void absorb_dead_ends();
  bool is_last_interval() const;
  bool explore(int link);
  int defined_by(int link) const;
  void pull_back_dynamics();

  const Graph& graph_;
  Ints home_, link_stage_, placed_, taken_;
  Ints uses_;  // of a variable, by the links that brought it in
  int stage_ = 0, explicit_states_ = 0;
  Ints states_, next_states_, controls_, links_, group_;
  Marks far_end_, is_next_, is_candidate_, leads_on_, in_group_;
};

}  // namespace pfm::structure
