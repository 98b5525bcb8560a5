#include "nlp/functions.hpp"

#include <cmath>

#include "evaluation/checks.hpp"

namespace pfm::nlp {
namespace {

using evaluation::kNoSource;
using evaluation::LinearMap;
using evaluation::require;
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

Functions::Functions(const pfm_functions& given, std::shared_ptr<const evaluation::Program> kernels)
    : variables(given.variables),
      rows(given.rows),
      parameters(given.parameters),
      lifted(given.lifted),
      memory_size(given.memory_size),
      program(std::move(kernels)),
      sweep(given.sweep),
      quasi_newton(given.quasi_newton, variables, memory_size),
      stored_places_(evaluation::checked_indices(given.stored_places, 0, memory_size)),
      stored_values_(given.stored_values.data,
                     given.stored_values.data + given.stored_values.size) {
  const int inputs = parameters_at() + parameters;
  require(memory_size > inputs && lifted >= 0 && lifted <= std::min(rows, variables) &&
          stored_places_.size() == stored_values_.size());
  for (const int start : {sweep.gradient, sweep.direction, sweep.product})
    require(start >= 0 && start + inputs < memory_size);
  for (const pfm_call& call : Span<pfm_call>(given.calls, given.call_count)) {
    require(call.result >= 0 && call.result + call.result_size < memory_size &&
            call.failure < memory_size);
    calls.push_back({call, evaluation::checked_indices(call.arguments, 0, memory_size)});
  }
  // The values of lifted variables come after the objective's.
  const int sums = rows + 1 + lifted, count = checked_size(given.values, sums, 1, memory_size);
  const Sums values =
      sums_of(given.values, group(sums, count, [&](int e) { return given.values.row.data[e]; }));
  row_map = LinearMap(values, count_up(rows), memory_size - 1);
  objective_map = LinearMap(values, {rows}, memory_size - 1);
  lifted_map = LinearMap(values, count_up(lifted, rows + 1), memory_size - 1);
  read_jacobian(given.jacobian);
  read_hessian(given.hessian);
}

Reals Functions::make_memory() const {
  Reals memory(memory_size);
  for (int i = 0; i < length(stored_places_); ++i) memory[stored_places_[i]] = stored_values_[i];
  memory.back() = 1;  // constant terms read it
  return memory;
}

void Functions::read_jacobian(const pfm_terms& terms) {
  const int count = checked_size(terms, rows + 1, variables, memory_size);
  const int *const row = terms.row.data, *const col = terms.col.data;
  const Lists gradient =
      group(variables, count, [&](int e) { return row[e] == rows ? col[e] : -1; });
  gradient_map = LinearMap(sums_of(terms, gradient), count_up(variables), memory_size - 1);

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
  hessian_map = LinearMap(sums, count_up(sums.size()), memory_size - 1);
  hessian_sparsity = {row_starts(variables, pairs->low), pairs->high};
  incidence.couplings = pairs;
}

std::shared_ptr<const Jacobian> Functions::jacobian_of(const Ints& entries) const {
  Ints row, col;
  for (const int e : entries) {
    row.push_back(incidence.row[e]);
    col.push_back(incidence.col[e]);
  }
  return std::make_shared<Jacobian>(Jacobian{{row_starts(rows, row), std::move(col)},
                                             LinearMap(jacobian_sums_, entries, memory_size - 1)});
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
