#include "kkt/riccati_solver.hpp"

namespace pfm::kkt {
namespace {

// A dropped row may be off by this much, absolutely and relative to the residuals.
constexpr double kConsistentAbsolute = 1e-9, kConsistentRelative = 1e-4;
// While the equalities are damped, this holds a fixed variable.
constexpr double kRigid = 1e-40;
// Refinement makes up for a leaf's curvature being raised to this.
constexpr double kFlattestLeaf = 1e-9;
constexpr double kRoundingErrors = 1e-15;  // of a few operations
constexpr double kLosesDigits = 1e12;      // a ratio of curvatures

}  // namespace

RiccatiSolver::RiccatiSolver(Placement& placement, const nlp::Model& model,
                             const riccati::Settings& settings, riccati::Statistics& statistics)
    : placement_(placement),
      recursion_(model.arena(), problem(), settings, statistics, &placement.sources),
      rows_(model.rows()),
      jacobian_size_(model.jacobian_sparsity().size()),
      hessian_size_(model.hessian_size()),
      variables_(model.arena(), model.variables()),
      constraints_(model.arena(), rows_),
      fixed_(model.arena(), problem().equalities()),
      free_rows_(model.arena(), rows_),
      diagonal_(model.arena(), problem().variables()),
      damping_(model.arena(), problem().rows()),
      gradient_(model.arena(), problem().variables()),
      residuals_(model.arena(), problem().rows()),
      step_(model.arena(), problem().variables()),
      multipliers_(model.arena(), problem().rows()) {
  for (int j = 0; j < model.variables(); ++j) {
    if (placement_.variable_owner[j] >= 0) variables_.push_back({j, placement_.variable_owner[j]});
  }
  for (int row = 0; row < problem().rows(); ++row) {
    const int place = placement_.row_source[row];
    if (place >= rows_) {
      require(row < problem().equalities());
      fixed_.push_back({place - rows_, row});
      damping_[row] = kRigid;
    } else if (place >= 0) {
      constraints_.push_back({place, row});
    }
  }
  find_leaves(model);
}

void RiccatiSolver::find_leaves(const nlp::Model& model) {
  leaves_ = List<Leaf>(model.arena(), model.variables() - variables_.size());
  const Buffer<int> stage_row(model.arena(), rows_);
  std::fill_n(stage_row.data(), rows_, -1);
  for (const Link row : constraints_) stage_row[row.nlp] = row.stage;
  const nlp::Sparsity& sparsity = model.jacobian_sparsity();
  for (int i = 0; i < rows_; ++i) {
    if (stage_row[i] < 0) free_rows_.push_back(i);
    for (int e = sparsity.start[i]; e < sparsity.start[i + 1]; ++e) {
      if (placement_.variable_owner[sparsity.col[e]] >= 0) continue;
      require(stage_row[i] >= problem().rows() - problem().slacks() &&
              leaves_.size() + variables_.size() < model.variables());
      leaves_.push_back({sparsity.col[e], i, stage_row[i], e});
    }
  }
  require(leaves_.size() + variables_.size() == placement_.variable_owner.size());
}

void RiccatiSolver::forget() {
  recursion_.forget_pivots();
  forget_matrices();
}

// Returns whether the inertia can still be right. A row makes up for one concave leaf at most, and
// does so if its damping turns negative.
bool RiccatiSolver::absorb_leaves(const Matrices& matrices) {
  largest_compliance_ = 0;
  for (auto leaf = leaves_.begin(); leaf != leaves_.end();) {
    const int row = leaf->stage_row;
    int concave = 0;
    for (; leaf != leaves_.end() && leaf->stage_row == row; ++leaf) {
      double curvature = matrices.diagonal[leaf->variable];
      if (matrices.hessian) curvature += matrices.hessian[leaf->variable];
      concave += curvature <= -kFlattestLeaf;
      leaf->compliance = 1 / (std::abs(curvature) < kFlattestLeaf ? kFlattestLeaf : curvature);
      largest_compliance_ = std::max(largest_compliance_, std::abs(leaf->compliance));
      leaf->coefficient = matrices.jacobian[leaf->entry];
      damping_[row] += leaf->coefficient * leaf->coefficient * leaf->compliance;
    }
    if (concave != (damping_[row] < 0)) return false;
    if (damping_[row] == 0) damping_[row] = kRigid;
  }
  return true;
}

Verdict RiccatiSolver::factor(const Matrices& matrices) {
  if (matrices.jacobian_version != jacobian_version_) {
    jacobian_version_ = matrices.jacobian_version;
    row_factors_ = placement_.row_factors(matrices.jacobian);
    largest_slope_ = max_norm(matrices.jacobian, jacobian_size_);
    recursion_.jacobian_changed();
  }
  if (const auto version = matrices.hessian ? matrices.hessian_version : -2;
      version != hessian_version_) {
    hessian_version_ = version;
    largest_curvature_ = matrices.hessian ? max_norm(matrices.hessian, hessian_size_) : 0;
    recursion_.hessian_changed();
  }
  for (const Link variable : variables_)
    diagonal_[variable.stage] = matrices.diagonal[variable.nlp];
  const int first_inequality = problem().rows() - problem().slacks();
  for (const Link* row = constraints_.end(); row != constraints_.begin();) {
    --row;
    if (row->stage < first_inequality && !matrices.damps_equalities) break;
    const double factor = row_factors_[row->stage];
    damping_[row->stage] = factor * factor * matrices.damping[row->nlp];
  }
  if (!absorb_leaves(matrices)) return Verdict::kIndefinite;

  matrices_ = {
      matrices.jacobian,           matrices.hessian, diagonal_,    nullptr,
      damping_ + first_inequality, nullptr,          row_factors_, placement_.has_one_factor()};
  if (matrices.damps_equalities) {
    matrices_.equality_damping = damping_;
    matrices_.dynamics_damping = damping_ + problem().equalities();
  }
  switch (recursion_.factor(matrices_)) {
    case riccati::Verdict::kSuccess:
      return Verdict::kSuccess;
    case riccati::Verdict::kIndefinite:
      return Verdict::kIndefinite;
    default:
      return Verdict::kSingular;
  }
}

double RiccatiSolver::stiffest_row() const {
  const double* const damping = matrices_.inequality_damping;
  double least = nlp::kInfinity;
#pragma omp simd reduction(min : least)
  for (int i = 0; i < problem().slacks(); ++i)
    least = std::abs(damping[i]) < least ? std::abs(damping[i]) : least;
  return 1 / least;
}

// Plain stages are backward stable, so the residual is the rounding of the largest terms that they
// add up. A large diagonal entry counts only through the cost-to-go: it meets a small step.
double RiccatiSolver::residual_bound(double x, double y, double rhs) const {
  if (largest_compliance_ >= 1 / kFlattestLeaf) return nlp::kInfinity;
  const double spread = placement_.spread(), slope = std::max(1.0, largest_slope_ * spread);
  const double curvature =
      (recursion_.largest_plain_cost() + stiffest_row()) * slope * slope + largest_curvature_;
  return kRoundingErrors * spread *
         (curvature * x + slope * (x + spread * y + largest_compliance_ * (rhs + slope * y)));
}

bool RiccatiSolver::may_be_mistaken() const {
  const double stiffest = std::max(
      {1.0, largest_curvature_, max_norm(diagonal_, problem().variables()), stiffest_row()});
  const double reached = recursion_.last_curvature(), pivot = std::abs(recursion_.last_pivot());
  if (reached > kLosesDigits * stiffest) return true;
  const double largest = std::max(reached, stiffest);
  return largest > kLosesDigits && pivot > 0 && pivot * kLosesDigits < largest;
}

bool RiccatiSolver::solve(Vector rhs, Vector step) {
  for (const Link variable : variables_) gradient_[variable.stage] = rhs.x[variable.nlp];
  for (const Link row : constraints_)
    residuals_[row.stage] = row_factors_[row.stage] * rhs.y[row.nlp];
  for (const Leaf& leaf : leaves_) {
    residuals_[leaf.stage_row] -= leaf.coefficient * leaf.compliance * rhs.x[leaf.variable];
  }

  const double inconsistency =
      recursion_.solve(matrices_, gradient_, residuals_, step_, multipliers_);

  for (const Link variable : variables_) step.x[variable.nlp] = step_[variable.stage];
  for (const Link variable : fixed_) step.x[variable.nlp] = 0;
  for (const Link row : constraints_)
    step.y[row.nlp] = row_factors_[row.stage] * multipliers_[row.stage];
  for (const int row : free_rows_) step.y[row] = 0;
  for (const Leaf& leaf : leaves_) {
    step.x[leaf.variable] =
        -leaf.compliance * (rhs.x[leaf.variable] + leaf.coefficient * step.y[leaf.row]);
  }
  return inconsistency <= kConsistentAbsolute ||
         inconsistency <=
             kConsistentRelative * max_norm(residuals_, problem().rows() - problem().slacks());
}

}  // namespace pfm::kkt
