#include "driver/driver.hpp"

#include <climits>
#include <fatrop/ip_algorithm/ip_convergence_check_resto.hpp>
#include <fatrop/ip_algorithm/ip_eq_mult_initializer.hpp>
#include <fatrop/ip_algorithm/ip_initializer_resto.hpp>
#include <fatrop/ip_algorithm/ip_nlp_orig.hpp>
#include <fatrop/ip_algorithm/ip_nlp_resto.hpp>
#include <fatrop/ip_algorithm/ip_resto_phase_min_cl1.hpp>
#include <fatrop/ocp/pd_solver_resto.hpp>
#include <fatrop/ocp/pd_system_resto.hpp>
#include <stdexcept>

namespace pfm::patch {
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
class FatropDriver::Restoration : public fatrop::IpRestoPhaseBase {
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

FatropDriver::FatropDriver(const nlp::Instance& instance, const structure::LayoutView& layout,
                           const pfm_method& method, control::Surroundings around,
                           const engine::GivenOptions& given)
    : shared_(around.options),
      monitor_(around.monitor),
      model_(arena_, instance, around.source, monitor_),
      placement_(arena_, layout),
      scaler_(model_, monitor_, shared_),
      judge_(model_, scaler_, monitor_, shared_),
      recursion_(placement_.problem, method),
      nlp_(std::make_shared<StagedNlp>(model_, placement_, recursion_, monitor_, shared_)),
      progress_{monitor_} {
  recursion_.register_options(options_);
  recursion_.before_factorisation = [this] {
    go_on_if(monitor_.check_clock());
    if (++progress_.factorisations_this_step > kMostFactorisationsPerStep)
      throw Failure{PFM_STEP_FAILED};
  };
  assemble();

  // These are ours to apply. Fatrop's own limit allows one iteration too many, and it would widen
  // the bounds in scaled units.
  options_.set_option("max_iter", INT_MAX - 2);
  options_.set_option("bound_relax_factor", 0.0);
  for (const char* name : {"max_iter", "bound_relax_factor"}) options_.forget(name);
  for (const std::string& name : options_.names()) {
    option_names_ += name + " ";
    if (given.count(name)) set_option(name, given.at(name));
  }
}

void FatropDriver::assemble() {
  using LinearSolver = fatrop::PdSolverOrig<Ocp>;
  relaxed_nlp_ = with_options<fatrop::IpNlpOrig<Ocp>>(options_, nlp_);
  data_ = with_options<IpData>(options_, relaxed_nlp_);
  register_iterate_options(*data_, options_);
  linear_solver_ = std::make_shared<LinearSolver>(recursion_.info(), recursion_.fatrops());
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
      *data_, *nlp_, placement_.problem, shared_);
  progress_.recentre_if_stuck = [this](const pfm_log_row& row) {
    return initializer_->recentre_if_stuck(row);
  };
  progress_.publish = [this] { publish(); };
  progress_.is_final = [this](bool is_content) { return ask_judge(false, is_content); };
  barrier_ = with_options<fatrop::IpMonotoneMuUpdate<Ocp>>(options_, data_, main_phase_);
  algorithm_ = std::make_unique<fatrop::IpAlgorithm<Ocp>>(main_phase_, main_phase_, initializer_,
                                                          barrier_, least_squares_multipliers_,
                                                          main_phase_, main_phase_, data_);
}

std::shared_ptr<FatropDriver::Restoration> FatropDriver::assemble_restoration() {
  using LinearSolver = fatrop::PdSolverResto<Ocp>;
  const auto nlp = with_options<fatrop::IpNlpResto<Ocp>>(options_, relaxed_nlp_);
  const auto data = restoration_data_ = with_options<IpData>(options_, nlp);
  register_iterate_options(*data, options_);
  const auto linear_solver = std::make_shared<LinearSolver>(recursion_.info(), linear_solver_);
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

void FatropDriver::set_option(const std::string& name, double value) {
  switch (options_.get_option_type(name)) {
    case fatrop::OptionTypeId::Index:
      return options_.set_option(name, static_cast<int>(std::clamp<double>(value, -1, INT_MAX)));
    case fatrop::OptionTypeId::Bool:
      return options_.set_option(name, value != 0);
    default:
      return options_.set_option(name, value);
  }
}

void FatropDriver::solve(pfm_solve& request) {
  const double started = now();
  const PatchedRecursion::Activation activation(recursion_);
  monitor_.begin(request);
  judge_.begin();
  recursion_.reset_counters();
  progress_.search_direction = initializer_->timer = {};
  has_started_ = false;
  nlp_->read_guess(request.warm_start ? shared_.warm_start_bound_push : shared_.bound_push);
  const double* const guess = request.values + model_.rows();
  if (model_.begin() && model_.check_values(guess) && scaler_.choose(guess)) {
    // Fatrop cannot change its scaling on the way, so it starts again from where it is.
    for (bool is_warm = request.warm_start; !monitor_.has_ended(); is_warm = false) run(is_warm);
  } else {
    publish();
  }

  judge_.conclude();
  recursion_.report(request.counters);
  request.counters.search_direction = nlp::reported(progress_.search_direction);
  request.counters.initialisation = nlp::reported(initializer_->timer);
  request.counters.total = {now() - started, 1};
}

// Ends the solve, or leaves a new scaling and the point to start from.
void FatropDriver::run(bool is_warm) {
  progress_.first_iteration = monitor_.iteration();
  progress_.factorisations_this_step = 0;
  barrier_->set_compl_inf_tol(shared_.compl_inf_tol);
  data_->forget_history();
  if (restoration_->has_run) restoration_data_->forget_history();
  restoration_->unfinished = restoration_->has_run = restoration_->declined = false;
  initializer_->use_multipliers(is_warm ? monitor_.request().multipliers : nullptr);
  const int revisions = scaler_.revisions();
  pfm_status status = PFM_STOPPED;
  try {
    nlp_->begin();
    has_started_ = true;
    status = explain(algorithm_->optimize());
  } catch (const Failure& failure) {
    status = failure.status;
  } catch (const FatropException&) {  // one of its own assertions, all in the line search's paths
    status = PFM_LINE_SEARCH_FAILED;
  }
  publish();
  if (monitor_.has_ended() || scaler_.revisions() > revisions) return;
  if (restoration_->declined) {
    if (!ask_judge(true, true)) monitor_.end({PFM_LINE_SEARCH_FAILED, PFM_ROUNDING});
  } else if (!scaler_.revise(monitor_.request().values + model_.rows())) {
    monitor_.end({status});
  }
}

// For a run that the judge did not end.
pfm_status FatropDriver::explain(fatrop::IpSolverReturnFlag flag) {
  if (flag == fatrop::IpSolverReturnFlag::ErrorInStepComputation) return PFM_STEP_FAILED;
  // The line search failed, and so did restoration.
  const bool is_stationary =
      restoration_phase_->convergence() == fatrop::IpConvergenceStatus::RestoFail;
  const bool is_violated = data_->trial_iterate().constr_viol_inf() > kFeasible;
  return is_stationary && is_violated ? PFM_INFEASIBLE : PFM_LINE_SEARCH_FAILED;
}

// Returns whether this run of Fatrop's loop is over.
bool FatropDriver::ask_judge(bool is_final, bool is_content) {
  publish();
  const nlp::Ruling ruling = judge_.rule(is_final, is_content);
  if (ruling == nlp::Ruling::kAccept) monitor_.end({is_content ? PFM_ACCEPTABLE : PFM_SUCCESS});
  if (ruling == nlp::Ruling::kReject) monitor_.end({PFM_LINE_SEARCH_FAILED, PFM_ROUNDING});
  if (ruling != nlp::Ruling::kGoOn) return true;
  if (judge_.mu_factor() < 1) {
    // That tolerance sets the least mu, and the flag makes mu fall at once.
    barrier_->set_compl_inf_tol(judge_.mu_factor() * data_->current_iterate().mu());
    data_->set_tiny_step_flag(true);
  }
  return false;
}

void FatropDriver::publish() {
  if (!has_started_) return nlp_->publish(nullptr, nullptr);
  const Iterate& last = (restoration_->unfinished ? restoration_data_ : data_)->current_iterate();
  nlp_->publish(last.primal_x().data(), data_->current_iterate().dual_eq().data());
}

}  // namespace pfm::patch
