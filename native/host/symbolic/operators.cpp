#include "symbolic/operators.hpp"

#include "symbolic/callees.hpp"
#include "symbolic/guards.hpp"
#include "symbolic/writer.hpp"

namespace pfm::symbolic {
namespace {

using Matrix = Operator::Matrix;

constexpr int kFewNonzeros = 2;  // in a vector
// Entries of a vector. Written out, a tall matrix of data leaves its rows free to share lanes.
constexpr int kShortVector = 4;
constexpr double kMostEntries = 8e6;  // of a call's vectors, in all directions

evaluation::RoutinePointer routine_for(Program& program, const Matrix& matrix, bool is_transposed,
                                       int batch) {
  if (!matrix.is_inverse) {
    program.owned.push_back(matrix.constant);
    return program.make(evaluation::Product{matrix.rows, matrix.cols, batch, is_transposed,
                                            matrix.constant ? *matrix.constant : Span<double>()});
  }
  Span<int> row = program.arena.keep(matrix.row), col = program.arena.keep(matrix.col);
  if (is_transposed) std::swap(row, col);
  return program.make(evaluation::Solve{matrix.rows, batch, row, col});
}

const Operator& make_operator(Library& library, Matrix matrix) {
  return library.make<Operator>(std::make_shared<Matrix>(std::move(matrix)), false, 1);
}

const Operator& operator_of(Graph& graph, int rows, int cols, Span<int> entries) {
  Library& library = graph.library();
  Reals numbers;
  for (int e = 0; e < entries.size() && graph[entries[e]].level == kNumber; ++e)
    numbers.push_back(graph.value(entries[e]));
  if (length(numbers) == entries.size()) return constant_matrix(library, rows, cols, numbers);
  return static_cast<const Operator&>(
      library.cached({Library::kMatrix, rows, cols}, [&]() -> const Callee& {
        return make_operator(library, {rows, cols, rows * cols, nullptr});
      }));
}

// (A, B) -> A B, all by columns. Which factor is the operator shows only where it is used.
class Product final : public Callee {
 public:
  Product(int rows, int inner, int cols)
      : Callee((rows + cols) * inner, rows * cols), rows_(rows), inner_(inner), cols_(cols) {}

  void write(Writer& writer, Span<int> arguments, int* results) const override {
    Graph& graph = writer.graph;
    const Span<int> left = arguments.part(0, rows_ * inner_), right = arguments.from(left.size());
    const auto suits = [&](Span<int> factor) {
      return factor.size() >= PFM_DENSE_PRODUCT && largest(activity_of(graph, factor)) == 0;
    };
    // One call for each vector, so that stages stay apart.
    if (suits(left)) {
      const Operator& matrix = operator_of(graph, rows_, inner_, left);
      for (int j = 0; j < cols_; ++j) {
        const Ints column = matrix.apply(graph, left, right.part(j * inner_, inner_));
        std::copy(column.begin(), column.end(), results + j * rows_);
      }
    } else if (suits(right)) {
      const Operator& matrix = operator_of(graph, inner_, cols_, right);
      for (int i = 0; i < rows_; ++i) {
        Ints row;
        for (int k = 0; k < inner_; ++k) row.push_back(left[i + k * rows_]);
        row = matrix.apply(graph, right, row, true);
        for (int j = 0; j < cols_; ++j) results[i + j * rows_] = row[j];
      }
    } else {
      for (int e = 0; e < outputs; ++e) {
        results[e] = graph.number(0);
        for (int k = 0; k < inner_; ++k) {
          results[e] = graph.add(
              results[e], graph.mul(left[e % rows_ + k * rows_], right[k + e / rows_ * inner_]));
        }
      }
    }
  }

 private:
  const int rows_, inner_, cols_;
};

}  // namespace

Operator::Operator(std::shared_ptr<const Matrix> matrix, bool is_transposed, int batch)
    : Primitive(matrix->coefficients + batch * (is_transposed ? matrix->rows : matrix->cols),
                batch * (is_transposed ? matrix->cols : matrix->rows),
                [=](Program& to) { return routine_for(to, *matrix, is_transposed, batch); }),
      matrix_(matrix),
      is_transposed_(is_transposed),
      batch_(batch) {
  passes_derivatives = true;
  matrix_->forms[{is_transposed, batch}] = this;
}

void Operator::write(Writer& writer, Span<int> arguments, int* results) const {
  // The coefficients become active when they are parameters, and a sweep differentiates by those.
  const bool moves = largest(activity_of(writer.graph, arguments.part(0, matrix_->coefficients)));
  if (moves && matrix_->is_inverse) {
    return define_solve(writer.graph.library(), matrix_->rows, matrix_->row, matrix_->col, batch_)
        .write(writer, arguments, results);
  }
  const Ints found = apply(writer.graph, arguments, vectors_among(arguments), false, moves);
  std::copy(found.begin(), found.end(), results);
}

bool Operator::is_cheap(const Graph& graph, Span<int> vector) const {
  int nonzeros = 0, numbers = 0;
  for (const int node : vector) {
    nonzeros += !graph.equals(node, 0);
    numbers += graph[node].level == kNumber;
  }
  if (matrix_->is_inverse) return nonzeros == 0;
  return nonzeros <= kFewNonzeros || matrix_->is_sparse || vector.size() <= kShortVector ||
         (matrix_->constant && numbers == vector.size());
}

void Operator::write_out(Graph& graph, Span<int> coefficients, Span<int> vector, bool is_transposed,
                         int* results) const {
  const Matrix& matrix = *matrix_;
  const int height = is_transposed ? matrix.cols : matrix.rows;
  const bool is_known = matrix.constant && std::all_of(vector.begin(), vector.end(), [&](int node) {
                          return graph[node].level == kNumber;
                        });
  Reals numbers(is_known ? height : 0);
  std::fill_n(results, height, graph.number(0));
  for (int k = 0; k < vector.size(); ++k) {
    for (int i = 0; i < height && !graph.equals(vector[k], 0); ++i) {
      const int e = is_transposed ? k + i * matrix.rows : i + k * matrix.rows;
      if (is_known) {
        numbers[i] += (*matrix.constant)[e] * graph.value(vector[k]);
      } else if (!matrix.constant || (*matrix.constant)[e] != 0) {
        const int entry = matrix.constant ? graph.number((*matrix.constant)[e]) : coefficients[e];
        results[i] = graph.add(results[i], graph.mul(entry, vector[k]));
      }
    }
  }
  for (int i = 0; i < length(numbers); ++i) results[i] = graph.number(numbers[i]);
}

Ints Operator::apply(Graph& graph, Span<int> coefficients, Span<int> vectors, bool transposes,
                     bool writes_out) const {
  const bool is_transposed = transposes != is_transposed_;
  const int width = is_transposed ? matrix_->rows : matrix_->cols;
  const int height = is_transposed ? matrix_->cols : matrix_->rows;
  Ints results(vectors.size() / width * height), batched;
  Ints arguments = copy_of(coefficients.part(0, matrix_->coefficients));
  for (int v = 0; v < vectors.size() / width; ++v) {
    const Span<int> vector = vectors.part(v * width, width);
    if (writes_out || is_cheap(graph, vector)) {
      write_out(graph, coefficients, vector, is_transposed, &results[v * height]);
    } else {
      batched.push_back(v);
      extend(arguments, vector);
    }
  }
  if (batched.empty()) return results;
  const Operator* form = matrix_->forms[{is_transposed, length(batched)}];
  if (!form) form = &graph.library().make<Operator>(matrix_, is_transposed, length(batched));
  int result = graph.call(*form, arguments);
  for (const int v : batched) {
    for (int i = 0; i < height; ++i) results[v * height + i] = result++;
  }
  return results;
}

std::vector<Parts> Operator::apply_to_parts(Graph& graph, Span<int> arguments,
                                            const std::vector<Parts>& given,
                                            bool transposes) const {
  const int width = length(given) / batch_;
  const int height = (transposes ? inputs - matrix_->coefficients : outputs) / batch_;
  std::map<std::pair<int, int>, int> start;  // of each direction of each of the call's vectors
  for (int i = 0; i < length(given); ++i) {
    for (const Part part : given[i]) start[{i / width, part.direction}];
  }
  if (1.0 * start.size() * std::max(width, height) > kMostEntries) throw TooLarge();
  Ints vectors;
  for (auto& [key, first] : start)
    vectors.resize((first = length(vectors)) + width, graph.number(0));
  for (int i = 0; i < length(given); ++i) {
    for (const Part part : given[i])
      vectors[start[{i / width, part.direction}] + i % width] = part.node;
  }
  const Ints results = apply(graph, arguments, vectors, transposes);
  std::vector<Parts> found(batch_ * height);
  for (const auto& [key, first] : start) {
    const int condition = common_guard(graph, Span<int>(vectors).part(first, width));
    for (int i = 0; i < height; ++i) {
      const int node = guarded(graph, condition, results[first / width * height + i]);
      if (!graph.equals(node, 0)) found[key.first * height + i].push_back({key.second, node});
    }
  }
  return found;
}

// One with many zeros is always written out, as the stages may show in its sparsity.
const Operator& constant_matrix(Library& library, int rows, int cols, Span<double> entries) {
  Ints key{Library::kConstantMatrix, rows};
  add_bits(entries, key);
  return static_cast<const Operator&>(library.cached(key, [&]() -> const Callee& {
    const bool is_sparse = 3 * std::count(entries.begin(), entries.end(), 0.0) > entries.size();
    return make_operator(
        library, {rows, cols, 0, std::make_shared<Reals>(copy_of(entries)), false, is_sparse});
  }));
}

const Operator& inverse_matrix(Library& library, int size, Ints row, Ints col) {
  const int count = length(row);
  return make_operator(library,
                       {size, size, count, nullptr, true, false, std::move(row), std::move(col)});
}

const Callee& define_product(Library& library, int rows, int inner, int cols) {
  return library.make<Product>(rows, inner, cols);
}

}  // namespace pfm::symbolic
