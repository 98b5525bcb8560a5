// Solves the KKT system with MUMPS, a sparse LDL' factorisation with pivoting.
//
// Unlike the rest of a solve it allocates, and threads take turns in it, as MUMPS has global state.
#include <dmumps_c.h>

#include <vector>

#include "engine/addons.hpp"
#include "mumps/mumps_support.hpp"
#include "platform/platform.hpp"

namespace pfm::kkt {
namespace {

constexpr double kFirstPivotTolerance = 1e-6, kLastPivotTolerance = 0.1;
constexpr int kFirstSpareMemory = 50;  // percent

constexpr int kOutOfMemory = -13;  // one of its errors

enum Job { kInitialise = -1, kEnd = -2, kAnalyse = 1, kFactor = 2, kSolve = 3 };

bool lacks_workspace(int error) {
  return error == -8 || error == -9 || error == -14 || error == -15 || error == -17 || error == -20;
}

bool is_singular(int error) { return error == -6 || error == -10; }

// The accessors count from 1, as MUMPS' manual does.
struct Mumps : DMUMPS_STRUC_C {
  explicit Mumps(const std::string& path) : DMUMPS_STRUC_C{}, blas_path(path) {
    sym = 2;  // symmetric and indefinite
    par = 1;
    comm_fortran = -987654;  // its name for the only process
    run(kInitialise);
  }
  Mumps(const Mumps&) = delete;
  ~Mumps() { run(kEnd); }

  int run(Job what) {
    const std::lock_guard lock(platform::library_mutex);
    if (what == kFactor && !load_blas(blas_path)) return kOutOfMemory;
    job = what;
    dmumps_c(this);
    return infog[0];
  }
  int& control(int number) { return icntl[number - 1]; }
  int information(int number) const { return infog[number - 1]; }

  const std::string& blas_path;
};

class SparseSolver final : public GeneralSolver {
 public:
  SparseSolver(engine::SparseProblem problem, std::string blas_path)
      : problem_(problem),
        variables_(problem.hessian.rows()),
        rows_(problem.jacobian.rows()),
        blas_path_(std::move(blas_path)) {}

  Estimate analyse() override;
  void forget() override;
  Verdict factor(const Matrices& matrices) override;
  bool solve(Vector rhs, Vector step) override;
  bool take_more_care() override;

 private:
  void list_entries();
  void fill_typical_values();
  void fill_values(const Matrices& matrices);
  bool lend_workspace();

  const engine::SparseProblem problem_;
  const int variables_, rows_;
  const std::string blas_path_;
  std::unique_ptr<double[]> workspace_;
  std::int64_t wanted_workspace_ = 0;
  std::unique_ptr<Mumps> mumps_;
  Estimate estimate_{};
  double pivot_tolerance_ = kFirstPivotTolerance;
  // The diagonal comes first, then the Hessian's entries and the Jacobian's. Indices start at 1.
  std::vector<int> row_, col_, hessian_source_, jacobian_source_;
  std::vector<double> values_, vector_;
};

void SparseSolver::list_entries() {
  const int size = variables_ + rows_;
  std::vector<bool> is_fixed(size);
  for (const int j : problem_.fixed_variables) is_fixed[j] = true;
  row_.clear();
  col_.clear();
  for (int i = 1; i <= size; ++i) {
    row_.push_back(i);
    col_.push_back(i);
  }
  const auto list = [&](const nlp::Sparsity& sparsity, int first_row, std::vector<int>& source) {
    source.clear();
    for (int i = 0; i < sparsity.rows(); ++i) {
      for (int e = sparsity.start[i]; e < sparsity.start[i + 1]; ++e) {
        if (is_fixed[first_row + i] || is_fixed[sparsity.col[e]]) continue;
        row_.push_back(first_row + i + 1);
        col_.push_back(sparsity.col[e] + 1);
        source.push_back(e);
      }
    }
  };
  list(problem_.hessian, 0, hessian_source_);
  list(problem_.jacobian, variables_, jacobian_source_);
  values_.assign(row_.size(), 0.0);
  vector_.assign(size, 0.0);
}

// The order then depends on the pattern alone, and no solve on an earlier one.
void SparseSolver::fill_typical_values() {
  double* out = values_.data();
  out = std::fill_n(out, variables_, 1e-3);
  out = std::fill_n(out, rows_, 0.0);
  out = std::fill_n(out, hessian_source_.size(), 1e-4);
  std::fill_n(out, jacobian_source_.size(), 1.0);
  for (const int i : problem_.free_rows) values_[variables_ + i] = -1;
}

SparseSolver::Estimate SparseSolver::analyse() {
  if (mumps_) return estimate_;
  list_entries();
  auto mumps = std::make_unique<Mumps>(blas_path_);
  for (const int output : {1, 2, 3, 4}) mumps->control(output) = 0;
  mumps->control(7) = 2;   // approximate minimum fill
  mumps->control(8) = 7;   // scales at each factorisation
  mumps->control(13) = 1;  // keeps the count of negative pivots exact
  mumps->control(14) = kFirstSpareMemory;
  mumps->n = static_cast<int>(vector_.size());
  mumps->nnz = static_cast<std::int64_t>(values_.size());
  mumps->irn = row_.data();
  mumps->jcn = col_.data();
  mumps->a = values_.data();
  mumps->rhs = vector_.data();
  // Each row, whose diagonal is zero, is matched with a variable and ordered after it. Otherwise
  // most rows of a mesh have to wait for a pivot, which takes several times the work.
  fill_typical_values();
  mumps->control(6) = 5;
  mumps->control(12) = 3;
  if (mumps->run(kAnalyse) < 0) {
    mumps->control(6) = 0;
    mumps->control(12) = 1;
    if (mumps->run(kAnalyse) < 0) return {nlp::kInfinity, nlp::kInfinity};
  }
  estimate_ = {mumps->rinfog[0], static_cast<double>(mumps->information(17))};
  const std::int64_t entries =
      mumps->info[7] < 0 ? -1000000 * std::int64_t{mumps->info[7]} : mumps->info[7];
  wanted_workspace_ = 2 * entries + 1000;
  estimate_.megabytes = std::max(estimate_.megabytes, 1e-6 * sizeof(double) * wanted_workspace_);
  mumps_ = std::move(mumps);
  return estimate_;
}

void SparseSolver::forget() { pivot_tolerance_ = kFirstPivotTolerance; }

bool SparseSolver::take_more_care() {
  if (pivot_tolerance_ >= kLastPivotTolerance) return false;
  pivot_tolerance_ = std::min(std::sqrt(pivot_tolerance_), kLastPivotTolerance);
  return true;
}

void SparseSolver::fill_values(const Matrices& matrices) {
  double* out = values_.data();
  for (int j = 0; j < variables_; ++j) {
    *out++ = matrices.diagonal[j] + (matrices.hessian ? matrices.hessian[j] : 0);
  }
  for (int i = 0; i < rows_; ++i) *out++ = -matrices.damping[i];
  for (const int e : hessian_source_)
    *out++ = matrices.hessian ? matrices.hessian[variables_ + e] : 0;
  for (const int e : jacobian_source_) *out++ = matrices.jacobian[e];
  for (const int j : problem_.fixed_variables) values_[j] = 1;
  for (const int i : problem_.free_rows) values_[variables_ + i] = -1;
}

// MUMPS would otherwise allocate it for each factorisation, and pay for every page again.
bool SparseSolver::lend_workspace() {
  if (mumps_->lwk_user == wanted_workspace_) return true;
  if (wanted_workspace_ > std::min(problem_.most_megabytes * 1e6 / sizeof(double), 2e9)) {
    wanted_workspace_ = mumps_->lwk_user ? mumps_->lwk_user : wanted_workspace_;
    return false;
  }
  workspace_.reset(new (std::nothrow) double[wanted_workspace_]);
  mumps_->wk_user = workspace_.get();
  mumps_->lwk_user = workspace_ ? static_cast<int>(wanted_workspace_) : 0;
  return workspace_ != nullptr;
}

Verdict SparseSolver::factor(const Matrices& matrices) {
  if (analyse().megabytes > problem_.most_megabytes) return Verdict::kOutOfMemory;
  fill_values(matrices);
  // MUMPS ends the process on some invalid numbers.
  if (max_norm(values_.data(), static_cast<int>(values_.size())) > 1e150) return Verdict::kSingular;
  mumps_->cntl[0] = pivot_tolerance_;
  int error = 0;
  for (;; wanted_workspace_ *= 2) {
    if (!lend_workspace()) return Verdict::kOutOfMemory;
    if (!lacks_workspace(error = mumps_->run(kFactor))) break;
    // Pivots that had to wait make the factors larger than the analysis expected.
    mumps_->control(14) *= 2;
  }
  if (error < 0) return is_singular(error) ? Verdict::kSingular : Verdict::kOutOfMemory;
  const int negative = mumps_->information(12);
  if (negative == rows_) return Verdict::kSuccess;
  return negative > rows_ ? Verdict::kIndefinite : Verdict::kSingular;
}

bool SparseSolver::solve(Vector rhs, Vector step) {
  std::copy_n(rhs.x, variables_, vector_.begin());
  std::copy_n(rhs.y, rows_, vector_.begin() + variables_);
  if (mumps_->run(kSolve) < 0) std::fill(vector_.begin(), vector_.end(), NAN);
  for (int j = 0; j < variables_; ++j) step.x[j] = -vector_[j];
  for (int i = 0; i < rows_; ++i) step.y[i] = -vector_[variables_ + i];
  for (const int j : problem_.fixed_variables) step.x[j] = 0;
  for (const int i : problem_.free_rows) step.y[i] = 0;
  return true;
}

std::shared_ptr<GeneralSolver> make_solver(engine::SparseProblem problem,
                                           const std::string& blas_path) {
  return std::make_shared<SparseSolver>(problem, blas_path);
}

std::string read_blas_error() {
  const std::lock_guard lock(platform::library_mutex);
  return blas_error;
}

}  // namespace

extern "C" const engine::SparseAddon pfm_addon{make_solver, read_blas_error};

}  // namespace pfm::kkt
