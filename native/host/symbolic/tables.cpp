// Interpolants, as graphs that find the point's cell and then read only that cell's coefficients.
#include <cmath>

#include "heap/given.hpp"
#include "symbolic/callees.hpp"
#include "symbolic/writer.hpp"

namespace pfm::symbolic {
namespace {

using Op = Operation;

constexpr int kFewestIndexedCells = 16, kMostBucketsPerCell = 8;
constexpr double kMargin = 1e-3;  // of an outer cell
constexpr int kSmoothDegree = 3;  // from which a step may hold a knot

// Numbers, or a run of the graph's inputs.
class Table {
 public:
  Table(Graph& graph, Span<double> numbers)
      : graph_(graph), numbers_(numbers), start_(graph.library().store_table(numbers)) {}
  Table(Graph& graph, int first_input, int count)
      : graph_(graph), inputs_(count_up(count, first_input)) {}

  // The entries at index + offsets.
  Ints read(int index, const Ints& offsets) const {
    Ints nodes = inputs_;
    for (const int offset : offsets) {
      const int place = graph_.add(index, graph_.number(start_ + offset));
      nodes.push_back(inputs_.empty() ? graph_.apply(Op::fetch, place) : place);
    }
    if (inputs_.empty()) return nodes;
    return count_up(
        length(offsets),
        graph_.call(define_lookup(graph_.library(), length(inputs_), length(offsets)), nodes));
  }

  // Among so many cells, from the edge `first` on. The outer cells reach outwards, and each owns
  // its left edge. An even grid is not searched, as in CasADi's lookup mode "exact".
  int cell_of(int x, int first, int cells, bool is_even) const {
    x = graph_.freeze(x);
    int cell = graph_.number(0);
    if (is_even) {
      const Ints ends = read(cell, {first, first + cells});
      const int place = graph_.div(graph_.mul(graph_.sub(x, ends[0]), graph_.number(cells)),
                                   graph_.sub(ends[1], ends[0]));
      return graph_.apply(Op::floor, clamped(place, 0, cells - 1));
    }
    if (inputs_.empty() && cells >= kFewestIndexedCells)
      narrow(x, numbers_.part(first + 1, cells - 1), cell, cells);
    for (; cells > 1; cells -= cells / 2) {
      const int is_beyond = graph_.apply(Op::le, read(cell, {first + cells / 2})[0], x);
      cell = graph_.add(cell, graph_.mul(graph_.number(cells / 2), is_beyond));
    }
    return cell;
  }

  // Passes an integer where x passes an inner edge.
  int position_of(int x, int cell, int first, int cells) const {
    const Ints edges = read(cell, {first, first + 1});
    const int share = graph_.div(graph_.sub(x, edges[0]), graph_.sub(edges[1], edges[0]));
    return clamped(graph_.freeze(graph_.add(cell, share)), kMargin, cells - kMargin);
  }

  bool has_repeats(int first, int count) const {
    const Span<double> edges = numbers_.part(first, count);
    return std::adjacent_find(edges.begin(), edges.end()) != edges.end();
  }

 private:
  int clamped(int node, double least, double most) const {
    node = graph_.apply(Op::fmax, node, graph_.number(least));
    return graph_.apply(Op::fmin, node, graph_.number(most));
  }

  // If the inner edges are spread evenly enough, an index over equal buckets leaves two cells.
  void narrow(int x, Span<double> edges, int& cell, int& cells) const {
    double least_gap = INFINITY;
    for (int i = 1; i < edges.size(); ++i) least_gap = std::min(least_gap, edges[i] - edges[i - 1]);
    const double width = least_gap / 2, buckets = (edges.back() - edges.front()) / width;
    const double size = std::max(std::abs(edges.front()), std::abs(edges.back()));
    if (!(buckets <= kMostBucketsPerCell * cells && width > 1e-10 * size)) return;
    Reals index(static_cast<int>(buckets) + 1);
    for (int i = 0; i < length(index); ++i) {
      // A quarter of a bucket allows for the rounding of x's place.
      const double left = edges.front() + (i - 0.25) * width;
      index[i] = std::lower_bound(edges.begin(), edges.end() - 1, left) - edges.begin();
    }
    const int offset = graph_.sub(x, graph_.number(edges.front()));
    const int place = clamped(graph_.mul(offset, graph_.number(1 / width)), 0, length(index) - 1);
    const int start = graph_.number(graph_.library().store_table(index));
    cell = graph_.apply(Op::fetch, graph_.add(place, start));
    cells = 2;
  }

  Graph& graph_;
  const Span<double> numbers_{};
  const int start_ = 0;
  const Ints inputs_{};
};

struct Axis {
  int first;     // the node of the first coefficient that counts
  Ints weights;  // from there on
  int count;     // of all its coefficients
  Signal position;
};

Axis linear_axis(Graph& graph, const Table& grid, int first, int count, bool is_even, int x) {
  const int cell = grid.cell_of(x, first, count - 1, is_even);
  const Ints edges = grid.read(cell, {first, first + 1});
  const int share = graph.div(graph.sub(x, edges[0]), graph.sub(edges[1], edges[0]));
  return {cell,
          {graph.sub(graph.number(1), share), share},
          count,
          {grid.position_of(x, cell, first, count - 1), evaluation::kStairs}};
}

// As in CasADi, a spline is zero outside its knots, and so is a piece between two equal knots.
Axis spline_axis(Graph& graph, const Table& knots, int first, int count, int degree, bool is_even,
                 int x) {
  const Ints ends = knots.read(graph.number(0), {first, first + count - 1});
  const int is_outside =
      graph.apply(Op::logic_or, graph.apply(Op::lt, x, ends[0]), graph.apply(Op::lt, ends[1], x));
  const int is_inside = graph.apply(Op::logic_not, is_outside);
  x = graph.add(graph.apply(Op::if_else_zero, is_inside, x),
                graph.apply(Op::if_else_zero, is_outside, ends[0]));
  const int cells = count - 2 * degree - 1, cell = knots.cell_of(x, first + degree, cells, is_even);
  const bool has_empty_cells = knots.has_repeats(first + degree, cells + 1);
  const Ints near = knots.read(cell, count_up(2 * degree, first + 1));
  Ints weights{is_inside};
  for (int level = 1; level <= degree; ++level) {  // the Cox-de Boor recursion
    Ints raised{graph.number(0)};
    for (int i = 0; i < level; ++i) {
      const int left = near[degree + i - level], right = near[degree + i];
      const int width = graph.sub(right, left);
      int share = graph.div(weights[i], width);
      if (has_empty_cells) share = graph.apply(Op::if_else_zero, width, share);
      raised[i] = graph.add(raised[i], graph.mul(graph.sub(right, x), share));
      raised.push_back(graph.mul(graph.sub(x, left), share));
    }
    weights = raised;
  }
  return {cell,
          weights,
          count - degree - 1,
          {knots.position_of(x, cell, first + degree, cells),
           degree < kSmoothDegree || has_empty_cells ? evaluation::kStairs : evaluation::kPace}};
}

// The outputs have the shortest stride, and the last axis the longest.
Ints contract(Graph& graph, const std::vector<Axis>& axes, const Table& values, int outputs) {
  Ints offsets = count_up(outputs);
  int corner = graph.number(0), stride = outputs;
  for (const Axis& axis : axes) {
    corner = graph.add(corner, graph.mul(graph.number(stride), axis.first));
    for (int e = 0, count = length(offsets); e < count * (length(axis.weights) - 1); ++e)
      offsets.push_back(offsets[e] + stride);
    stride *= axis.count;
  }
  Ints sums = values.read(corner, offsets);
  for (auto axis = axes.rbegin(); axis != axes.rend(); ++axis) {
    Ints fewer(sums.size() / axis->weights.size(), graph.number(0));
    for (int e = 0; e < length(sums); ++e) {
      int& sum = fewer[e % length(fewer)];
      sum = graph.add(sum, graph.mul(axis->weights[e / length(fewer)], sums[e]));
    }
    sums = fewer;
  }
  return sums;
}

Table table_for(Graph& graph, pfm_reals numbers, int count, int& inputs) {
  require(numbers.size == 0 || numbers.size == count);
  if (numbers.size) return Table(graph, {numbers.data, count});
  for (int i = 0; i < count; ++i) graph.input(inputs++, kActive);
  return Table(graph, inputs - count, count);
}

}  // namespace

const Callee& define_table(Library& library, const pfm_table& given) {
  const Ints counts = checked_indices(given.counts, 2, INT32_MAX);
  const Ints degrees = checked_indices(given.degrees, 0, INT16_MAX);
  const bool is_spline = !degrees.empty();
  require(!is_spline || (degrees.size() == counts.size() && given.grid.size > 0));
  require(given.is_even.size == length(counts));
  int inputs = length(counts), coefficients = given.outputs;
  for (int i = 0; i < inputs; ++i) coefficients *= counts[i] - (is_spline ? degrees[i] + 1 : 0);
  Graph graph = make_draft(library, inputs);
  const Table grid =
      table_for(graph, given.grid, std::accumulate(counts.begin(), counts.end(), 0), inputs);
  const Table values = table_for(graph, given.values, coefficients, inputs);
  std::vector<Axis> axes;
  for (int i = 0, first = 0; i < length(counts); first += counts[i++]) {
    const bool is_even = given.is_even.data[i];
    axes.push_back(is_spline ? spline_axis(graph, grid, first, counts[i], degrees[i], is_even, i)
                             : linear_axis(graph, grid, first, counts[i], is_even, i));
  }
  const Ints results = contract(graph, axes, values, given.outputs);
  Function& table = library.make<Function>(std::move(graph), inputs, results);
  for (const Axis& axis : axes) table.signals.push_back(axis.position);
  return table;
}

const Callee& define_search(Library& library, int entries, bool is_even) {
  Graph graph = make_draft(library, entries + 1);
  const Table grid(graph, 0, entries);
  const int cell = grid.cell_of(entries, 0, entries - 1, is_even);
  const int position = grid.position_of(entries, cell, 0, entries - 1);
  Function& search = library.make<Function>(std::move(graph), entries + 1, Ints{cell});
  search.signals = {{position, evaluation::kStairs}};
  return search;
}

}  // namespace pfm::symbolic
