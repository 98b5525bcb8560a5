// Our interior-point loop, with its model, KKT solvers and options.
#include <stdexcept>

#include "drivers/driver.hpp"
#include "ipm/loop.hpp"
#include "ipm/real_time.hpp"
#include "kkt/sparse_solver.hpp"
#include "sensitivity/derivatives.hpp"

namespace pfm::drivers {
namespace {

class OwnDriver : public Driver {
 public:
  OwnDriver(const nlp::HostedInstance& instance, const structure::LayoutView* layout,
            const pfm_method& method)
      : instance_(instance),
        monitor_(options_, instance.caller),
        evaluator_(arena_, instance.functions, instance.memory, monitor_),
        model_(arena_, instance, evaluator_, monitor_),
        system_(model_, layout, method, options_),
        sparse_(model_, system_.fixings(), options_.max_factor_memory),
        loop_(model_, system_, monitor_, options_) {}

  const std::string& option_names() const override {
#define PFM_WORD(name, value) #name " "
    static const std::string names = PFM_ALL_OPTIONS(PFM_WORD);
    return names;
  }

  void set_option(const std::string& wanted, double value) override {
    if (!options_.set(wanted, value)) throw std::invalid_argument("there is no option " + wanted);
  }

  Start prepare(const double* lower, const double* upper) override {
    monitor_.reserve_log(arena_);
    if (model_.variables() == 0) return {};
    const int reason = system_.prepare(lower, upper, &sparse_);
    const double megabytes = reason == PFM_NOT_SPARSE ? 0 : sparse_.analyse().megabytes;
    return {reason, megabytes, megabytes > options_.max_factor_memory};
  }

  int usual_lu_mode(int stage) const override { return system_.usual_lu_mode(stage); }

  void solve(pfm_solve& request) override {
    if (derivatives_) derivatives_->forget();
    if (real_time_) real_time_->forget();
    for (bool goes_on = loop_.start(request); goes_on;) goes_on = loop_.advance();
    loop_.finish();
  }

  riccati::PlainStages* plain_stages() override { return system_.plain_stages(); }

  sensitivity::Differentiator* differentiator() override {
    if (real_time_) real_time_->forget();
    if (!derivatives_) derivatives_.emplace(instance_, model_, system_, monitor_, options_);
    return &*derivatives_;
  }

  ipm::RealTime* real_time(const ipm::Horizon& horizon) override {
    if (derivatives_) derivatives_->forget();
    if (!real_time_) {
      const auto& [states, holders, controls, to, from] = horizon;
      real_time_.emplace(model_, system_, monitor_, options_,
                         ipm::Horizon{arena_.keep(states), arena_.keep(holders),
                                      arena_.keep(controls), arena_.keep(to), arena_.keep(from)});
    }
    return &*real_time_;
  }

 private:
  HeapArena arena_;
  const nlp::HostedInstance instance_;
  ipm::Options options_;
  nlp::Monitor monitor_;
  nlp::Evaluator evaluator_;
  nlp::Model model_;
  kkt::System system_;
  kkt::SparseSolver sparse_;
  ipm::Loop loop_;
  std::optional<sensitivity::Derivatives> derivatives_;
  std::optional<ipm::RealTime> real_time_;
};

class OwnLqDriver : public LqDriver {
 public:
  OwnLqDriver(const pfm_stages& stages, const pfm_method& method)
      : problem_(arena_, stages), recursion_(arena_, problem_, settings_, statistics_) {
    settings_.lu_mode = kkt::own_lu_mode(method);
    settings_.pivot_tolerance = kkt::Options().linsol_pivot_tol;
  }

  void solve(pfm_lq_system& system) override {
    const riccati::Matrices matrices{system.jacobian,           system.hessian,
                                     system.primal_damping,     system.equality_damping,
                                     system.inequality_damping, system.dynamics_damping};
    statistics_ = {};
    const double started = now();
    if (system.reuse == kNothing) recursion_.jacobian_changed();
    if (system.reuse != kFactorisation) recursion_.hessian_changed();
    system.verdict =
        system.reuse == kFactorisation ? 0 : static_cast<int>(recursion_.factor(matrices));
    if (system.verdict == 0) {
      recursion_.solve(matrices, system.gradient, system.residuals, system.step,
                       system.multipliers);
    }
    system.counters = {};
    system.counters.total = system.counters.factorisation = {now() - started, 1};
    system.counters.inertia_retries = system.verdict == 1;
    kkt::report_statistics(statistics_, system.counters);
  }

 private:
  HeapArena arena_;
  const riccati::Problem problem_;
  riccati::Settings settings_;
  riccati::Statistics statistics_;
  riccati::Recursion recursion_;
};

}  // namespace

std::unique_ptr<Driver> make_own_driver(const nlp::HostedInstance& instance,
                                        const structure::Layout* layout, const pfm_method& method) {
  const structure::LayoutView view = layout ? layout->for_solves() : structure::LayoutView{};
  return std::make_unique<OwnDriver>(instance, layout ? &view : nullptr, method);
}

std::unique_ptr<LqDriver> make_own_lq_driver(const pfm_stages& stages, const pfm_method& method) {
  return std::make_unique<OwnLqDriver>(stages, method);
}

}  // namespace pfm::drivers
