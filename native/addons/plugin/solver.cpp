#include "plugin/solver.hpp"

#include <casadi/core/casadi_interrupt.hpp>
#include <utility>

#include "support/timer.hpp"

namespace pfm::plugin {
namespace {

constexpr int kSolverFormat = 1;
constexpr double kRounding = 1e-12;  // of a bound

// These would have CasADi expand, compile or differentiate the graph, which we read as it is.
const char* const kNotForCasadi[] = {"expand",  "postpone_expand",  "jit",
                                     "monitor", "specific_options", "calc_f",
                                     "calc_g",  "calc_lam_x",       "calc_multipliers"};

const std::pair<const char*, pfm_timer pfm_counters::*> kTimers[] = {
    {"nlp_f", &pfm_counters::objective},
    {"nlp_g", &pfm_counters::constraints},
    {"nlp_grad_f", &pfm_counters::gradient},
    {"nlp_jac_g", &pfm_counters::jacobian},
    {"nlp_hess_l", &pfm_counters::hessian}};

// CasADi 3.8.0 and 3.8.1 cannot serialise a vector of flags.
Dict with_flags_as_integers(Dict options) {
  for (auto& [name, value] : options) {
    if (value.is_dict()) {
      value = with_flags_as_integers(value.as_dict());
    } else if (value.getType() == casadi::OT_BOOLVECTOR) {
      const std::vector<bool> flags = value.to_bool_vector();
      value = std::vector<casadi_int>(flags.begin(), flags.end());
    }
  }
  return options;
}

// A Function may hold a Callback, which cannot be serialised. So each goes by its address.
Dict without_functions(const Dict& given, const std::string& prefix, Dict& addresses) {
  Dict plain;
  for (const auto& [name, value] : given) {
    if (value.is_function()) {
      addresses[prefix + name] = address_of(&value.as_function());
    } else if (value.is_dict()) {
      plain[name] = without_functions(value.as_dict(), prefix + name + ".", addresses);
    } else if (!value.is_null() && !value.is_void_pointer() && !value.is_function_vector()) {
      plain[name] = value;
    }
  }
  return plain;
}

}  // namespace

struct Usage {
  template <typename Action>
  auto time(Action action) {
    const double started = now(), used = platform::thread_seconds();
    const auto result = action();
    processor += platform::thread_seconds() - used;
    wall += now() - started;
    ++calls;
    return result;
  }
  std::vector<double> listed() const { return {wall, processor, calls}; }
  double wall = 0, processor = 0, calls = 0;
};

// Our vectors have the rows first, and CasADi's the variables.
struct Solver::Memory : casadi::NlpsolMemory {
  const Solver* solver = nullptr;
  std::vector<double> bounds, point, guess, parameters, for_callback;
  std::vector<pfm_log_row> log;
  pfm_solve solve{};
  Usage total, callback, printing;
  std::exception_ptr error;
  std::string verification;
  struct {
    casadi_int place = -1;
    double gap = 0;
  } crossed;  // the worst pair of bounds
  bool has_outcome = false;

  static thread_local Memory* solving;
};
thread_local Solver::Memory* Solver::Memory::solving = nullptr;

casadi::Options Solver::options;

Solver::Solver(const std::string& name, const Function& oracle, std::string role)
    : Nlpsol(name, oracle), role_(std::move(role)) {}

Solver::Solver(casadi::DeserializingStream& stream) : Nlpsol(stream) {
  stream.version("FatropMuInterface", 1, kSolverFormat);
  stream.unpack("FatropMuInterface::role", role_);
  stream.unpack("FatropMuInterface::options", given_);
}

void Solver::serialize_body(casadi::SerializingStream& stream) const {
  Nlpsol::serialize_body(stream);
  stream.version("FatropMuInterface", kSolverFormat);
  stream.pack("FatropMuInterface::role", role_);
  stream.pack("FatropMuInterface::options", given_);
}

Solver::~Solver() {
  clear_mem();
  differentiable_.reset();
  engines_.reset();
  try {
    if (number_ >= 0 && can_ask()) ask("release", number_);
  } catch (const std::exception&) {  // Ctrl-C, which only leaves Python's part behind
  }
}

void Solver::init(const Dict& opts) {
  given_ = with_flags_as_integers(opts);
  Dict for_casadi = opts;
  for (const char* name : kNotForCasadi) for_casadi.erase(name);
  for_casadi["no_nlp_grad"] = true;
  for_casadi["calc_lam_p"] = false;
  Nlpsol::init(for_casadi);
}

// Both a new solver and one that was read from a stream come here.
void Solver::finalize() {
  Dict functions;
  const Dict plain = without_functions(given_, "", functions);
  const Dict found = ask("set_up", -1,
                         {{"name", name_},
                          {"role", role_},
                          {"oracle", address_of(&oracle_)},
                          {"options", plain},
                          {"functions", functions}});
  number_ = found.at("solver");
  trust(found);
  maximises_ = found.at("maximises");
  max_wall_time_ = found.at("max_wall_time");
  warm_start_ = found.at("warm_start");
  prints_ = found.at("prints");
  is_watched_ = found.at("is_watched");
  finds_lam_p_ = found.at("finds_lam_p");
  Nlpsol::finalize();
}

void Solver::trust(const Dict& answer) const {
  const pfm_object* const engine = object_at(answer.at("engine"));
  // Destroying engines takes other locks, so what is replaced goes after this one.
  std::pair<std::shared_ptr<Engines>, std::optional<Differentiable>> replaced;
  const std::lock_guard lock(platform::library_mutex);
  if (!engines_ || engines_->original != engine) {
    replaced = {std::exchange(engines_, std::make_shared<Engines>(engine)),
                std::exchange(differentiable_, {})};
  }
  verifies_ = answer.at("verifies").to_bool();
  is_check_due_ = answer.at("is_check_due").to_bool();
}

std::shared_ptr<Engines> Solver::current_engines() const {
  const std::lock_guard lock(platform::library_mutex);
  return engines_;
}

void* Solver::alloc_mem() const { return new Memory(); }
void Solver::free_mem(void* mem) const { delete static_cast<Memory*>(mem); }

int Solver::init_mem(void* mem) const {
  if (Nlpsol::init_mem(mem)) return 1;
  Memory& memory = *static_cast<Memory*>(mem);
  for (const auto& [name, timer] : kTimers) memory.add_stat(name);
  memory.solver = this;
  memory.bounds.resize(2 * (nx_ + ng_));
  memory.point.resize(2 * (nx_ + ng_));
  memory.parameters.resize(np_);
  return 0;
}

int Solver::solve(void* mem) const {
  Memory& memory = *static_cast<Memory*>(mem);
  memory.total = memory.callback = memory.printing = {};
  memory.has_outcome = false;
  memory.verification.clear();
  start(memory);
  for (std::shared_ptr<Engines> engines = current_engines();;) {
    const bool is_due = is_check_due_;
    if (is_due || is_watched_) memory.guess = memory.point;
    run(memory, *engines);
    if (!(is_due || (verifies_ && memory.solve.status == PFM_INVALID_NUMBER)) || !can_ask()) break;
    Dict details = describe(memory);
    details["engine"] = address_of(engines->original);
    const Dict found = ask("verify", number_, details);
    memory.verification = found.at("verification").to_string();
    trust(found);
    if (engines == current_engines()) break;
    engines = current_engines();
    // From the guess, or from the last point where that was not kept.
    if (is_due) std::copy(memory.guess.begin(), memory.guess.end(), memory.point.begin());
    for (double& entry : memory.point) entry = std::isfinite(entry) ? entry : 0;
    memory.solve.warm_start &= is_due;
    memory.solve.max_wall_time = std::max(max_wall_time_ - memory.total.wall, 0.0);
  }
  if ((prints_ || is_watched_) && can_ask()) ask("conclude", number_, describe(memory));
  return 0;
}

void Solver::start(Memory& memory) const {
  auto& data = memory.d_nlp;
  const casadi_int places = nx_ + ng_;
  double *const lower = memory.bounds.data(), *const values = memory.point.data();
  for (const auto& [from, to] : {std::pair(data.lbz, lower), std::pair(data.ubz, lower + places),
                                 std::pair(data.z, values), std::pair(data.lam, values + places)}) {
    std::rotate_copy(from, from + nx_, from + places, to);
  }
  std::fill_n(values, ng_, 0.0);
  // CasADi has checked the bounds, but not after it made rows into bounds. They meet halfway.
  memory.crossed = {};
  for (casadi_int place = 0; place < places && !detect_simple_bounds_is_simple_.empty(); ++place) {
    double &low = lower[place], &high = lower[places + place];
    if (!(low > high && std::isfinite(low - high))) continue;
    if (low - high > std::max(memory.crossed.gap, kRounding * std::abs(low)))
      memory.crossed = {place, low - high};
    low = high = (low + high) / 2;
  }
  casadi::casadi_copy(data.p, np_, memory.parameters.data());

  pfm_solve& solve = memory.solve = {};
  solve.lower = lower;
  solve.upper = lower + places;
  solve.parameters = memory.parameters.data();
  solve.values = values;
  solve.multipliers = values + places;
  solve.parameter_multipliers = finds_lam_p_ && np_ > 0 ? data.lam_p : nullptr;
  solve.callback = answer;
  solve.max_wall_time = max_wall_time_;
  solve.warm_start =
      warm_start_ && std::any_of(data.lam, data.lam + places, [](double y) { return y != 0; }) &&
      std::all_of(data.lam, data.lam + places, [](double y) { return std::isfinite(y); });
  solve.report_iterations = prints_ || !fcallback_.is_null();
  solve.may_set_up = true;
}

void Solver::run(Memory& memory, Engines& engines) const {
  pfm_solve& solve = memory.solve;
  {
    const Engines::Loan engine(engines);
    Memory* const outer = std::exchange(Memory::solving, &memory);
    const int readiness = memory.total.time([&] { return library().solve(engine, &solve); });
    Memory::solving = outer;
    casadi_assert(readiness >= 0, library().last_error());
    if (readiness != PFM_READY) {
      if (can_ask()) ask("refuse", number_, {{"bounds", address_of(solve.lower)}});
      casadi_error("fatrop_mu cannot solve with these bounds.");
    }
    keep_outcome(memory);
  }
  if (memory.error) std::rethrow_exception(std::exchange(memory.error, nullptr));
  if (solve.cause == PFM_INTERRUPTED) throw casadi::KeyboardInterruptException();
}

// The log belongs to the engine, which is about to go back.
void Solver::keep_outcome(Memory& memory) const {
  pfm_solve& solve = memory.solve;
  memory.log.assign(solve.log, solve.log + solve.log_size);
  solve.log = memory.log.data();
  if (memory.crossed.place >= 0 && solve.status <= PFM_ACCEPTABLE) {
    solve.status = PFM_INFEASIBLE;
    solve.culprit_row = memory.crossed.place;
    solve.residuals.violation = memory.crossed.gap / 2;
  }
  publish(memory);
  memory.has_outcome = true;
  memory.n_iter = memory.log.empty() ? 0 : memory.log.back().iteration;
  memory.success = solve.status <= PFM_ACCEPTABLE;
  if (solve.status == PFM_MAX_ITERATIONS || solve.status == PFM_TIME_LIMIT)
    memory.unified_return_status = casadi::SOLVER_RET_LIMITED;
  if (!print_time_) return;
  const double busy = memory.total.processor / memory.total.wall;
  for (const auto& [name, member] : kTimers) {
    casadi::FStats& stats = memory.fstats.at(name);
    stats.n_call = (solve.counters.*member).calls;
    stats.t_wall = (solve.counters.*member).seconds;
    stats.t_proc = busy * stats.t_wall;
  }
}

void Solver::publish(Memory& memory) const {
  const pfm_solve& solve = memory.solve;
  std::rotate_copy(solve.values, solve.values + ng_, solve.values + ng_ + nx_, memory.d_nlp.z);
  std::rotate_copy(solve.multipliers, solve.multipliers + ng_, solve.multipliers + ng_ + nx_,
                   memory.d_nlp.lam);
  memory.d_nlp.objective = solve.objective;
}

// No exception may pass through the native library, so one waits in memory until the solve ends.
int32_t Solver::answer(int32_t event) {
  Memory& memory = *Memory::solving;
  try {
    if (event == PFM_POLL) casadi::InterruptHandler::check();
    const bool stops = event == PFM_ITERATION && memory.solver->report_iteration(memory);
    return stops ? PFM_CALLBACK_STOP : PFM_CALLBACK_CONTINUE;
  } catch (const std::exception&) {
    memory.error = std::current_exception();
    return PFM_CALLBACK_FAILED;
  }
}

// Returns whether to stop.
bool Solver::report_iteration(Memory& memory) const {
  if (prints_ && can_ask())
    memory.printing.time(
        [&] { return ask("print", number_, {{"solve", address_of(&memory.solve)}}); });
  const std::int64_t iteration = memory.solve.log[memory.solve.log_size - 1].iteration;
  if (fcallback_.is_null() || iteration % std::max<casadi_int>(callback_step_, 1) != 0)
    return false;
  const casadi::ScopedTiming timing(memory.fstats.at("callback_fun"));
  return memory.callback.time([&] { return call_user(memory); });
}

bool Solver::call_user(Memory& memory) const {
  publish(memory);
  auto data = memory.d_nlp;
  data.g = data.z + nx_;
  data.lam_x = data.lam;
  data.lam_g = data.lam + nx_;
  if (const std::size_t rows = detect_simple_bounds_is_simple_.size()) {
    memory.for_callback.resize(2 * rows + nx_);
    data.g = memory.for_callback.data();
    data.lam_g = data.g + rows;
    data.lam_x = data.lam_g + rows;
#if CASADI_MINOR_VERSION < 8
    casadi::casadi_detect_bounds_after(&data);
#else
    casadi::casadi_nlpsol_detect_bounds_after(&data);
#endif
  }
  const double* const given[] = {data.z, &data.objective, data.g, data.lam_x, data.lam_g, nullptr};
  std::copy(std::begin(given), std::end(given), memory.arg);
  double stops = 0;
  memory.res[0] = &stops;
  try {
    fcallback_(memory.arg, memory.res, memory.iw, memory.w);
  } catch (const std::exception& error) {
    if (std::string(error.what()).find("KeyboardInterrupt") != std::string::npos)
      throw casadi::KeyboardInterruptException();
    casadi_warning("The iteration callback failed: " + std::string(error.what()));
    return !iteration_callback_ignore_errors_;
  }
  return static_cast<casadi_int>(stops) != 0;
}

Dict Solver::describe(const Memory& memory) const {
  return {{"solve", address_of(&memory.solve)}, {"guess", address_of(memory.guess.data())},
          {"total", memory.total.listed()},     {"callback", memory.callback.listed()},
          {"printing", memory.printing.wall},   {"verification", memory.verification}};
}

Dict Solver::get_stats(void* mem) const {
  Dict stats = Nlpsol::get_stats(mem);
  const Memory& memory = *static_cast<const Memory*>(mem);
  if (!memory.has_outcome) return stats;
  for (auto& [name, value] : ask("stats", number_, describe(memory)))
    stats[name] = std::move(value);
  return stats;
}

Solver::Differentiable Solver::differentiable() const {
  std::unique_lock lock(platform::library_mutex);
  if (differentiable_) return *differentiable_;
  const std::shared_ptr<Engines> engines = engines_;
  lock.unlock();  // Python may be waiting for it
  const Dict found = ask("differentiate", number_);
  const pfm_object* const engine = object_at(found.at("engine"));
  const Differentiable made{
      engine == engines->original ? engines : std::make_shared<Engines>(engine),
      object_at(found.at("products")), found.at("mu")};
  lock.lock();
  if (engines_ == engines) differentiable_ = made;
  return made;
}

}  // namespace pfm::plugin
