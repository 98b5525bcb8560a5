#include "nlp/quasi_newton.hpp"

#include <algorithm>
#include <cmath>

namespace pfm::nlp {
namespace {

constexpr double kLeastCosine = 0.02;  // between r and s, for the rank-one formula
constexpr double kRoundedStep = 1e-9;  // of the variables; below it the change is mostly rounding

}  // namespace

QuasiNewton::QuasiNewton(Arena& arena, const QuasiNewtonBlocks& layout, double* memory,
                         int objective_weight)
    : memory_(memory),
      layout_(layout),
      objective_weight_(objective_weight),
      blocks_(arena, layout.entries),
      last_terms_(arena, layout.term_member.size()),
      last_point_(arena, layout.member_variable.size()),
      step_(arena, layout.member_variable.size()),
      change_(arena, layout.member_variable.size()) {}

// The objective starts with unit curvature, and the rows with none.
void QuasiNewton::start_afresh() {
  double* entry = blocks_.data();
  for (int b = 0; b < layout_.block_factor.size(); ++b) {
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
  std::fill_n(change_.data(), layout_.member_variable.size(), 0.0);
  for (int t = 0; t < layout_.term_member.size(); ++t) {
    const double value = memory_[layout_.term_source[t]], factor = memory_[layout_.term_factor[t]];
    // A row without bounds has no weight, and may be NaN.
    if (factor != 0)
      change_[layout_.term_member[t]] += factor * layout_.term_weight[t] * (value - last_terms_[t]);
    last_terms_[t] = value;
  }
  for (int m = 0; m < layout_.member_variable.size(); ++m) {
    step_[m] = memory_[layout_.member_variable[m]] - last_point_[m];
    last_point_[m] = memory_[layout_.member_variable[m]];
  }
  if (!has_history_) start_afresh();
  std::size_t entry = 0;
  for (int b = 0; b < layout_.block_factor.size(); ++b) {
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
