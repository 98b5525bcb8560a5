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

QuasiNewtonBlocks::QuasiNewtonBlocks(const pfm_quasi_newton& given, int variables, int memory_size)
    : offset(given.offset),
      block_factor(checked_indices(given.block_factor, 0, memory_size)),
      member_start(checked_indices(given.member_start, 0, given.member_variable.size + 1)),
      member_variable(checked_indices(given.member_variable, 0, variables)),
      term_member(checked_indices(given.term_member, 0, member_variable.size())),
      term_factor(checked_indices(given.term_factor, 0, memory_size)),
      term_source(checked_indices(given.term_source, 0, memory_size)),
      term_weight(given.term_weight.data, given.term_weight.data + given.term_weight.size) {
  if (block_factor.empty()) return;
  const std::size_t terms = term_member.size();
  evaluation::require(member_start.size() == block_factor.size() + 1 &&
                      std::is_sorted(member_start.begin(), member_start.end()) &&
                      term_factor.size() == terms && term_source.size() == terms &&
                      term_weight.size() == terms);
  for (std::size_t b = 0; b < block_factor.size(); ++b) {
    const std::int64_t size = member_start[b + 1] - member_start[b];
    entries += size * (size + 1) / 2;
  }
  evaluation::require(offset >= 0 && offset + entries <= memory_size);
}

QuasiNewton::QuasiNewton(const QuasiNewtonBlocks& layout, double* memory, int objective_weight)
    : memory_(memory),
      layout_(layout),
      objective_weight_(objective_weight),
      blocks_(layout.entries),
      last_terms_(layout.term_member.size()),
      last_point_(layout.member_variable.size()),
      step_(layout.member_variable.size()),
      change_(layout.member_variable.size()) {}

// The objective starts with unit curvature, and the rows with none.
void QuasiNewton::start_afresh() {
  double* entry = blocks_.data();
  for (std::size_t b = 0; b < layout_.block_factor.size(); ++b) {
    const double diagonal = layout_.block_factor[b] == objective_weight_;
    for (int i = 0; i < layout_.member_start[b + 1] - layout_.member_start[b]; ++i) {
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
  for (std::size_t t = 0; t < layout_.term_member.size(); ++t) {
    const double value = memory_[layout_.term_source[t]], factor = memory_[layout_.term_factor[t]];
    // A row without bounds has no weight, and may be NaN.
    if (factor != 0)
      change_[layout_.term_member[t]] += factor * layout_.term_weight[t] * (value - last_terms_[t]);
    last_terms_[t] = value;
  }
  for (std::size_t m = 0; m < layout_.member_variable.size(); ++m) {
    step_[m] = memory_[layout_.member_variable[m]] - last_point_[m];
    last_point_[m] = memory_[layout_.member_variable[m]];
  }
  if (!has_history_) start_afresh();
  std::size_t entry = 0;
  for (std::size_t b = 0; b < layout_.block_factor.size(); ++b) {
    const int size = layout_.member_start[b + 1] - layout_.member_start[b];
    if (has_history_) learn(layout_.member_start[b], size, &blocks_[entry]);
    const double factor = memory_[layout_.block_factor[b]];
    for (const std::size_t end = entry + std::size_t{1} * size * (size + 1) / 2; entry < end;
         ++entry) {
      memory_[layout_.offset + entry] = factor * blocks_[entry];
    }
  }
  has_history_ = true;
}

}  // namespace pfm::nlp
