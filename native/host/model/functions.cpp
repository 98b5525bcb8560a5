#include "model/functions.hpp"

#include <cmath>

#include "heap/given.hpp"

namespace pfm::nlp {
namespace {

using evaluation::kNoSource;
using evaluation::make_map;
using evaluation::Sums;

int checked_size(const pfm_terms& terms, int rows, int cols, int memory_size) {
  const std::int64_t size = terms.weight.size;
  require(size < INT32_MAX && terms.row.size == size && terms.col.size == size &&
          terms.source.size == size);
  for (int e = 0; e < size; ++e) {
    require(terms.row.data[e] >= 0 && terms.row.data[e] < rows && terms.col.data[e] >= 0 &&
            terms.col.data[e] < cols && terms.source.data[e] >= kNoSource &&
            terms.source.data[e] < memory_size);
  }
  return static_cast<int>(size);
}

void add_term(const pfm_terms& terms, int e, Sums& sums) {
  sums.source.push_back(terms.source.data[e]);
  sums.weight.push_back(terms.weight.data[e]);
}

// A sum for each list of terms.
Sums sums_of(const pfm_terms& terms, const Lists& lists) {
  Sums sums{lists.start, {}, {}};
  sums.source.reserve(lists.items.size());
  sums.weight.reserve(lists.items.size());
  for (const int e : lists.items) add_term(terms, e, sums);
  return sums;
}

// A further sum for each distinct entry, in order. Terms with a negative row drop out.
template <typename Row, typename Col>
void add_entries(const pfm_terms& terms, int height, int width, Row row_of, Col col_of, Sums& sums,
                 Ints& rows, Ints& cols) {
  const Ints order = regroup(height, group(width, terms.weight.size, col_of).items, row_of).items;
  sums.source.reserve(sums.source.size() + order.size());
  sums.weight.reserve(sums.source.capacity());
  for (int i = 0; i < length(order); ++i) {
    const int row = row_of(order[i]), col = col_of(order[i]);
    if (i == 0 || row != rows.back() || col != cols.back()) {
      rows.push_back(row);
      cols.push_back(col);
      sums.start.push_back(sums.start.back());
    }
    add_term(terms, order[i], sums);
    ++sums.start.back();
  }
}

Ints row_starts(int rows, const Ints& row) {
  Ints start(rows + 1);
  for (const int i : row) ++start[i + 1];
  std::partial_sum(start.begin(), start.end(), start.begin());
  return start;
}

}  // namespace

Functions::Functions(const pfm_functions& given, std::shared_ptr<const evaluation::Program> code)
    : program(std::move(code)) {
  variables = given.variables;
  rows = given.rows;
  parameters = given.parameters;
  lifted = given.lifted;
  memory_size = given.memory_size;
  sweep = given.sweep;
  stored_places = arena_.keep(checked_indices(given.stored_places, 0, memory_size));
  stored_values = arena_.keep(span_of(given.stored_values));
  if (program) kernels = program->executable();
  const int inputs = parameters_at() + parameters;
  require(memory_size > inputs && lifted >= 0 && lifted <= std::min(rows, variables) &&
          stored_places.size() == stored_values.size());
  for (const int start : {sweep.gradient, sweep.direction, sweep.product})
    require(start >= 0 && start + inputs < memory_size);
  for (const pfm_call& call : Span<pfm_call>(given.calls, given.call_count)) {
    require(call.result >= 0 && call.result + call.result_size < memory_size &&
            call.failure < memory_size);
    calls.push_back({call, checked_indices(call.arguments, 0, memory_size)});
  }
  // The values of lifted variables come after the objective's.
  const int sums = rows + 1 + lifted, count = checked_size(given.values, sums, 1, memory_size);
  const Sums values =
      sums_of(given.values, group(sums, count, [&](int e) { return given.values.row.data[e]; }));
  row_map = make_map(arena_, values, count_up(rows), memory_size - 1);
  objective_map = make_map(arena_, values, {rows}, memory_size - 1);
  lifted_map = make_map(arena_, values, count_up(lifted, rows + 1), memory_size - 1);
  read_jacobian(given.jacobian);
  read_hessian(given.hessian);
  read_quasi_newton(given.quasi_newton);
}

void Functions::read_quasi_newton(const pfm_quasi_newton& given) {
  if (given.block_factor.size == 0) return;
  const auto keep = [&](pfm_ints indices, std::int64_t limit) {
    return arena_.keep(checked_indices(indices, 0, limit));
  };
  QuasiNewtonBlocks& learnt = quasi_newton;
  learnt.block_factor = keep(given.block_factor, memory_size);
  learnt.member_start = keep(given.member_start, given.member_variable.size + 1);
  learnt.member_variable = keep(given.member_variable, variables);
  learnt.term_member = keep(given.term_member, given.member_variable.size);
  learnt.term_factor = keep(given.term_factor, memory_size);
  learnt.term_source = keep(given.term_source, memory_size);
  learnt.term_weight = arena_.keep(span_of(given.term_weight));
  const int terms = learnt.term_member.size();
  require(learnt.member_start.size() == learnt.block_factor.size() + 1 &&
          std::is_sorted(learnt.member_start.begin(), learnt.member_start.end()) &&
          learnt.term_factor.size() == terms && learnt.term_source.size() == terms &&
          learnt.term_weight.size() == terms);
  std::int64_t entries = 0;
  for (int b = 0; b < learnt.block_factor.size(); ++b) {
    const std::int64_t size = learnt.member_start[b + 1] - learnt.member_start[b];
    entries += size * (size + 1) / 2;
  }
  require(given.offset >= 0 && given.offset + entries <= memory_size);
  learnt.offset = static_cast<int>(given.offset);
  learnt.entries = static_cast<int>(entries);
}

void Functions::read_jacobian(const pfm_terms& terms) {
  const int count = checked_size(terms, rows + 1, variables, memory_size);
  const int *const row = terms.row.data, *const col = terms.col.data;
  const Lists gradient =
      group(variables, count, [&](int e) { return row[e] == rows ? col[e] : -1; });
  gradient_map = make_map(arena_, sums_of(terms, gradient), count_up(variables), memory_size - 1);

  incidence.rows = rows;
  incidence.variables = variables;
  Sums& sums = jacobian_sums_;
  add_entries(
      terms, rows, variables, [&](int e) { return row[e] < rows ? row[e] : -1; },
      [&](int e) { return col[e]; }, sums, incidence.row, incidence.col);
  for (int entry = 0; entry < sums.size(); ++entry) {
    double steady = 0;
    bool varies = false;
    for (int e = sums.start[entry]; e < sums.start[entry + 1]; ++e) {
      sums.source[e] == kNoSource ? void(steady += sums.weight[e]) : void(varies = true);
    }
    incidence.steady_part.push_back(std::isfinite(steady) ? steady : 0);
    incidence.coefficient.push_back(varies ? 0 : incidence.steady_part.back());
  }
  whole_jacobian_ = jacobian_of(count_up(sums.size()));
}

void Functions::read_hessian(const pfm_terms& terms) {
  const int count = checked_size(terms, variables, variables, memory_size);
  const int *const row = terms.row.data, *const col = terms.col.data;
  const auto pairs = std::make_shared<structure::Couplings>();
  const Lists diagonal =
      group(variables, count, [&](int e) { return row[e] == col[e] ? row[e] : -1; });
  for (int j = 0; j < variables; ++j) pairs->has_diagonal.push_back(!diagonal[j].empty());
  Sums sums = sums_of(terms, diagonal);
  add_entries(
      terms, variables, variables,
      [&](int e) { return row[e] == col[e] ? -1 : std::min(row[e], col[e]); },
      [&](int e) { return std::max(row[e], col[e]); }, sums, pairs->low, pairs->high);
  hessian_map = make_map(arena_, sums, count_up(sums.size()), memory_size - 1);
  hessian_sparsity = {arena_.keep(row_starts(variables, pairs->low)), pairs->high};
  incidence.couplings = pairs;
}

std::shared_ptr<const Jacobian> Functions::jacobian_of(const Ints& entries) const {
  Ints row, col;
  for (const int e : entries) {
    row.push_back(incidence.row[e]);
    col.push_back(incidence.col[e]);
  }
  struct Owned : Jacobian {
    HeapArena arena;
  };
  const auto made = std::make_shared<Owned>();
  made->sparsity = {made->arena.keep(row_starts(rows, row)), made->arena.keep(col)};
  made->map = make_map(made->arena, jacobian_sums_, entries, memory_size - 1);
  return made;
}

std::shared_ptr<const Jacobian> Functions::jacobian_for(const Ints& kinds) const {
  const auto end = kinds.begin() + rows;
  if (std::find(kinds.begin(), end, structure::kFree) == end) return whole_jacobian_;
  Ints entries;
  for (int e = 0; e < incidence.size(); ++e) {
    if (kinds[incidence.row[e]] != structure::kFree) entries.push_back(e);
  }
  return jacobian_of(entries);
}

}  // namespace pfm::nlp
