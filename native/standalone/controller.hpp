// An exported solver: our loop and recursion on one image, with the state that a C caller sets.
//
// It has one arrangement, and no sparse solver. All its memory is taken when it is constructed.
#pragma once

#include "evaluation/runner.hpp"
#include "ipm/loop.hpp"
#include "ipm/real_time.hpp"
#include "riccati/plain.hpp"
#include "sensitivity/response.hpp"
#include "standalone/image.hpp"

namespace pfm::standalone {

// After the statuses of a solve.
enum Refusal { kBadArgument = PFM_STEP_FAILED + 1, kBadBounds, kNotReady };

// The places, or the parameters, behind one of the user's names.
struct Quantity {
  Span<int> index;
  int stage_size;  // or 0 if the stages differ
};

class Controller final : nlp::Caller {
 public:
  Controller(Arena& arena, const Image& image, Span<riccati::SpecialKernels> kernels);

  // These return 0 or a Refusal, and then change nothing. A setter takes a value for each entry, or
  // those of one stage, or one for all.
  int set_parameters(Quantity which, const double* values, int count);
  int set_initial_state(const double* state);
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
  int feedback(const double* state, double* control);
  void shift();

  int status() const { return status_; }
  double objective() const { return image_.sense * solve_.objective; }
  Span<pfm_log_row> log() const { return {solve_.log, static_cast<int>(solve_.log_size)}; }

 private:
  int answer(int) override { return PFM_CALLBACK_CONTINUE; }
  bool has_valid_bounds() const;
  int write(Quantity which, const double* values, int count, double factor, double* to);
  int read(Quantity which, const double* from, double factor, double* values, int count);
  void change();

  const Image& image_;
  const int rows_, places_;
  ipm::Options options_;
  double* const memory_;
  Buffer<double> lower_, upper_, values_, multipliers_, scratch_;
  nlp::Monitor monitor_;
  evaluation::Runner runner_;
  nlp::Model model_;
  kkt::System system_;
  ipm::Loop loop_;
  ipm::RealTime* real_time_ = nullptr;  // both need an initial state
  sensitivity::Response* response_ = nullptr;
  pfm_solve solve_{}, plan_{};
  int status_ = kNotReady;
  bool is_solved_ = false, is_prepared_ = false;
};

}  // namespace pfm::standalone
