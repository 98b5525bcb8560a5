// The controller of the package and the plugin. It takes any bounds and any model, and a request
// that does not go through changes nothing. pyfatrop_mu.h describes the methods.
#pragma once

#include "engine/driver_cache.hpp"

namespace pfm::engine {

// A base class, as the controller takes its memory from it.
struct EngineMemory {
  HeapArena arena;
};

class Engine final : private EngineMemory, private control::Controller {
 public:
  explicit Engine(std::shared_ptr<SharedSetup> shared);

  int set_up(const double* lower, const double* upper, const double* parameters,
             DriverCache::Effort effort);
  void set_horizon(const pfm_horizon& given);
  int solve(pfm_solve& request);
  int differentiate(pfm_derivative& request, std::shared_ptr<const nlp::Functions> products);
  int prepare(pfm_step& step);
  int feedback(const double* state, double* control);
  void keep() { is_on_trial_ = false; }
  void adopt(const Engine& other);
  void read(double* point, double* bounds, double* parameters, bool is_of_last_request);

  const control::State& last_request() const { return state_; }
  double* memory() const { return memory_; }
  // From the user's places to those that count the lifted ones too, and back.
  void widen(const double* given, double factor, double* whole) const;
  void narrow(const double* whole, double factor, double* shown) const;
  ipm::Horizon widened(const pfm_horizon& given, Arena& arena) const;

  const std::shared_ptr<SharedSetup> setup;

 private:
  struct Saved : control::State {
    using State::State;
    std::int64_t bounds_version = -1;
  };

  int answer(int event) override;
  bool select_driver(Range changed) override;
  int select(DriverCache::Effort effort, bool needs_horizon = false);
  void save_problem(Saved& to);
  void begin_request();
  void return_to_kept();
  void take(const double* lower, const double* upper, const double* parameters);
  void take_point(const double* values, const double* multipliers);
  int prepare_again();
  bool apply(Derivatives& derivatives, pfm_derivative& request, int direction);
  int user_place(int place) const;
  void publish();
  void report_ending(const pfm_solve& whole, pfm_solve& request) const;

  nlp::Evaluator evaluator_;

 public:
  DriverCache cache;

 private:
  // While a request is on trial, what is in force is in kept_.
  bool is_on_trial_ = false;
  Saved* kept_;
  // What the last preparation started from, before its shift, so that it can be made again.
  Saved* start_;
  bool has_shifted_ = false;
  int most_steps_ = 0;
  DriverCache::Effort effort_ = DriverCache::kNothing;
  int readiness_ = PFM_READY;
  Reals inputs_, outputs_;
  std::vector<pfm_log_row> log_;
  pfm_solve* request_ = nullptr;
  pfm_callback callback_ = nullptr;
};

}  // namespace pfm::engine
