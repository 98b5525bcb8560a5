// Chooses factors for the rows, and the objective, whose gradients are far from 1.
//
// Rank tolerances and stopping tests are absolute. Anything within wide limits is left alone, so a
// well-scaled problem takes the same steps as without scaling.
#pragma once

#include "nlp/model.hpp"

namespace pfm::nlp {

class Scaler {
 public:
  Scaler(Model& model, Monitor& monitor, const Options& options);

  // For the guess. Returns false if the solve has ended.
  bool choose(const double* x);
  // For a later point. Returns whether the factors changed; the old ones are then in previous().
  bool revise(const double* x);
  // Whether a scaled row has become very steep or very flat, by the model's present derivatives.
  bool has_drifted() const;

  const Scale& previous() const { return previous_; }
  int revisions() const { return revisions_; }

 private:
  double asked_factor() const;
  double row_size(int row) const;
  double objective_size() const;
  bool propose(const double* x, bool is_guess);
  bool evaluate_nearby(const double* x);

  Model& model_;
  Monitor& monitor_;
  const Options& options_;
  Scale proposed_, previous_;
  Buffer<double> size_, distance_, nearby_;
  int revisions_ = 0;
};

}  // namespace pfm::nlp
