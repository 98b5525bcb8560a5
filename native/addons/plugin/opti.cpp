#include "plugin/opti.hpp"

#include <casadi/core/function_internal.hpp>
#include <casadi/core/optistack_internal.hpp>
#include <utility>

namespace pfm::plugin {

// Opti has no method for this. An explicit instantiation may name private members.
Function& solver_of(casadi::OptiNode& node);
Dict& stats_of(casadi::OptiNode& node);
template <auto solver, auto stats>
struct OptiAccess {
  friend Function& solver_of(casadi::OptiNode& node) { return node.*solver; }
  friend Dict& stats_of(casadi::OptiNode& node) { return node.*stats; }
};
template struct OptiAccess<&casadi::OptiNode::solver_, &casadi::OptiNode::stats_>;

// Stands in for the solver while the Opti reads the statistics, and all that it derives from them.
class Reporter final : public casadi::FunctionInternal {
 public:
  explicit Reporter(Dict stats) : FunctionInternal("reporter"), stats_(std::move(stats)) {}
  ~Reporter() override { clear_mem(); }
  std::string class_name() const override { return "FatropMuReporter"; }
  Dict get_stats(void*) const override { return stats_; }

 private:
  const Dict stats_;
};

void give_stats(casadi::Opti& opti, const Dict& stats) {
  casadi::OptiNode& node = *opti.operator->();
  node.assert_solved();
  const Function original =
      std::exchange(solver_of(node), Function::create(new Reporter(stats), Dict()));
  stats_of(node).clear();
  node.stats();
  solver_of(node) = original;
}

}  // namespace pfm::plugin
