#include "symbolic/parameters.hpp"

#include "symbolic/guards.hpp"
#include "symbolic/writer.hpp"

namespace pfm::symbolic {
namespace {

using evaluation::kNoSource;
using evaluation::Sweep;

constexpr int kDirections = 2;  // a sweep costs about as much as so many

// A part written out with its parametric leaves active, and its variables too if they move.
class Draft {
 public:
  // An entry of a table has the node that computes its place.
  struct Leaf {
    int node, place;
  };

  Draft(Library& library, Assembly& assembly, const Parametric::Part& part, bool variables_move)
      : kernel{Graph(library, Graph::kAll), part.uses.count},
        graph(kernel.graph),
        given_(assembly.inputs) {
    const Graph& from = part.shape.graph;
    const Instances& uses = part.uses;
    Writer writer(graph, Writer::kKernel,
                  kept_in_kernel(uses_in(from, std::vector<char>(from.size(), true)), kDirections));
    Ints image(from.size(), kNone);
    for (int node = 0; node < from.size(); ++node) {
      writer.copy_node(from, node, image);
      if (from.is(node, Operation::recall)) image[node] = read_from_table(image[node]);
      if (!from.is(node, Operation::input)) continue;
      const int leaf = from[node].operand[0];
      if (from[node].level == kNumber) {
        image[node] =
            is_same_everywhere(uses, leaf)
                ? graph.number(uses.constants.at(0, leaf))
                : input(kFrozen, [&](int i) { return assembly.store(uses.constants.at(i, leaf)); });
        continue;
      }
      const bool moves = variables_move || from[node].level == kParametric;
      image[node] =
          input(moves ? kActive : kFrozen, [&](int i) { return uses.sources.at(i, leaf); });
      if (moves) leaves.push_back({image[node], kNone});
    }
    for (const int node : part.shape.outputs) outputs.push_back(image[node]);
  }

  template <typename Place>
  int input(Level level, Place place_in) {
    for (int i = 0; i < kernel.count; ++i) columns_.push_back(place_in(i));
    return graph.input(kernel.gather.width++, level);
  }
  int place_of(int input, int instance) const {
    return columns_[std::size_t{1} * graph[input].operand[0] * kernel.count + instance];
  }

  Ints variables() const {
    Ints nodes;
    for (const Leaf& leaf : leaves) nodes.push_back(leaf.node);
    return nodes;
  }

  // Whether a layer computes it from the parameters.
  bool is_derived(const Leaf& leaf) const {
    for (int i = 0; i < kernel.count; ++i) {
      if (place_of(leaf.node, i) >= given_) return true;
    }
    return leaf.place != kNone;
  }

  // A change that another part has left in memory, where its guard does not show.
  int handed_on(int change) {
    return graph.library().has_guards ? guarded_by_itself(graph, change) : change;
  }

  // Each leaf's change, from the mirror that starts there.
  Parts directions(int mirror) {
    Parts seeds;
    for (const Leaf& leaf : leaves) {
      const int change =
          leaf.place == kNone
              ? input(kFrozen, [&](int i) { return mirror + place_of(leaf.node, i); })
              : graph.apply(Operation::recall, graph.add(leaf.place, graph.number(mirror)));
      seeds.push_back({0, is_derived(leaf) ? handed_on(change) : change});
    }
    return seeds;
  }

  void finish_gather() {
    for (int i = 0; i < kernel.count; ++i) {
      for (int j = 0; j < kernel.gather.width; ++j)
        kernel.gather.items.push_back(columns_[std::size_t{1} * j * kernel.count + i]);
    }
  }

  Assembly::Kernel kernel;
  Graph& graph;
  std::vector<Leaf> leaves;
  Ints outputs;

 private:
  int read_from_table(int recall) {
    const int stand_in = input(kActive, [](int) { return 0; });
    leaves.push_back({stand_in, graph[recall].operand[0]});
    return graph.apply(Operation::surrogate, recall, stand_in);
  }

  const int given_;  // places in memory, before those that are computed
  Ints columns_;
};

class Sweeper {
 public:
  Sweeper(Library& library, Assembly& assembly, const Parametric& parts, int inputs,
          bool has_product)
      : library_(library), assembly_(assembly), has_product_(has_product), one_(assembly.store(1)) {
    const int size = plan.mirrored = parts.layers.empty() ? inputs : parts.memory_size;
    std::vector<Sweep::Run> cleared{{at.gradient = assembly.reserve(size), size}};
    if (has_product) {
      cleared.push_back({at.product = assembly.reserve(size), size});
      at.direction = assembly.reserve(size);
      cleared.push_back({at.direction + inputs, size - inputs});
      for (const Parametric::Part& layer : parts.layers) carry_direction(layer);
    }
    add_linear_terms(parts.terms);
    for (const Parametric::Part& element : parts.elements) differentiate(element);
    for (auto layer = parts.layers.rbegin(); layer != parts.layers.rend(); ++layer)
      differentiate(*layer);
    plan.cleared = arena().keep(cleared);
    plan.steps = arena().keep(steps_);
  }

  pfm_sweep at{};
  Sweep plan;

 private:
  // It is added at a place in a mirror: that of a leaf, or else that of an output.
  struct Result {
    int node, mirror, leaf, output;
  };

  Arena& arena() const { return library_.program->arena; }

  int place_of_output(const Parametric::Part& part, int output, int instance) const {
    return part.starts.empty() ? assembly_.variables + part.uses.rows.at(instance, output)
                               : part.starts[instance] + output * library_.lanes();
  }

  void add_linear_terms(const evaluation::Terms& terms) {
    std::vector<Sweep::Term> all;
    for (int e = 0; e < length(terms.row); ++e) {
      const int weight = assembly_.variables + terms.row[e], place = terms.source[e];
      all.push_back({at.gradient + place, weight, terms.weight[e]});
      if (!has_product_) continue;
      all.push_back({at.product + place, at.direction + weight, terms.weight[e]});
      all.push_back({at.product + weight, at.direction + place, terms.weight[e]});
    }
    steps_.push_back({-1, arena().keep(all), {}});
  }

  void carry_direction(const Parametric::Part& layer) {
    Draft draft(library_, assembly_, layer, false);
    const Parts seeds = draft.directions(at.direction);
    Tangents tangents(draft.graph, draft.variables(), seeds);
    std::vector<Result> results;
    for (int k = 0; k < length(draft.outputs); ++k) {
      for (const Part part : tangents.of(draft.outputs[k]))
        results.push_back({part.node, at.direction, kNone, k});
    }
    add_step(layer, draft, results);
  }

  // A layer's outputs are weighted by their adjoints, as an element's are by its rows' weights.
  void differentiate(const Parametric::Part& part) {
    const bool is_layer = !part.starts.empty();
    Draft draft(library_, assembly_, part, has_product_);
    const auto weights_from = [&](int mirror) {
      Ints nodes;
      for (int k = 0; k < length(draft.outputs); ++k) {
        const int weight =
            draft.input(kFrozen, [&](int i) { return mirror + place_of_output(part, k, i); });
        nodes.push_back(is_layer ? draft.handed_on(weight) : weight);
      }
      return nodes;
    };
    const Ints weights = weights_from(is_layer ? at.gradient : 0);
    const Ints changes = has_product_ ? weights_from(is_layer ? at.product : at.direction) : Ints{};
    const Parts seeds = has_product_ ? draft.directions(at.direction) : Parts{};
    const Directional found =
        along_direction(draft.graph, draft.variables(), draft.outputs, weights, seeds, changes);

    std::vector<Result> results;
    for (int j = 0; j < length(draft.leaves); ++j) {
      // With a product, only the layers read the gradient.
      const bool is_read = !has_product_ || draft.is_derived(draft.leaves[j]);
      if (is_read) results.push_back({found.gradient[j], at.gradient, j, kNone});
      if (has_product_) results.push_back({found.product[j], at.product, j, kNone});
    }
    for (int k = 0; !is_layer && k < length(found.tangents); ++k)
      results.push_back({found.tangents[k], at.product, kNone, k});
    add_step(part, draft, results);
  }

  void add_step(const Parametric::Part& part, Draft& draft, std::vector<Result> results) {
    const auto is_zero = [](const Result& outcome) { return outcome.node == kNone; };
    results.erase(std::remove_if(results.begin(), results.end(), is_zero), results.end());
    Ints nodes, places;
    for (const Result& outcome : results) {
      nodes.push_back(outcome.node);
      if (outcome.leaf != kNone && draft.leaves[outcome.leaf].place != kNone)
        places.push_back(draft.leaves[outcome.leaf].place);
    }
    std::vector<Weighted> wanted = peel(draft.graph, nodes);
    for (const int node : without_markers(draft.graph, places)) wanted.push_back({node, 1});
    draft.finish_gather();
    const int kernels = length(library_.program->kernels);
    const Assembly::Placed placed =
        assembly_.evaluate(PFM_SWEEP, draft.kernel, wanted, count_up(draft.kernel.count), false);
    std::vector<Sweep::Term> terms;
    std::vector<Sweep::TableTerm> table_terms;
    for (int i = 0; i < draft.kernel.count; ++i) {
      for (int e = 0, next_place = length(results); e < length(results); ++e) {
        const Result& outcome = results[e];
        const int source = placed.sources.at(i, e);
        Sweep::Term term{outcome.mirror, source == kNoSource ? one_ : source, placed.weights[e]};
        if (outcome.leaf != kNone && draft.leaves[outcome.leaf].place != kNone) {
          table_terms.push_back({term, placed.sources.at(i, next_place++)});
          continue;
        }
        term.target += outcome.leaf == kNone ? place_of_output(part, outcome.output, i)
                                             : draft.place_of(draft.leaves[outcome.leaf].node, i);
        terms.push_back(term);
      }
    }
    steps_.push_back({length(library_.program->kernels) > kernels ? kernels : -1,
                      arena().keep(terms), arena().keep(table_terms)});
  }

  Library& library_;
  Assembly& assembly_;
  const bool has_product_;
  const int one_;
  std::vector<Sweep::Step> steps_;
};

}  // namespace

pfm_sweep add_sweep(Library& library, Assembly& assembly, const Parametric& parts,
                    bool has_product) {
  Sweeper sweeper(library, assembly, parts, assembly.inputs, has_product);
  library.program->sweep = sweeper.plan;
  library.program->exchange_offset = assembly.reserve(library.exchange_size);
  return sweeper.at;
}

}  // namespace pfm::symbolic
