#include "kkt/fixings.hpp"

namespace pfm::kkt {
namespace {

constexpr double kHeldRow = 1e-11;  // as stiff as an active bound; refinement does the rest

}  // namespace

Fixings::Fixings(const nlp::Model& model)
    : always(model.arena(), model.variables()),
      now(model.arena(), model.variables()),
      free_rows(model.arena(), model.rows()),
      model_(model),
      variables_(model.variables()),
      rows_(model.rows()),
      inequalities_(model.arena(), rows_),
      held_rows_(model.arena(), rows_),
      is_held_(model.arena(), variables_),
      jacobian_(Buffer<double>::uninitialised(model.arena(), model.jacobian_sparsity().size())),
      hessian_(Buffer<double>::uninitialised(model.arena(), model.hessian_size())),
      diagonal_(Buffer<double>::uninitialised(model.arena(), variables_)),
      damping_(Buffer<double>::uninitialised(model.arena(), rows_)) {}

void Fixings::prepare(const double* lower, const double* upper) {
  for (int place = 0; place < rows_ + variables_; ++place) {
    const nlp::Interval bounds = nlp::read_interval(lower[place], upper[place]);
    if (place >= rows_ && bounds.is_equality()) always.push_back(place - rows_);
    if (place < rows_ && !bounds.is_equality())
      (bounds.is_free() ? free_rows : inequalities_).push_back(place);
  }
}

void Fixings::begin_solve(const double* lower, const double* upper) {
  now.clear();
  for (int j = 0; j < variables_; ++j) {
    is_held_[j] = lower[rows_ + j] == upper[rows_ + j];
    if (is_held_[j]) now.push_back(j);
  }
  for (const int j : always) is_held_[j] = false;
  held_rows_.clear();
  for (const int i : inequalities_) {
    if (lower[i] == upper[i]) held_rows_.push_back(i);
  }
  held_.jacobian_version = held_.hessian_version = -1;
}

void Fixings::hold_variables(const Matrices& matrices) {
  const nlp::Sparsity &jacobian = model_.jacobian_sparsity(), &hessian = model_.hessian_sparsity();
  if (held_.jacobian_version != matrices.jacobian_version) {
    for (int e = 0; e < jacobian.size(); ++e)
      jacobian_[e] = is_held_[jacobian.col[e]] ? 0 : matrices.jacobian[e];
  }
  const bool is_known = held_.hessian && held_.hessian_version == matrices.hessian_version;
  for (int i = 0; i < variables_; ++i) {
    diagonal_[i] = is_held_[i] ? 1 : matrices.diagonal[i];
    if (!matrices.hessian || is_known) continue;
    hessian_[i] = is_held_[i] ? 0 : matrices.hessian[i];
    for (int e = hessian.start[i]; e < hessian.start[i + 1]; ++e) {
      hessian_[variables_ + e] =
          is_held_[i] || is_held_[hessian.col[e]] ? 0 : matrices.hessian[variables_ + e];
    }
  }
  held_ = matrices;
  held_.jacobian = jacobian_;
  held_.hessian = matrices.hessian ? hessian_.data() : nullptr;
  held_.diagonal = diagonal_;
}

const Matrices& Fixings::applied_to(const Matrices& matrices) {
  now.size() > always.size() ? hold_variables(matrices) : void(held_ = matrices);
  if (held_rows_.empty()) return held_;
  std::copy_n(matrices.damping, rows_, damping_.data());
  for (const int i : held_rows_) {
    const double entry = matrices.jacobian[model_.jacobian_sparsity().start[i]];
    damping_[i] = std::max(damping_[i], kHeldRow * entry * entry);
  }
  held_.damping = damping_;
  return held_;
}

}  // namespace pfm::kkt
