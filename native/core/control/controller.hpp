// All that lasts between the calls of a control loop, for the package, the plugin and exports.
//
// Its callers see the user's own rows and variables, and the user's sign of the objective. Inside,
// places count the lifted ones too, and the objective is minimised.
#pragma once

#include "control/driver.hpp"

namespace pfm::control {

// After the statuses of a solve.
enum Refusal { kBadArgument = PFM_STEP_FAILED + 1, kBadBounds, kNotReady };

// The places, or the parameters, behind one of the user's names.
struct Quantity {
  Span<int> index;
  int stage_size;  // or 0 if the stages differ
};

// Of a model that uses the rate of its controls.
struct Rates {
  // The parameter that says whether a previous control is known, or -1. That control follows it.
  int previous_control = -1;
  // The rows and slacks that limit the first step's rate, and their twins of the second step. They
  // have the twins' bounds while a previous control is known, and are switched off otherwise.
  Span<int> first, later;
};

// Where a control loop stands.
struct Progress {
  ipm::Quadratic::Course course;
  int preparation = kNotReady;  // how the last one ended, until the plan changes
  bool is_solved = false, has_failed = false, has_given_control = false;
};

struct State : Progress {
  State(Arena& arena, const nlp::Tables& tables);

  int rows, places, lifted, parameter_count;
  Buffer<double> lower, upper, values, multipliers, parameters;
  nlp::Scale scale;  // which the last solve chose, and real-time iterations keep

  int user_rows() const { return rows - lifted; }
  int user_variables() const { return places - rows - lifted; }
  int user_places() const { return user_rows() + user_variables(); }
  int place_of(int user_place) const {
    return user_place + (user_place < user_rows() ? 0 : lifted);
  }
};

class Controller : protected nlp::Caller {
 public:
  // These return 0 or a Refusal, and then change nothing. A setter takes a value for each entry, or
  // those of one stage, or one for all.
  int set_parameters(Quantity which, const double* values, int count);
  int set_initial_state(const double* state);
  // Null forgets it.
  int set_previous_control(const double* control);
  // A null side stays.
  int set_bounds(Quantity which, const double* lower, const double* upper, int count,
                 bool keeps_initial_state);
  int set_guess(Quantity which, const double* values, int count);
  int set_multipliers(Quantity which, const double* values, int count);
  int set_max_iterations(int most);
  int read_values(Quantity which, double* values, int count);
  int read_multipliers(Quantity which, double* values, int count);

  // These return a status or a Refusal.
  int solve(bool is_warm, double* parameter_multipliers = nullptr);
  int feedback_gain(double* gain);
  int prepare(int most_steps);
  // If it has no response to the state, it writes the plan's own controls.
  int feedback(const double* state, double* control);
  void shift();

  int status() const { return status_; }
  double objective() const { return sense_ * solve_.objective; }
  Span<pfm_log_row> log() const { return {solve_.log, static_cast<int>(solve_.log_size)}; }

 protected:
  struct Range {
    int first, last;
  };

  Controller(Arena& arena, const nlp::Tables& tables, const ipm::Options& options, double sense,
             Rates rates);
  ~Controller() = default;

  // Sets driver_ to the one for the bounds, which differ from the last call's only inside the
  // range. Returns false if there is none.
  virtual bool select_driver(Range /*changed*/) { return driver_; }
  int answer(int /*event*/) override { return PFM_CALLBACK_CONTINUE; }
  bool find_driver();

  // Before the problem or the plan changes.
  void change();
  void note_new_bounds(int first, int last);
  // Between two states of one problem, which may differ in what they lift.
  static void copy(const State& from, State& to) {
    copy_problem(from, to, true), copy_plan(from, to);
  }
  static void copy_problem(const State& from, State& to, bool with_bounds);
  static void copy_plan(const State& from, State& to);
  // Whatever the drivers hold belongs to another state after this.
  void restore(const State& saved);
  // Returns whether it had to factorise. The result is in finding_.
  bool linearise(double mu);
  // After that. Returns whether the gain is determined.
  bool find_gain(double* gain);
  bool respond(const double* state, double* control);
  void update_plan();

  const nlp::Tables& tables_;
  const double sense_;
  const Rates rates_;
  ipm::Options options_;
  nlp::Monitor monitor_;
  double* const memory_;
  State state_;
  Buffer<double> guess_;  // for a solve after a failure
  std::int64_t bounds_version_ = 0;
  Driver* driver_ = nullptr;
  ipm::Horizon horizon_;
  Controller* exact_ = this;  // for the gain: the same problem with the exact Hessian, or null
  pfm_solve solve_{}, step_{};
  sensitivity::Finding finding_;
  // What the driver's model and factorisation hold.
  enum { kNothing, kSolution, kLinearisation } at_hand_ = kNothing;
  ipm::RealTime* real_time_ = nullptr;  // if they hold its preparation

 private:
  void write(Quantity which, const double* values, int count, double factor, double* to);
  int read(Quantity which, const double* from, double factor, double* values, int count);
  void link_first_rates();
  void remember(const double* control);
  void recover();
  void load_parameters();

  Buffer<double> scratch_;
  Range changed_;
  const int most_iterations_;
  double linearised_mu_ = 0;
  int status_ = kNotReady;
  bool has_bad_bounds_ = false;
};

}  // namespace pfm::control
