#include "symbolic/library.hpp"

#include <stdexcept>

#include "symbolic/writer.hpp"

namespace pfm::symbolic {

void Callee::write(Writer& writer, Span<int> arguments, int* results) const {
  std::iota(results, results + outputs, writer.graph.call(*this, arguments));
}

void Callee::add_uses(const Callee& other, int count) {
  uses.emplace_back(&other, count);
  size += count * other.size;
  has_kinks |= other.has_kinks;
}

int Primitive::routine(evaluation::Program& program) const {
  return routine_ == kNone ? routine_ = program.add_routine(maker_(program)) : routine_;
}

void Partials::take_results_in_order(bool are_guarded) {
  result = count_up(length(row));
  weight.assign(row.size(), 1);
  is_guarded.assign(row.size(), are_guarded);
}

const Partials& Smooth::jacobian() const {
  if (!jacobian_) jacobian_ = make_jacobian();
  return *jacobian_;
}

const Partials& Smooth::hessian(const Ints& weight_uses) const {
  const auto found = hessians_.find(weight_uses);
  return found != hessians_.end()
             ? found->second
             : hessians_.emplace(weight_uses, make_hessian(weight_uses)).first->second;
}

const Callee& Library::cached(const Ints& key, const std::function<const Callee&()>& make_it) {
  if (const auto found = cache_.find(key); found != cache_.end()) return *found->second;
  const Callee& made = make_it();
  cache_.emplace(key, &made);
  return made;
}

void add_bits(Span<double> values, Ints& key) {
  const std::size_t first = key.size();
  key.resize(first + 2 * values.size());
  if (!values.empty()) std::memcpy(&key[first], values.begin(), values.size() * sizeof(double));
}

int Library::store_table(Span<double> values) {
  Reals& all = program->tables;
  Ints bits;
  add_bits(values, bits);
  const std::uint64_t hash = HashOfInts()(bits);
  for (auto [known, end] = tables_.equal_range(hash); known != end; ++known) {
    if (known->second + values.size() <= length(all) &&
        std::equal(values.begin(), values.end(), all.begin() + known->second)) {
      return known->second;
    }
  }
  if (all.size() + values.size() > INT32_MAX) throw TooLarge();
  extend(all, values);
  return tables_.emplace(hash, length(all) - values.size())->second;
}

double Library::table_entry(double place) const {
  return program
      ->tables[place >= 0 && place < length(program->tables) ? static_cast<int>(place) : 0];
}

void Library::call_back(int event) {
  if (callback_(event) != PFM_CALLBACK_CONTINUE) throw std::runtime_error("set-up was stopped");
}

}  // namespace pfm::symbolic
