// Linear solves and rootfinders.
//
// Both find z with g(z, p) = 0, and hold it and A = dg/dz fixed. A step z - inverse(A) g(z, p) from
// there has the solution's first derivatives, and a second such step has its second ones too.
#include "symbolic/callees.hpp"
#include "symbolic/listing.hpp"
#include "symbolic/operators.hpp"
#include "symbolic/writer.hpp"

namespace pfm::symbolic {
namespace {

Ints frozen(Graph& graph, Span<int> nodes) {
  Ints copies;
  for (const int node : nodes) copies.push_back(graph.freeze(node));
  return copies;
}

template <typename Residual>
void add_derivatives(Graph& graph, const Operator& inverse, const Ints& matrix,
                     const Ints& solution, Residual residual_at, int* results) {
  Ints z = solution;
  for (int order = 1; order <= 2; ++order) {
    const Ints step = inverse.apply(graph, matrix, residual_at(z));
    for (int i = 0; i < length(z); ++i)
      z[i] = graph.apply(Operation::surrogate, solution[i], graph.sub(z[i], step[i]));
  }
  std::copy(z.begin(), z.end(), results);
}

class Solve final : public Callee {
 public:
  Solve(const Operator& inverse, Ints row, Ints col, int right_sides)
      : Callee(length(row) + right_sides * inverse.outputs, right_sides * inverse.outputs),
        inverse_(inverse),
        row_(std::move(row)),
        col_(std::move(col)) {
    size += 4.0 * right_sides * length(row_);
  }

  void write(Writer& writer, Span<int> arguments, int* results) const override {
    Graph& graph = writer.graph;
    const Span<int> entries = arguments.part(0, length(row_)),
                    given = arguments.from(entries.size());
    const int height = inverse_.outputs;
    if (largest(activity_of(graph, entries)) == 0) {
      // In a block, one call for each vector keeps the stages apart.
      const int step =
          writer.scope == Writer::kBlock && largest(activity_of(graph, given)) ? height : outputs;
      for (int first = 0; first < outputs; first += step) {
        const Ints found = inverse_.apply(graph, entries, given.part(first, step));
        std::copy(found.begin(), found.end(), results + first);
      }
      return;
    }
    if (writer.scope == Writer::kBlock) return Callee::write(writer, arguments, results);
    const Ints matrix = frozen(graph, entries);
    const auto residual_at = [&](const Ints& z) {
      Ints residual;
      for (const int node : given) residual.push_back(graph.neg(node));
      for (int first = 0; first < outputs; first += height) {
        for (int e = 0; e < entries.size(); ++e) {
          int& sum = residual[first + row_[e]];
          sum = graph.add(sum, graph.mul(entries[e], z[first + col_[e]]));
        }
      }
      return residual;
    };
    add_derivatives(graph, inverse_, matrix, inverse_.apply(graph, matrix, frozen(graph, given)),
                    residual_at, results);
  }

 private:
  const Operator& inverse_;
  const Ints row_, col_;
};

class Root final : public Callee {
 public:
  Root(const Callee& residual, evaluation::NewtonSettings settings)
      : Callee(residual.inputs, residual.outputs), residual_(residual), settings_(settings) {
    add_uses(residual, 2);
  }

  void write(Writer& writer, Span<int> arguments, int* results) const override {
    if (writer.scope == Writer::kBlock) return Callee::write(writer, arguments, results);
    Graph& graph = writer.graph;
    if (!newton_) prepare(graph.library());
    const Ints solution = writer.call(*newton_, arguments);
    const auto with = [&](Ints z) {
      extend(z, arguments.from(outputs));
      return z;
    };
    if (largest(activity_of(graph, arguments.from(outputs))) == 0) {
      std::copy(solution.begin(), solution.end(), results);
      return;
    }
    const Ints matrix = copy_of(Span<int>(writer.call(*linearised_, with(solution))).from(outputs));
    add_derivatives(
        graph, *inverse_, matrix, solution,
        [&](const Ints& z) { return writer.call(residual_, with(z)); }, results);
  }

 private:
  void prepare(Library& library) const {
    Ints is_unknown(inputs);
    std::fill_n(is_unknown.begin(), outputs, true);
    Body body(library, residual_, is_unknown);
    Ints row, col;
    Ints nodes = body.outputs;
    for (const Entry& entry : Derivatives(body.graph, body.variables).jacobian(body.outputs)) {
      row.push_back(entry.row);
      col.push_back(entry.col);
      nodes.push_back(entry.node);
    }
    Arena& arena = library.program->arena;
    const evaluation::MatrixRoutine matrix_routine{make_routine(body.graph, inputs, nodes),
                                                   arena.keep(row), arena.keep(col)};
    linearised_ = &library.make<Primitive>(
        inputs, length(nodes), [matrix_routine](Program&) { return matrix_routine.routine; });
    newton_ = &library.make<Primitive>(inputs, outputs, [this, matrix_routine](Program& to) {
      return to.make(evaluation::Root{outputs, matrix_routine, settings_});
    });
    inverse_ = &inverse_matrix(library, outputs, row, col);
  }

  const Callee& residual_;
  const evaluation::NewtonSettings settings_;
  mutable const Callee *newton_ = nullptr, *linearised_ = nullptr;
  mutable const Operator* inverse_ = nullptr;
};

}  // namespace

const Callee& define_solve(Library& library, int size, Ints row, Ints col, int right_sides) {
  return library.make<Solve>(inverse_matrix(library, size, row, col), row, col, right_sides);
}

const Callee& define_root(Library& library, const Callee& residual,
                          evaluation::NewtonSettings settings) {
  return library.make<Root>(residual, settings);
}

}  // namespace pfm::symbolic
