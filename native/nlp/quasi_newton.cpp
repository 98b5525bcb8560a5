#include "nlp/quasi_newton.hpp"

#include <algorithm>
#include <cmath>

#include "evaluation/checks.hpp"

namespace pfm::nlp {
namespace {

using evaluation::checked_indices;

constexpr double kLeastCosine = 0.02;  // between r and s, for the rank-one formula
constexpr double kRoundedStep = 1e-9;  // of the variables; below it the change is mostly rounding

}  // namespace

QuasiNewton::QuasiNewton(const pfm_model& model)
    : memory_(model.memory),
      offset_(model.quasi_newton.offset),
      objective_weight_(model.variables + model.rows),
      block_factor_(checked_indices(model.quasi_newton.block_factor, 0, model.memory_size)),
      member_start_(checked_indices(model.quasi_newton.member_start, 0,
                                    model.quasi_newton.member_variable.size + 1)),
      member_variable_(checked_indices(model.quasi_newton.member_variable, 0, model.variables)),
      term_member_(checked_indices(model.quasi_newton.term_member, 0, member_variable_.size())),
      term_factor_(checked_indices(model.quasi_newton.term_factor, 0, model.memory_size)),
      term_source_(checked_indices(model.quasi_newton.term_source, 0, model.memory_size)),
      term_weight_(model.quasi_newton.term_weight.data,
                   model.quasi_newton.term_weight.data + model.quasi_newton.term_weight.size),
      last_terms_(term_member_.size()),
      last_point_(member_variable_.size()),
      step_(member_variable_.size()),
      change_(member_variable_.size()) {
  if (!is_used()) return;
  const std::size_t terms = term_member_.size();
  evaluation::require(member_start_.size() == block_factor_.size() + 1 &&
                      std::is_sorted(member_start_.begin(), member_start_.end()) &&
                      term_factor_.size() == terms && term_source_.size() == terms &&
                      term_weight_.size() == terms);
  std::int64_t entries = 0;
  for (std::size_t b = 0; b < block_factor_.size(); ++b) {
    const std::int64_t size = member_start_[b + 1] - member_start_[b];
    entries += size * (size + 1) / 2;
  }
  evaluation::require(offset_ >= 0 && offset_ + entries <= model.memory_size);
  blocks_.resize(entries);
}

// The objective starts with unit curvature, and the rows with none.
void QuasiNewton::start_afresh() {
  double* entry = blocks_.data();
  for (std::size_t b = 0; b < block_factor_.size(); ++b) {
    const double diagonal = block_factor_[b] == objective_weight_;
    for (int i = 0; i < member_start_[b + 1] - member_start_[b]; ++i) {
      entry = std::fill_n(entry, i, 0.0);
      *entry++ = diagonal;
    }
  }
}

void QuasiNewton::learn(int first, int size, double* block) {
  const double *const s = &step_[first], *const x = &last_point_[first];
  double* const r = &change_[first];
  double ss = 0, xx = 0, rs = 0, rr = 0;
  for (int i = 0; i < size; ++i) {
    ss += s[i] * s[i];
    xx += x[i] * x[i];
  }
  if (!(ss > kRoundedStep * kRoundedStep * xx)) return;
  const double* row = block;
  for (int i = 0; i < size; row += ++i) {
    for (int j = 0; j < i; ++j) {
      r[i] -= row[j] * s[j];
      r[j] -= row[j] * s[i];
    }
    r[i] -= row[i] * s[i];
  }
  for (int i = 0; i < size; ++i) {
    rs += r[i] * s[i];
    rr += r[i] * r[i];
  }
  if (!(rr > 0 && rr / ss < INFINITY)) return;
  const bool is_rank_one = std::abs(rs) > kLeastCosine * std::sqrt(rr) * std::sqrt(ss);
  for (int i = 0; i < size; block += ++i) {
    const double by_r = is_rank_one ? r[i] / rs : s[i] / ss;
    const double by_s = is_rank_one ? 0 : (r[i] - rs / ss * s[i]) / ss;
    for (int j = 0; j <= i; ++j) block[j] += by_r * r[j] + by_s * s[j];
  }
}

void QuasiNewton::update() {
  std::fill(change_.begin(), change_.end(), 0.0);
  for (std::size_t t = 0; t < term_member_.size(); ++t) {
    const double value = memory_[term_source_[t]], factor = memory_[term_factor_[t]];
    // A row without bounds has no weight, and may be NaN.
    if (factor != 0)
      change_[term_member_[t]] += factor * term_weight_[t] * (value - last_terms_[t]);
    last_terms_[t] = value;
  }
  for (std::size_t m = 0; m < member_variable_.size(); ++m) {
    step_[m] = memory_[member_variable_[m]] - last_point_[m];
    last_point_[m] = memory_[member_variable_[m]];
  }
  if (!has_history_) start_afresh();
  std::size_t entry = 0;
  for (std::size_t b = 0; b < block_factor_.size(); ++b) {
    const int size = member_start_[b + 1] - member_start_[b];
    if (has_history_) learn(member_start_[b], size, &blocks_[entry]);
    const double factor = memory_[block_factor_[b]];
    for (const std::size_t end = entry + std::size_t{1} * size * (size + 1) / 2; entry < end;
         ++entry) {
      memory_[offset_ + entry] = factor * blocks_[entry];
    }
  }
  has_history_ = true;
}

}  // namespace pfm::nlp
