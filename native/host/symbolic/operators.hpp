// Dense products and linear solves, which stay whole. Their derivatives are more of the same.
#pragma once

#include "symbolic/derivatives.hpp"

namespace pfm::symbolic {

// (coefficients, vectors) -> M times each vector. M is a matrix or a matrix's inverse, which is
// constant or made of the coefficients. Those must not be active.
class Operator final : public Primitive {
 public:
  struct Matrix {
    int rows, cols, coefficients;
    std::shared_ptr<const Reals> constant;  // by columns, as the coefficients of a product are
    bool is_inverse = false, is_sparse = false;
    Ints row{}, col{};  // of the coefficients of an inverse
    mutable std::map<std::pair<bool, int>, const Operator*> forms{};
  };
  Operator(std::shared_ptr<const Matrix> matrix, bool is_transposed, int batch);

  void write(Writer& writer, Span<int> arguments, int* results) const override;
  bool is_constant_product() const { return matrix_->constant != nullptr; }
  Span<int> vectors_among(Span<int> arguments) const {
    return arguments.from(matrix_->coefficients);
  }

  // M, or its transpose, times any number of vectors. What is cheap to write out is written out.
  Ints apply(Graph& graph, Span<int> coefficients, Span<int> vectors, bool transposes = false,
             bool writes_out = false) const;
  // The same on the derivatives of a call's vectors, or the transpose on those of its results.
  std::vector<Parts> apply_to_parts(Graph& graph, Span<int> arguments,
                                    const std::vector<Parts>& given, bool transposes) const;

 private:
  bool is_cheap(const Graph& graph, Span<int> vector) const;
  void write_out(Graph& graph, Span<int> coefficients, Span<int> vector, bool is_transposed,
                 int* results) const;

  const std::shared_ptr<const Matrix> matrix_;
  const bool is_transposed_;
  const int batch_;
};

// Each for one vector.
const Operator& constant_matrix(Library& library, int rows, int cols, Span<double> entries);
const Operator& inverse_matrix(Library& library, int size, Ints row, Ints col);

}  // namespace pfm::symbolic
