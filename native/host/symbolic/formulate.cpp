#include "symbolic/formulate.hpp"

#include <deque>

#include "symbolic/elements.hpp"
#include "symbolic/locator.hpp"

namespace pfm::symbolic {
namespace {

using evaluation::kNoSource;
using Op = Operation;

// What the blocks need kernels for, in the order in which it came up.
class Catalogue {
 public:
  int number_of(const Shape& shape) {
    const std::uint64_t hash = shape.hash();
    for (auto [known, end] = by_hash_.equal_range(hash); known != end; ++known) {
      if (shapes[known->second].first == shape) return known->second;
    }
    shapes.emplace_back(shape, Instances());
    return by_hash_.emplace(hash, length(shapes) - 1)->second;
  }

  std::deque<std::pair<Shape, Instances>> shapes;

 private:
  std::unordered_multimap<std::uint64_t, int> by_hash_;
};

using Formulas = std::map<Formula, std::pair<Instances, Reals>>;

// The block's elements: the number of each one's shape, and the nodes and outputs behind it.
struct Elements {
  Ints shapes;
  Lists leaves, outputs, terms;
};

int add_weighted(Expression& expression, int sum, const Term& term) {
  if (sum != kNone && term.weight == -1) return expression.append(Op::sub, sum, term.node);
  const int scaled = term.weight == 1
                         ? term.node
                         : expression.append(Op::mul, expression.number(term.weight), term.node);
  return sum == kNone ? scaled : expression.append(Op::add, sum, scaled);
}

Elements find_elements(Expression& expression, const std::vector<Term>& terms,
                       Catalogue& catalogue) {
  const Graph& graph = expression.graph;
  const Lists groups = group_into_elements(expression, terms);
  const std::function<bool(int)> is_leaf = [&](int node) { return !graph.varies(node); };
  Elements elements;
  Scribe scribe(graph);
  Ints roots, nodes;
  for (int k = 0; k < groups.size(); ++k) {
    roots.clear();
    nodes.clear();
    for (const int i : groups[k]) {  // they are in the order of their outputs
      if (roots.empty() || terms[i].output != elements.outputs.items.back()) {
        elements.outputs.items.push_back(terms[i].output);
        roots.push_back(kNone);
      }
      roots.back() = add_weighted(expression, roots.back(), terms[i]);
      nodes.push_back(terms[i].node);
    }
    scribe.write_down(roots, nodes, is_leaf);
    elements.shapes.push_back(catalogue.number_of(scribe.shape));
    extend(elements.leaves.items, scribe.leaves);
    extend(elements.terms.items, scribe.terms);
    for (Lists* lists : {&elements.leaves, &elements.outputs, &elements.terms}) lists->close_list();
    if (k % 1024 == 1023) graph.library().poll();
  }
  return elements;
}

// Adds the block's plain and linear terms, and notes its elements and formulas.
void add_block(Expression expression, const Block& block, Assembly& assembly, Catalogue& catalogue,
               Formulas& formulas, Parametric& parametric) {
  const Sums sums = split_into_sums(expression);
  const Elements elements = find_elements(expression, sums.nonlinear, catalogue);
  Scribe chains(expression.graph);
  if (!expression.lifted.empty()) {
    std::unordered_map<int, int> definitions;
    for (int i = 0; i < length(expression.lifted); ++i)
      definitions[expression.lifted[i]] = expression.definitions[i];
    chains.write_down(
        expression.definitions, {}, [&](int node) { return !expression.graph.varies(node); },
        definitions);
  }

  Locator locator(expression, block, assembly, parametric.layers);
  locator.will_need(elements.leaves.items);
  locator.will_need(elements.terms.items);
  locator.will_need(chains.leaves);
  for (const Term& term : sums.plain) locator.will_need({&term.node, 1});
  for (const Term& term : sums.parametric) locator.will_need({&term.node, 1});
  for (const auto& [formula, uses] : sums.formulas) locator.will_need(uses.operands);
  locator.prepare();

  if (!expression.lifted.empty()) {
    const Rows<int> places =
        assembly.add_values(PFM_SIMULATE, chains.shape, locator.instances_of(chains.leaves));
    for (int i = 0; i < places.width; ++i)
      assembly.values.add(assembly.rows + 1 + i, 0, places.items[i], 1);
  }
  for (int use = 0; use < block.uses; ++use) {
    for (const Term& term : sums.plain) {
      assembly.values.add(locator.row(term.output, use), 0, locator.source(term.node, use),
                          term.weight * locator.factor(term.node));
    }
    for (const Term& term : sums.parametric)
      parametric.terms.add(locator.row(term.output, use), 0, locator.source(term.node, use),
                           term.weight);
    for (const Term& term : sums.linear) {
      assembly.jacobian.add(locator.row(term.output, use), locator.source(term.node, use),
                            kNoSource, term.weight);
    }
  }
  for (int k = 0; k < length(elements.shapes); ++k) {
    locator.add_instances(elements.leaves[k], elements.outputs[k], elements.terms[k],
                          catalogue.shapes[elements.shapes[k]].second);
  }
  for (const auto& [formula, uses] : sums.formulas) {
    auto& [instances, weights] = formulas[formula];
    const int width = length(uses.operands) / length(uses.outputs);
    for (int k = 0; k < length(uses.outputs); ++k) {
      locator.add_instances(Span<int>(uses.operands).part(k * width, width), {&uses.outputs[k], 1},
                            {}, instances);
      weights.resize(instances.count, uses.weights[k]);
    }
  }
}

// Unites the shapes that differ only in the order of their outputs.
Catalogue merge_alike(Catalogue given) {
  const auto family_of = [](const Shape& shape) {
    return std::pair(shape.graph.size(), length(shape.outputs));
  };
  std::map<std::pair<int, int>, int> family_size;
  for (const auto& [shape, uses] : given.shapes) ++family_size[family_of(shape)];
  Catalogue merged;
  for (; !given.shapes.empty(); given.shapes.pop_front()) {
    auto& [shape, uses] = given.shapes.front();
    if (length(shape.outputs) == 1 || family_size[family_of(shape)] == 1) {
      merged.shapes.emplace_back(std::move(shape), std::move(uses));
      continue;
    }
    const Ints order = canonical_order(shape);
    Ints roots;
    for (const int i : order) roots.push_back(shape.outputs[i]);
    Scribe scribe(shape.graph);
    scribe.write_down(roots, shape.terms, [](int) { return false; });
    for (int& leaf : scribe.leaves) leaf = shape.graph[leaf].operand[0];
    for (int& term : scribe.terms)
      term = std::lower_bound(shape.terms.begin(), shape.terms.end(), term) - shape.terms.begin();
    Instances& all = merged.shapes[merged.number_of(scribe.shape)].second;
    all.sources.add(uses.sources, scribe.leaves, uses.count);
    all.constants.add(uses.constants, scribe.leaves, uses.count);
    all.rows.add(uses.rows, order, uses.count);
    all.tickets.add(uses.tickets, scribe.terms, uses.count);
    all.count += uses.count;
    shape.graph.library().poll();
  }
  return merged;
}

}  // namespace

Formulation formulate(Library& library, const std::vector<Block>& blocks, int variables, int rows,
                      int parameters, Hessian model, bool may_lift, bool is_vectorised,
                      bool will_sweep) {
  std::unique_ptr<Assembly> assembly;
  Catalogue catalogue;
  Formulas formulas;
  Parametric parametric;
  int lifted = 0;
  for (const Block& block : blocks) {
    Expression expression(library, *block.function, block.variables.width,
                          may_lift && blocks.size() == 1 && block.uses == 1);
    lifted = length(expression.lifted);
    if (!assembly)
      assembly =
          std::make_unique<Assembly>(library, variables + lifted, rows + lifted, parameters, model);
    add_block(std::move(expression), block, *assembly, catalogue, formulas, parametric);
  }
  parametric.memory_size = assembly->memory_size;
  if (!will_sweep) parametric = {};
  for (catalogue = merge_alike(std::move(catalogue)); !catalogue.shapes.empty();
       catalogue.shapes.pop_front()) {
    auto& [shape, uses] = catalogue.shapes.front();
    if (model != Hessian::kNone) assembly->add_element(shape, uses, is_vectorised);
    const std::vector<Level> levels = shape.leaf_levels();
    if (will_sweep && std::count(levels.begin(), levels.end(), kParametric) > 0)
      parametric.elements.push_back({std::move(shape), std::move(uses)});
  }
  if (model == Hessian::kNone) {
    formulas.clear();
    assembly->values = assembly->jacobian = {};
  }
  for (const auto& [formula, uses] : formulas)
    assembly->add_formula(formula, uses.first, uses.second);
  assembly->finish();
  return {std::move(assembly), lifted, std::move(parametric)};
}

}  // namespace pfm::symbolic
