#include "symbolic/assembly.hpp"

#include "symbolic/writer.hpp"

namespace pfm::symbolic {
namespace {

using evaluation::kNoSource;

constexpr int kFirstTicket = kNoSource - 1;
// Such an element leaves the lanes empty, and takes over a tenth of a second to set up.
constexpr int kFewInstances = 2;
constexpr double kSlowToDifferentiate = 2.5e5;

// Cheap terms are handed on only if they stay in the nearest cache, and add little memory.
constexpr int kMostHandedOn = 400, kHandedOnPerResult = 2;

std::vector<Weighted> unweighted(Graph& graph, const Ints& nodes) {
  std::vector<Weighted> results;
  for (const int node : without_markers(graph, nodes)) results.push_back({node, 1});
  return results;
}

}  // namespace

bool is_same_everywhere(const Instances& uses, int leaf) {
  const double first = uses.constants.at(0, leaf);
  for (int i = 0; i < uses.count; ++i) {
    const double constant = uses.constants.at(i, leaf);
    if (uses.sources.at(i, leaf) != kNoSource ||
        std::memcmp(&constant, &first, sizeof constant) != 0)
      return false;
  }
  return true;
}

Assembly::Assembly(Library& library, int variable_count, int row_count, int parameters,
                   Hessian model)
    : variables(variable_count),
      rows(row_count),
      parameters_at(variables + rows + 1),
      inputs(parameters_at + parameters),
      memory_size(inputs),
      library_(library),
      model_(model) {
  library.program->kernels.clear();
}

int Assembly::reserve(std::int64_t count) {
  if (memory_size + count >= INT32_MAX / 2) throw TooLarge();
  memory_size += count;
  return memory_size - count;
}

int Assembly::store(double value) {
  stored_values.push_back(value);
  return stored_places.emplace_back(reserve(1));
}

int Assembly::new_tickets(int count) {
  ticket_places_.resize(ticket_places_.size() + count);
  return kFirstTicket - (length(ticket_places_) - count);
}

int Assembly::redeem(int source) const {
  return source > kFirstTicket ? source : ticket_places_[kFirstTicket - source];
}

// A constant that differs between the instances becomes an input.
Assembly::Kernel Assembly::kernel_for(const Shape& shape, const Instances& uses,
                                      bool has_derivatives) {
  Kernel kernel{Graph(library_, Graph::kAll), uses.count};
  Graph& graph = kernel.graph;
  Ints arguments, gathered;
  for (const Level level : shape.leaf_levels()) {
    const int leaf = length(arguments);
    if (level == kNumber && is_same_everywhere(uses, leaf)) {
      arguments.push_back(graph.number(uses.constants.at(0, leaf)));
      continue;
    }
    const bool is_variable = has_derivatives && level == kActive;
    arguments.push_back(graph.input(length(gathered), is_variable ? kActive : kFrozen));
    if (is_variable) kernel.variables.push_back(arguments.back());
    gathered.push_back(leaf);
  }
  const int weights = has_derivatives ? length(shape.outputs) : 0;
  for (int i = 0; i < weights; ++i)
    kernel.weights.push_back(graph.input(length(gathered) + i, kFrozen));
  kernel.gather.width = length(gathered) + weights;
  kernel.gather.items.reserve(std::size_t{1} * kernel.gather.width * uses.count);
  for (int i = 0; i < uses.count; ++i) {
    for (const int leaf : gathered) {
      const int source = uses.sources.at(i, leaf);
      kernel.gather.items.push_back(source == kNoSource ? store(uses.constants.at(i, leaf))
                                                        : redeem(source));
    }
    for (int k = 0; k < weights; ++k) kernel.gather.items.push_back(variables + uses.rows.at(i, k));
  }

  Ints roots = shape.outputs;
  extend(roots, shape.terms);
  const Uses calls = uses_in(shape.graph, std::vector<char>(shape.graph.size(), true));
  kernel.outputs = Writer(graph, Writer::kKernel, kept_in_kernel(calls, length(kernel.variables)))
                       .copy(shape.graph, arguments, roots);
  kernel.terms = copy_of(Span<int>(kernel.outputs).from(length(shape.outputs)));
  kernel.outputs.resize(shape.outputs.size());
  return kernel;
}

// Of the first output, for an instance.
int Assembly::first_place(int offset, int outputs, int instance) const {
  const int lanes = library_.lanes();
  return offset + instance / lanes * outputs * lanes + instance % lanes;
}

// Returns where their outputs start. Spare lanes repeat the last instance, so they meet no number
// that it does not.
int Assembly::add_kernels(const Kernel& kernel, const Sharing& sharing, const Ints& events,
                          const Ints& instances, bool is_worth_compiling) {
  if (sharing.slots == 0) return 0;
  Program& program = *library_.program;
  const int width = program.lanes, blocks = (length(instances) + width - 1) / width;
  reserve(-memory_size & (width - 1));  // vectors that straddle two cache lines are slow
  const int offset = reserve(std::int64_t{blocks} * width * sharing.slots);
  const std::vector<char> is_exact = kernel.graph.cone(sharing.tasks[0].results);
  for (int k = 0; k < length(events); ++k) {
    const Task& task = sharing.tasks[k];
    if (task.results.empty()) continue;
    Ints used, gather;
    evaluation::Listing listing = make_listing(kernel.graph, task, sharing.slot_of, is_exact, used);
    listing.outputs = sharing.slots;
    listing.output_stride = program.is_for_export ? width : 0;
    gather.reserve(used.size() * blocks * width);
    for (int first = 0; first < length(instances); first += width) {
      for (const int input : used) {
        for (int i = first; i < first + width; ++i)
          gather.push_back(kernel.gather.at(instances[std::min(i, length(instances) - 1)], input));
      }
    }
    program.add_kernel(events[k], program.add_code(listing, is_worth_compiling ? blocks : 0),
                       length(instances), gather, offset);
    library_.poll();
  }
  return offset;
}

// Results that are constants, inputs, or repeats of another are not computed.
std::vector<Assembly::Placed> Assembly::evaluate_together(Kernel& kernel,
                                                          const std::vector<Request>& requests,
                                                          const Ints& instances,
                                                          bool is_worth_compiling) {
  const Graph& graph = kernel.graph;
  const auto is_computed = [&](int node) {
    return node != kNone && !graph.is(node, Operation::input);
  };
  std::vector<Ints> wanted;
  Ints events;
  int computed = 0;
  for (const Request& request : requests) {
    events.push_back(request.event);
    Ints& nodes = wanted.emplace_back();
    for (const Weighted& result : request.results) {
      if (is_computed(result.node)) nodes.push_back(result.node);
    }
    computed += length(nodes);
  }
  const Sharing sharing(graph, wanted, std::min(kMostHandedOn, kHandedOnPerResult * computed));
  const int offset = add_kernels(kernel, sharing, events, instances, is_worth_compiling);
  std::vector<Placed> all;
  for (const auto& [event, results] : requests) {
    Placed& placed = all.emplace_back();
    for (const Weighted& result : results) placed.weights.push_back(result.weight);
    placed.sources.width = length(results);
    placed.sources.items.reserve(results.size() * instances.size());
    for (int i = 0, lanes = library_.lanes(); i < length(instances); ++i) {
      const int first = first_place(offset, sharing.slots, i);
      for (const auto [node, weight] : results) {
        placed.sources.items.push_back(
            is_computed(node) ? first + sharing.slot_of[node] * lanes
            : node == kNone   ? kNoSource
                              : kernel.gather.at(instances[i], graph[node].operand[0]));
      }
    }
  }
  return all;
}

Assembly::Placed Assembly::evaluate(int event, Kernel& kernel, const std::vector<Weighted>& results,
                                    const Ints& instances, bool is_worth_compiling) {
  return std::move(evaluate_together(kernel, {{event, results}}, instances, is_worth_compiling)[0]);
}

Rows<int> Assembly::evaluate_values(int event, Kernel& kernel, const Ints& nodes,
                                    bool is_worth_compiling) {
  return evaluate(event, kernel, unweighted(kernel.graph, nodes), count_up(kernel.count),
                  is_worth_compiling)
      .sources;
}

Rows<int> Assembly::add_values(int event, const Shape& shape, const Instances& uses) {
  Kernel kernel = kernel_for(shape, uses, false);
  return evaluate_values(event, kernel, kernel.outputs, false);
}

Ints Assembly::add_array(const Shape& shape, const Instances& uses) {
  Kernel kernel = kernel_for(shape, uses, false);
  Ints starts = count_up(uses.count);
  // A repeated entry needs a node of its own, to have a slot of its own.
  Ints entries = without_markers(kernel.graph, kernel.outputs);
  Marks is_taken(kernel.graph.size());
  for (int& entry : entries) {
    if (!is_taken.add(entry)) entry = kernel.graph.append(Operation::assign, entry);
  }
  const int offset =
      add_kernels(kernel, Sharing(kernel.graph, {entries}, 0), {PFM_PREPARE}, starts, false);
  for (int& start : starts) start = first_place(offset, length(kernel.outputs), start);
  return starts;
}

void Assembly::add_element(const Shape& shape, const Instances& uses, bool is_vectorised) {
  Kernel kernel = kernel_for(shape, uses, true);
  Graph& graph = kernel.graph;
  Derivatives derivatives(graph, kernel.variables);
  if (is_vectorised && uses.count <= kFewInstances && model_ == Hessian::kExact &&
      derivatives.hessian_work(kernel.outputs) > kSlowToDifferentiate)
    throw TooLarge();
  const Ints all = count_up(uses.count);
  std::vector<Request> requests{{PFM_VALUES, unweighted(graph, kernel.terms)}};
  const auto request = [&](int event, std::vector<Entry> entries) {
    requests.push_back({event, peel(graph, nodes_of(entries))});
    return entries;
  };
  const auto first_order = request(PFM_JACOBIAN, derivatives.jacobian(kernel.outputs));
  const auto second_order = request(
      PFM_HESSIAN, model_ == Hessian::kExact ? derivatives.hessian(kernel.outputs, kernel.weights)
                                             : std::vector<Entry>());
  const std::vector<Placed> placed = evaluate_together(kernel, requests, all, true);
  for (int e = 0; e < length(placed[0].sources.items); ++e)
    ticket_places_[kFirstTicket - uses.tickets.items[e]] = placed[0].sources.items[e];
  add_jacobian(kernel, uses, first_order, placed[1]);
  add_hessian(kernel, second_order, all, placed[2]);
  element_count += uses.count;
  ++shape_count;

  for (int k = 0; model_ == Hessian::kGaussNewton && k < length(kernel.outputs); ++k) {
    Ints costs;
    std::copy_if(all.begin(), all.end(), std::back_inserter(costs),
                 [&](int i) { return uses.rows.at(i, k) == rows; });
    if (costs.empty()) continue;
    const auto entries = derivatives.gauss_newton(kernel.outputs[k], kernel.weights[k]);
    add_hessian(kernel, entries, costs,
                evaluate(PFM_HESSIAN, kernel, peel(graph, nodes_of(entries)), costs));
  }
}

void Assembly::add_jacobian(const Kernel& kernel, const Instances& uses,
                            const std::vector<Entry>& entries, const Placed& placed) {
  const Graph& graph = kernel.graph;
  for (int i = 0; i < uses.count; ++i) {
    if (model_ == Hessian::kQuasiNewton) elements.resize(jacobian.row.size(), kNone);
    for (int e = 0; e < length(entries); ++e) {
      const int variable = kernel.gather.at(i, graph[kernel.variables[entries[e].col]].operand[0]);
      jacobian.add(uses.rows.at(i, entries[e].row), variable, placed.sources.at(i, e),
                   placed.weights[e]);
    }
    if (model_ == Hessian::kQuasiNewton) elements.resize(jacobian.row.size(), element_count + i);
  }
}

void Assembly::add_hessian(const Kernel& kernel, const std::vector<Entry>& entries,
                           const Ints& instances, const Placed& placed) {
  Ints variable(kernel.variables.size());
  for (int i = 0; i < length(instances); ++i) {
    for (int j = 0; j < length(variable); ++j)
      variable[j] = kernel.gather.at(instances[i], kernel.graph[kernel.variables[j]].operand[0]);
    for (int e = 0; e < length(entries); ++e) {
      const int row = variable[entries[e].row], col = variable[entries[e].col];
      // If one variable fills two leaves, their mixed derivative counts twice on its diagonal.
      const bool counts_twice = row == col && entries[e].row != entries[e].col;
      hessian.add(row, col, placed.sources.at(i, e), placed.weights[e] * (1 + counts_twice));
    }
  }
}

// Runs through the formula backwards, with a stack.
void Assembly::add_formula(const Formula& formula, const Instances& uses, const Reals& weights) {
  Shape shape(library_);
  Graph& graph = shape.graph;
  for (int leaf = 0; leaf < uses.sources.width; ++leaf) graph.input(leaf, kNumber);
  Ints& stack = shape.outputs;
  int leaf = uses.sources.width;
  for (auto step = formula.rbegin(); step != formula.rend(); ++step) {
    if (*step == Operation::input) {
      stack.push_back(--leaf);
    } else if (*step == Operation::add || *step == Operation::sub) {
      const int left = stack.back();
      stack.pop_back();
      stack.back() = graph.append(*step, left, stack.back());
    } else {
      stack.back() = graph.append(
          *step, stack.back(), *step == Operation::mul || *step == Operation::div ? --leaf : kNone);
    }
  }
  Kernel kernel = kernel_for(shape, uses, false);
  // A single sum may change with the horizon, and would miss the compile cache.
  const Rows<int> places = evaluate_values(PFM_VALUES, kernel, kernel.outputs, uses.count > 1);
  for (int i = 0; i < uses.count; ++i)
    values.add(uses.rows.at(i, 0), 0, places.at(i, 0), weights[i]);
}

void Assembly::finish() {
  for (int& source : values.source) source = redeem(source);
  if (model_ == Hessian::kQuasiNewton) elements.resize(jacobian.row.size(), kNone);
  library_.program->exchange_offset = reserve(library_.exchange_size);
}

}  // namespace pfm::symbolic
