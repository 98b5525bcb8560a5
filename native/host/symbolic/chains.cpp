// Finds chains of calls along which ever more variables join, as in single shooting.
//
// Their Hessian is dense. With the states between the calls as variables, it has stages again.
#include "symbolic/expression.hpp"

namespace pfm::symbolic {
namespace {

// A chain is long once a call depends on so many variables, and on so many for each argument.
constexpr int kLongChain = 16, kPerArgument = 3;
constexpr int kMostChainWork = 1 << 25;

// The variables that each node depends on, where a lifted node counts as a variable.
class Supports {
 public:
  Supports(const Graph& graph, const std::vector<char>& is_wanted)
      : graph_(graph), is_wanted_(is_wanted), set_(graph.size()), upstream_(graph.size()) {
    sets_.close_list();
  }

  // Calls lifts(variables, active arguments) wherever new variables join the results of calls.
  template <typename Lifts>
  Ints walk(Lifts lifts) {
    Ints lifted;
    for (int node = 0; node < graph_.size(); ++node) {
      if (!is_wanted_[node] || !graph_.is_active(node)) continue;
      if (length(sets_.items) > kMostChainWork) return {};
      graph_.is(node, Operation::input) ? make_variable(node) : unite(node);
      if (!graph_.is(node, Operation::call)) continue;
      const Span<int> arguments = graph_.operands(node);
      const int active = std::count_if(arguments.begin(), arguments.end(),
                                       [&](int argument) { return graph_.is_active(argument); });
      if (upstream_[node] > 0 && count(node) > upstream_[node] && lifts(count(node), active)) {
        for (const int argument : arguments) {
          if (upstream_[argument] > 0) make_variable(argument), lifted.push_back(argument);
        }
        unite(node);
      }
      upstream_[node] = count(node);
    }
    std::sort(lifted.begin(), lifted.end());
    return lifted;
  }

 private:
  int count(int node) const { return sets_[set_[node]].size(); }

  void make_variable(int node) {
    sets_.items.push_back(node);
    set_[node] = sets_.size();
    sets_.close_list();
    upstream_[node] = 0;
  }

  void unite(int node) {
    int widest = 0;
    all_.clear();
    upstream_[node] = 0;
    for (const int operand : graph_.operands(node)) {
      upstream_[node] = std::max(upstream_[node], upstream_[operand]);
      if (set_[operand] == widest) continue;
      const Span<int> reached = sets_[set_[operand]];
      if (reached.size() > sets_[widest].size()) widest = set_[operand];
      merged_.clear();
      std::set_union(all_.begin(), all_.end(), reached.begin(), reached.end(),
                     std::back_inserter(merged_));
      all_.swap(merged_);
    }
    set_[node] = widest;
    if (length(all_) == sets_[widest].size()) return;
    extend(sets_.items, all_);
    set_[node] = sets_.size();
    sets_.close_list();
  }

  const Graph& graph_;
  const std::vector<char>& is_wanted_;
  Lists sets_;
  Ints set_;
  Ints upstream_;  // the most variables of a call that the node depends on
  Ints all_, merged_;
};

}  // namespace

Ints find_chain_states(const Graph& graph, const std::vector<char>& is_live) {
  Ints calls;
  for (int node = 0; node < graph.size(); ++node) {
    if (is_live[node] && graph.is(node, Operation::call)) calls.push_back(node);
  }
  const std::vector<char> is_wanted = graph.cone(calls);
  const auto is_long = [](int variables, int active) {
    return variables > std::max(kLongChain, kPerArgument * active);
  };
  if (Supports(graph, is_wanted).walk(is_long).empty()) return {};
  return Supports(graph, is_wanted).walk([](int variables, int active) {
    return variables > active;
  });
}

}  // namespace pfm::symbolic
