#include "bridge/solver.hpp"

#include <climits>
#include <fatrop/ip_algorithm/ip_convergence_check_resto.hpp>
#include <fatrop/ip_algorithm/ip_eq_mult_initializer.hpp>
#include <fatrop/ip_algorithm/ip_initializer_resto.hpp>
#include <fatrop/ip_algorithm/ip_mu_update.hpp>
#include <fatrop/ip_algorithm/ip_nlp_orig.hpp>
#include <fatrop/ip_algorithm/ip_nlp_resto.hpp>
#include <fatrop/ip_algorithm/ip_resto_phase_min_cl1.hpp>
#include <fatrop/ocp/pd_solver_resto.hpp>
#include <fatrop/ocp/pd_system_resto.hpp>
#include <stdexcept>

namespace pfm::bridge {
namespace {

// Fatrop raises the regularisation without end; by now it has passed every finite Hessian.
constexpr int kMostFactorisationsPerStep = 200;
constexpr double kFeasible = 1e-6;

template <typename Part, typename... Arguments>
std::shared_ptr<Part> with_options(fatrop::OptionRegistry& options, Arguments&&... arguments) {
  auto part = std::make_shared<Part>(std::forward<Arguments>(arguments)...);
  part->register_options(options);
  return part;
}

void register_iterate_options(IpData& data, fatrop::OptionRegistry& options) {
  for (Iterate* iterate :
       {&data.current_iterate(), &data.trial_iterate(), &data.stored_iterate()}) {
    iterate->register_options(options);
  }
}

template <typename Refiner>
void register_refinement(Refiner& refiner, fatrop::OptionRegistry& options) {
  options.register_option("linsol_min_it_ref", &Refiner::set_min_it_ref, &refiner);
  options.register_option("linsol_max_it_ref", &Refiner::set_max_it_ref, &refiner);
  options.register_option("linsol_min_it_acc", &Refiner::set_iref_tol, &refiner);
}

}  // namespace

// Remembers whether the solve is inside restoration, or ended there.
class Solver::Restoration : public fatrop::IpRestoPhaseBase {
 public:
  explicit Restoration(std::shared_ptr<fatrop::IpRestoPhaseBase> inner)
      : inner_(std::move(inner)) {}

  bool perform_restoration() override {
    // Rounding stops the line search near a solution, and restoration would throw that point away.
    if ((declined = is_acceptable())) return false;
    unfinished = has_run = true;
    unfinished = !inner_->perform_restoration();
    return !unfinished;
  }
  void register_options(fatrop::OptionRegistry& registry) override {
    inner_->register_options(registry);
  }
  void reset() override { inner_->reset(); }

  std::function<bool()> is_acceptable;
  bool unfinished = false, has_run = false, declined = false;

 private:
  std::shared_ptr<fatrop::IpRestoPhaseBase> inner_;
};

Solver::Solver(const pfm_structure& structure, const pfm_model& model) : backend_(structure) {
  const Backend::Activation activation(backend_);
  nlp_ = with_options<StagedNlp>(options_, model, backend_, progress_.monitor);
  backend_.register_options(options_);
  options_.set_option("drop_dependent_rows", true);
  backend_.before_factorisation = [this] {
    progress_.monitor.check_clock();
    if (++progress_.factorisations_this_step > kMostFactorisationsPerStep) {
      throw Stop{PFM_INVALID_NUMBER};
    }
  };
  assemble();

  // Fatrop's own test allows one iteration too many, and in restoration reports infeasibility.
  options_.set_option("max_iter", INT_MAX - 2);
  options_.forget("max_iter");
  options_.register_option("max_iter", &Monitor::set_max_iterations, &progress_.monitor);
  options_.set_option("max_iter", 1000);
  for (const std::string& name : options_.names()) option_names_ += name + " ";
}

void Solver::assemble() {
  using LinearSolver = fatrop::PdSolverOrig<Ocp>;
  relaxed_nlp_ = with_options<fatrop::IpNlpOrig<Ocp>>(options_, nlp_);
  data_ = with_options<IpData>(options_, relaxed_nlp_);
  register_iterate_options(*data_, options_);
  linear_solver_ = std::make_shared<LinearSolver>(backend_.info(), backend_.fatrop_solver());
  register_refinement<fatrop::LinearSolver<LinearSolver, fatrop::PdSystemType<Ocp>>>(
      *linear_solver_, options_);
  least_squares_multipliers_ =
      with_options<fatrop::IpEqMultInitializer<Ocp>>(options_, data_, linear_solver_);
  restoration_ = assemble_restoration();

  const Phase::Parts parts{
      std::make_shared<fatrop::IpSearchDirImpl<LinearSolver, Ocp>>(data_, linear_solver_),
      std::make_shared<fatrop::IpLinesearch<LinearSolver, Ocp>>(data_, linear_solver_,
                                                                restoration_),
      std::make_shared<fatrop::IpConvergenceCheck<Ocp>>(data_)};
  main_phase_ = with_options<Phase>(options_, parts, *data_, *data_, *nlp_, progress_);
  restoration_->is_acceptable = [this] { return main_phase_->check_acceptable(); };
  restoration_convergence_->set_line_search_orig(parts.line_search);
  initializer_ = with_options<Initializer>(
      options_, std::make_shared<fatrop::IpInitializer<Ocp>>(data_, least_squares_multipliers_),
      *data_, *nlp_, backend_.problem());
  progress_.recentre_if_stuck = [this](const pfm_log_row& row) {
    return initializer_->recentre_if_stuck(row);
  };
  algorithm_ = std::make_unique<fatrop::IpAlgorithm<Ocp>>(
      main_phase_, main_phase_, initializer_,
      with_options<fatrop::IpMonotoneMuUpdate<Ocp>>(options_, data_, main_phase_),
      least_squares_multipliers_, main_phase_, main_phase_, data_);
}

std::shared_ptr<Solver::Restoration> Solver::assemble_restoration() {
  using LinearSolver = fatrop::PdSolverResto<Ocp>;
  const auto nlp = with_options<fatrop::IpNlpResto<Ocp>>(options_, relaxed_nlp_);
  const auto data = restoration_data_ = with_options<IpData>(options_, nlp);
  register_iterate_options(*data, options_);
  const auto linear_solver = std::make_shared<LinearSolver>(backend_.info(), linear_solver_);
  restoration_convergence_ = std::make_shared<fatrop::IpConvergenceCheckResto<Ocp>>(data_, data);
  const Phase::Parts parts{
      std::make_shared<fatrop::IpSearchDirImpl<LinearSolver, Ocp>>(data, linear_solver),
      std::make_shared<fatrop::IpLinesearch<LinearSolver, Ocp>>(data, linear_solver, nullptr),
      restoration_convergence_};
  const auto phase = restoration_phase_ =
      with_options<Phase>(options_, parts, *data, *data_, *nlp_, progress_);
  const auto algorithm = std::make_shared<fatrop::IpAlgorithm<Ocp>>(
      phase, phase, with_options<fatrop::IpInitializerResto<Ocp>>(options_, data_, data),
      with_options<fatrop::IpMonotoneMuUpdate<Ocp>>(options_, data, phase),
      least_squares_multipliers_, phase, phase, data);
  // On the way back, the multipliers are estimated for the problem itself.
  return with_options<Restoration>(options_,
                                   std::make_shared<fatrop::IpRestoPhaseMinCl1<Ocp>>(
                                       algorithm, least_squares_multipliers_, data_, data, nlp));
}

void Solver::set_option(const std::string& name, double value) {
  switch (options_.get_option_type(name)) {
    case fatrop::OptionTypeId::Index:
      return options_.set_option(name, static_cast<int>(std::clamp<double>(value, -1, INT_MAX)));
    case fatrop::OptionTypeId::Bool:
      return options_.set_option(name, value != 0);
    default:
      return options_.set_option(name, value);
  }
}

void Solver::solve(pfm_solve& request) {
  const double started = now();
  const Backend::Activation activation(backend_);
  Stop end = optimise(request);
  has_solution_ = end.status == PFM_SUCCESS || end.status == PFM_ACCEPTABLE;

  const Iterate& last = (restoration_->unfinished ? restoration_data_ : data_)->current_iterate();
  try {
    nlp_->write_result(has_started_ ? last.primal_x().data() : nlp_->guess().data(),
                       has_started_ ? data_->current_iterate().dual_eq().data() : nullptr, request);
  } catch (const Stop& stop) {
    end = stop;
  }
  if (end.status == PFM_INFEASIBLE || end.status == PFM_LINE_SEARCH_FAILED) {
    end.row = nlp_->most_violated_row(request);
  }
  request.status = end.status;
  request.failed_event = end.failed_event;
  request.culprit_row = end.row;
  request.culprit_variable = end.variable;
  backend_.report(request.counters);
  nlp_->report(request.counters);
  request.counters.search_direction = {progress_.search_direction.seconds,
                                       progress_.search_direction.calls};
  request.counters.initialisation = {initializer_->timer().seconds, initializer_->timer().calls};
  request.counters.total = {now() - started, 1};
}

Stop Solver::optimise(pfm_solve& request) {
  progress_.monitor.begin(request);
  progress_.search_direction = {};
  progress_.factorisations_this_step = 0;
  progress_.publish = [this, &request](const Iterate& iterate) {
    nlp_->write_variables(iterate.primal_x().data(), request.values + nlp_->user_rows());
  };
  backend_.reset();
  data_->forget_history();
  if (restoration_->has_run) restoration_data_->forget_history();
  has_started_ = has_solution_ = restoration_->unfinished = restoration_->has_run = false;
  initializer_->use_multipliers(request.warm_start ? request.multipliers : nullptr);
  nlp_->begin(request);
  try {
    nlp_->prepare();
    has_started_ = true;
    switch (algorithm_->optimize()) {
      case fatrop::IpSolverReturnFlag::Success:
        return {PFM_SUCCESS};
      case fatrop::IpSolverReturnFlag::StopAtAcceptablePoint:
        return {PFM_ACCEPTABLE};
      case fatrop::IpSolverReturnFlag::ErrorInStepComputation:
        return {PFM_INVALID_NUMBER};
      default:
        return explain_failure();
    }
  } catch (const Stop& stop) {
    return stop;
  } catch (const FatropException&) {  // one of its own assertions, all in the line search's paths
    return {PFM_LINE_SEARCH_FAILED};
  }
}

// The line search failed, and so did restoration.
Stop Solver::explain_failure() {
  if (restoration_->declined) return {PFM_ACCEPTABLE};
  const bool is_stationary =
      restoration_phase_->convergence() == fatrop::IpConvergenceStatus::RestoFail;
  const bool is_violated = data_->trial_iterate().constr_viol_inf() > kFeasible;
  return {is_stationary && is_violated ? PFM_INFEASIBLE : PFM_LINE_SEARCH_FAILED};
}

void Solver::sensitivity(pfm_ints rows, pfm_callback callback, double* out) {
  if (!has_solution_) throw std::runtime_error("the last solve did not reach a solution");
  const riccati::Problem& problem = backend_.problem();
  const Backend::Activation activation(backend_);
  pfm_solve request{};
  request.callback = callback;
  request.max_wall_time = INFINITY;
  progress_.monitor.begin(request);
  progress_.factorisations_this_step = 0;

  Iterate& at = data_->current_iterate();
  fatrop::VecRealAllocated no_primal_damping(problem.variables() + problem.slacks());
  fatrop::VecRealAllocated no_dual_damping(problem.rows());
  fatrop::VecRealAllocated x(problem.variables()), y(problem.rows());
  fatrop::VecRealAllocated s(problem.slacks()), zl(problem.slacks()), zu(problem.slacks());
  bool is_factored = false;
  try {
    for (const int row : evaluation::checked_indices(rows, 0, problem.equalities())) {
      for (fatrop::VecRealAllocated* part : {&x, &y, &s, &zl, &zu}) *part = 0.0;
      y(row) = -nlp_->row_scale(row);
      PrimalDualSystem system(backend_.info(), at.jacobian(), at.hessian(), no_primal_damping, true,
                              no_dual_damping, at.delta_lower(), at.delta_upper(),
                              at.dual_bounds_l(), at.dual_bounds_u(), x, s, y, zl, zu);
      const Flag flag = is_factored ? linear_solver_->solve_in_place_rhs(system)
                                    : linear_solver_->solve_in_place(system);
      if (flag == Flag::INDEFINITE || flag == Flag::NOFULL_RANK || flag == Flag::NAN_SOLUTION) {
        throw std::runtime_error(
            "the solution is not a strict minimum with independent constraints");
      }
      is_factored = true;
      nlp_->write_variables(x.data(), out);
      out += nlp_->user_variables();
    }
  } catch (const Stop&) {
    throw std::runtime_error("the model could not be evaluated at the solution");
  }
}

}  // namespace pfm::bridge
